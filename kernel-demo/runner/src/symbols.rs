//! Turns the code addresses that a kernel prints into function, file and line.
//!
//! Any `0x...` inside the kernel's code counts. It is taken for a return address, which belongs
//! to the call just before it, unless it follows the word `rip`.

use std::cell::OnceCell;
use std::env;
use std::path::{Path, PathBuf};

use addr2line::Loader;

/// A kernel's debug information, read on first use.
pub struct Symbols {
    kernel: PathBuf,
    loader: OnceCell<Option<Loader>>,
    /// How far above the addresses in its file the kernel runs.
    pub base: u64,
}

/// One function on the way to an address. Inlining gives an address several.
struct Frame {
    function: String,
    file: String,
    line: u32,
}

impl Symbols {
    /// Prepares to look up addresses in the ELF file `kernel`.
    pub fn new(kernel: &Path) -> Self {
        Self { kernel: kernel.into(), loader: OnceCell::new(), base: 0 }
    }

    /// Returns `line` with the source of each code address in it. A line that is only an address
    /// is completed in place; any other is followed by lines of its own.
    pub fn annotate(&self, line: &str) -> String {
        let mut out = line.to_owned();
        let indent = line.len() - line.trim_start().len();
        for (start, _) in line.match_indices("0x") {
            let (before, rest) = (&line[..start], &line[start + 2..]);
            let digits = rest.find(|c: char| !c.is_ascii_hexdigit()).unwrap_or(rest.len());
            let Ok(address) = u64::from_str_radix(&rest[..digits], 16) else {
                continue;
            };
            let back = u64::from(!before.trim_end().ends_with("rip"));
            let frames = self.frames(address.wrapping_sub(self.base).wrapping_sub(back));

            let alone = start == indent && digits == rest.trim_end().len();
            let column = if alone { line.len() + 2 } else { indent + 4 };
            for (index, Frame { function, file, line }) in frames.iter().flatten().enumerate() {
                let function = without_generics(function);
                if alone && index == 0 {
                    out.push_str("  ");
                } else {
                    out.push_str(&format!("\n{:column$}", ""));
                }
                out.push_str(&format!("{function} at {file}:{line}"));
            }
        }
        out
    }

    /// The functions at `address`, innermost first, less those inlined from the standard library.
    fn frames(&self, address: u64) -> Option<Vec<Frame>> {
        let loader = self.loader.get_or_init(|| Loader::new(&self.kernel).ok()).as_ref()?;
        let code = loader.get_section_range(b".text")?;
        if !(code.begin..code.end).contains(&address) {
            return None;
        }

        let mut frames = Vec::new();
        let mut found = loader.find_frames(address).ok()?;
        while let Ok(Some(frame)) = found.next() {
            let name = frame.function.as_ref().and_then(|name| name.demangle().ok());
            let place = frame.location.as_ref();
            frames.push(Frame {
                function: name.map_or("?".into(), String::from),
                file: shorten(place.and_then(|place| place.file).unwrap_or("?")),
                line: place.and_then(|place| place.line).unwrap_or(0),
            });
        }
        // Line tables hold short names; the symbol table has the full path of the outermost one.
        let symbol =
            loader.find_symbol(address).map(|name| addr2line::demangle_auto(name.into(), None));
        let mut outermost =
            frames.pop().unwrap_or(Frame { function: "?".into(), file: "?".into(), line: 0 });
        if let Some(symbol) = symbol {
            outermost.function = symbol.into();
        }
        frames.retain(|frame| !frame.file.starts_with(LIBRARY));
        frames.push(outermost);
        Some(frames)
    }
}

/// What the files of the standard library start with, once shortened.
const LIBRARY: &str = "library/";

/// Cuts the part of a path that only says where the toolchain, a crate or the project is kept.
fn shorten(file: &str) -> String {
    for part in ["/library/core/", "/library/alloc/"] {
        if let Some(start) = file.find(part) {
            return file[start + 1..].into();
        }
    }
    if let Some((_, registry)) = file.split_once("/registry/src/")
        && let Some((_, package)) = registry.split_once('/')
    {
        return package.into();
    }
    let here = env::current_dir().unwrap_or_default();
    let project = here.ancestors().find(|folder| folder.join(".git").exists()).unwrap_or(&here);
    Path::new(file).strip_prefix(project).map_or(file.into(), |path| path.display().to_string())
}

/// A function's name without its generic arguments, which can fill several lines.
fn without_generics(name: &str) -> String {
    let mut short = String::new();
    let (mut depth, mut previous) = (0, ' ');
    for c in name.chars() {
        match c {
            // A bracket that follows no name opens `<Type as Trait>`, which stays.
            '<' if depth > 0 || previous.is_alphanumeric() || "_:}".contains(previous) => {
                if depth == 0 && short.ends_with("::") {
                    short.truncate(short.len() - 2);
                }
                depth += 1;
            }
            '>' if depth > 0 && previous != '-' => depth -= 1,
            _ if depth == 0 => short.push(c),
            _ => {}
        }
        previous = c;
    }
    short
}

#[cfg(test)]
mod tests {
    use super::without_generics;

    #[test]
    fn generic_arguments_are_cut() {
        for (name, short) in [
            ("demo::main", "demo::main"),
            ("take<Heap<Smp, 8>, fn() -> u8>", "take"),
            ("mem::drop::<Vec<u8>>::{closure#0}<u8>", "mem::drop::{closure#0}"),
            ("<Heap<P, R> as Alloc<T>>::alloc", "<Heap as Alloc>::alloc"),
        ] {
            assert_eq!(without_generics(name), short);
        }
    }
}
