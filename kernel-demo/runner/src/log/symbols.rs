//! Turns the code addresses that a kernel prints into function, file and line.
//!
//! Any `0x...` inside the kernel's code counts. It is taken for a return address, which belongs
//! to the call just before it, unless it follows the name of a program counter, such as `rip`.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{env, fmt, fs};

use addr2line::Loader;
use anyhow::{Context, Result, anyhow, ensure};
use object::{Object, ObjectSection, ObjectSymbol, SectionKind};

/// An address that follows one of these words is that of the instruction itself.
const PROGRAM_COUNTERS: [&str; 7] = ["rip", "eip", "pc", "sepc", "mepc", "elr", "elr_el1"];

/// A kernel's debug information, read on first use.
pub struct Symbols {
    path: PathBuf,
    kernel: OnceCell<Result<Kernel>>,
    /// Whether any address so far was in the kernel's code, once there has been one.
    has_found: Cell<Option<bool>>,
    /// How far above the addresses in its file the kernel runs.
    pub base: u64,
    /// Whether a return address shows the functions of kheap and the standard library too.
    pub shows_allocator: bool,
}

struct Kernel {
    loader: Loader,
    code: Vec<Range<u64>>,
    /// The symbols in that code, by address.
    functions: BTreeMap<u64, String>,
    /// What the paths of kheap's source files start with, if the kernel has any.
    kheap: Option<String>,
}

/// One function on the way to an address. Inlining gives an address several.
struct Frame {
    function: String,
    /// The file and the line, if the kernel has line tables.
    place: Option<(String, u32)>,
}

impl Symbols {
    pub(crate) fn new(kernel: &Path) -> Self {
        let (kernel, path) = (OnceCell::new(), kernel.into());
        Self { path, kernel, has_found: Cell::new(None), base: 0, shows_allocator: false }
    }

    fn kernel(&self) -> Result<&Kernel> {
        let kernel = self.kernel.get_or_init(|| Kernel::read(&self.path));
        kernel.as_ref().map_err(|error| anyhow!("{}: {error:#}", self.path.display()))
    }

    /// Fails if the kernel's file cannot name any address.
    pub fn check(&self) -> Result<()> {
        self.kernel().map(drop)
    }

    /// Fails if there have been addresses, and none was in the kernel's code.
    pub(crate) fn check_addresses(&self) -> Result<()> {
        ensure!(
            self.has_found.get() != Some(false),
            "no address in the log is in the kernel's code, which starts at {:#x}. If the boot \
             loader has moved the kernel, say how far with --offset",
            self.kernel()?.code[0].start.wrapping_add(self.base),
        );
        Ok(())
    }

    /// Returns `line` with the source of each code address in it. A line that is only an address is
    /// completed in place, or dropped if that is the allocator's; any other is followed by lines of its own.
    pub(crate) fn annotate(&self, line: &str) -> Option<String> {
        let mut out = line.to_owned();
        let indent = line.len() - line.trim_start().len();
        for (start, _) in line.match_indices("0x") {
            let (before, rest) = (&line[..start], &line[start + 2..]);
            let digits = rest.find(|c: char| !c.is_ascii_hexdigit()).unwrap_or(rest.len());
            let Ok(address) = u64::from_str_radix(&rest[..digits], 16) else { continue };
            let mut words = before.trim_end_matches([' ', ':', '=']).rsplit([' ', '\t', '(', ',']);
            let word = words.next().unwrap_or_default();
            let is_exact = PROGRAM_COUNTERS.iter().any(|name| name.eq_ignore_ascii_case(word));
            let Some(frames) = self.frames(address, is_exact) else { continue };

            let alone = start == indent && digits == rest.trim_end().len();
            if alone && frames.is_empty() {
                return None;
            }
            let column = if alone { line.len() + 2 } else { indent + 4 };
            for (index, frame) in frames.iter().enumerate() {
                if alone && index == 0 {
                    out.push_str(&format!("  {frame}"));
                } else {
                    out.push_str(&format!("\n{}{frame}", " ".repeat(column)));
                }
            }
        }
        Some(out)
    }

    /// The functions at a return address, innermost first, with names short enough for a picture.
    pub(crate) fn labels(&self, address: u64) -> Vec<String> {
        let Some(frames) = self.frames(address, false) else {
            return vec![format!("{address:#x}")];
        };
        frames.into_iter().map(|frame| frame.label()).collect()
    }

    /// The functions to show for `address`, innermost first, if it is in the kernel's code.
    fn frames(&self, address: u64, is_exact: bool) -> Option<Vec<Frame>> {
        let kernel = self.kernel().ok()?;
        let address = address.wrapping_sub(self.base).wrapping_sub((!is_exact).into());
        let is_code = kernel.code.iter().any(|code| code.contains(&address));
        self.has_found.set(self.has_found.get().max(Some(is_code)));
        if !is_code {
            return None;
        }
        let mut frames = kernel.frames(address);
        if is_exact || self.shows_allocator {
            // What is inlined from the standard library would bury the rest.
            let outermost = frames.pop();
            frames.retain(|frame| !frame.is_in_library());
            frames.extend(outermost);
        } else {
            frames.retain(|frame| !kernel.is_allocator(frame));
        }
        Some(frames)
    }
}

impl Kernel {
    fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path)?;
        ensure!(
            bytes.starts_with(b"\x7fELF"),
            "this is no ELF file. Name the kernel that Cargo built, not a disk image or the log"
        );
        let file = object::File::parse(&*bytes).context("the ELF file is damaged or cut off")?;
        let sections = file.sections().filter(|section| section.kind() == SectionKind::Text);
        let code: Vec<_> =
            sections.map(|it| it.address()..it.address().saturating_add(it.size())).collect();
        ensure!(
            !code.is_empty() && (file.has_debug_symbols() || file.symbols().next().is_some()),
            "the file has no symbols. Build the kernel with `strip = false` and `debug = true`"
        );
        let loader = Loader::new(path).map_err(|error| anyhow!("{error}"))?;
        let functions = file.symbols().filter_map(|symbol| {
            // On Arm and RISC-V, names that start with `$` or `.` mark places inside a function.
            let name =
                symbol.name().ok().filter(|it| !it.is_empty() && !it.starts_with(['$', '.']))?;
            let is_code = code.iter().any(|code| code.contains(&symbol.address()));
            is_code.then(|| (symbol.address(), name.to_owned()))
        });
        let mut kernel = Self { loader, functions: functions.collect(), code, kheap: None };
        kernel.kheap =
            kernel.functions.iter().find_map(|(&address, name)| kernel.kheap_folder(name, address));
        Ok(kernel)
    }

    /// Where kheap's source is, if this symbol is a function of `kheap::module` in `src/module`. An
    /// inlined function has no module in the line tables, so only its file says whose it is.
    fn kheap_folder(&self, symbol: &str, address: u64) -> Option<String> {
        let name = addr2line::demangle_auto(symbol.into(), None);
        let module = name.trim_start_matches('<').strip_prefix("kheap::")?.split("::").next()?;
        let (file, _) = self.frames(address).pop().filter(|_| !name.contains(" as "))?.place?;
        Some(format!("{}src/", file.rsplit_once(&format!("src/{module}"))?.0))
    }

    /// All functions at `address`, innermost first. There is at least one.
    fn frames(&self, address: u64) -> Vec<Frame> {
        let mut frames = Vec::new();
        if let Ok(mut found) = self.loader.find_frames(address) {
            while let Ok(Some(frame)) = found.next() {
                let name = frame.function.as_ref().and_then(|name| name.demangle().ok());
                let place =
                    frame.location.and_then(|it| Some((it.file?.into(), it.line.unwrap_or(0))));
                frames.push(Frame {
                    function: without_generics(name.as_deref().unwrap_or("?")),
                    place,
                });
            }
        }
        // Line tables hold short names; the symbol table has the full path of the outermost one.
        let mut outermost = frames.pop().unwrap_or(Frame { function: "?".into(), place: None });
        if let Some((_, symbol)) = self.functions.range(..=address).next_back() {
            outermost.function = without_generics(&addr2line::demangle_auto(symbol.into(), None));
        }
        frames.push(outermost);
        frames
    }

    /// Whether `frame` lies between the kernel's own code and the heap's record of a call.
    fn is_allocator(&self, frame: &Frame) -> bool {
        let name = frame.function.trim_start_matches('<');
        // `#[global_allocator]` writes these functions into the kernel's own file.
        let is_shim = name.trim_start_matches("__rustc::").starts_with("__rust_");
        let is_in_crate = match &frame.place {
            Some((file, _)) => self.kheap.as_ref().is_some_and(|kheap| file.starts_with(kheap)),
            None => ["kheap::", "alloc::", "core::"].iter().any(|start| name.starts_with(start)),
        };
        is_shim || is_in_crate || frame.is_in_library()
    }
}

impl Frame {
    fn is_in_library(&self) -> bool {
        self.place.as_ref().is_some_and(|(file, _)| shorten(file).starts_with(LIBRARY))
    }

    /// As it prints, but without its module and its folders, as in `open at file.rs:12`.
    fn label(&self) -> String {
        let Some((file, line)) = &self.place else { return self.function.clone() };
        let before_closures = self.function.split("::{").next().unwrap_or_default();
        let name = before_closures.rfind("::").map_or(0, |end| end + "::".len());
        let folder =
            file.strip_suffix("/mod.rs").unwrap_or(file).rfind('/').map_or(0, |end| end + 1);
        format!("{} at {}:{line}", &self.function[name..], &file[folder..])
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        self.place.iter().try_for_each(|(file, line)| write!(f, " at {}:{line}", shorten(file)))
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
    use super::{Frame, without_generics};

    #[test]
    fn a_label_keeps_what_tells_functions_apart() {
        for (function, file, label) in [
            ("os::fs::open", Some("/os/src/fs/file.rs"), "open at file.rs:7"),
            (
                "<os::Disk as os::Read>::read::{{closure}}",
                Some("src/disk/mod.rs"),
                "read::{{closure}} at disk/mod.rs:7",
            ),
            ("os::fs::open", None, "os::fs::open"),
        ] {
            let frame =
                Frame { function: function.into(), place: file.map(|file| (file.into(), 7)) };
            assert_eq!(frame.label(), label);
        }
    }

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
