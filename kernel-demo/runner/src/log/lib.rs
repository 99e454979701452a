//! Reads a kernel's log, for the runner and for `symbolize`: it names the code at each address, and
//! draws a list of leaks as a flame graph.

#![forbid(unsafe_code)]

mod folded;
mod picture;
mod symbols;

use std::fs;
use std::path::Path;

use anyhow::{Context, Error, Result};

use folded::{Lists, Stack};
pub use symbols::Symbols;

/// How many addresses a call site has room for.
const DEPTH: usize = 8;
/// Stands for a call site whose addresses do not get out of the allocator.
const TOO_DEEP: &str = "(all in the allocator: build with opt-level = 1)";

/// A log that is read a line at a time.
pub struct Log {
    /// The kernel that wrote it.
    pub symbols: Symbols,
    lists: Lists,
    lines: usize,
    /// How many lines in a row have been an address in the allocator.
    hidden: usize,
}

impl Log {
    /// Starts on a log of the kernel in the ELF file `kernel`.
    pub fn new(kernel: &Path) -> Self {
        Self { symbols: Symbols::new(kernel), lists: Lists::default(), lines: 0, hidden: 0 }
    }

    /// Returns the next line with its addresses explained, or nothing if it is only an address in the
    /// allocator.
    pub fn read(&mut self, line: &str) -> Option<String> {
        self.lines += 1;
        let Some((before, stack)) = Stack::parse(line, |address| self.symbols.labels(address))
        else {
            self.lists.read_border(line, self.lines);
            let shown = self.symbols.annotate(line);
            self.hidden = if shown.is_some() { 0 } else { self.hidden + 1 };
            return shown.or_else(|| (self.hidden == DEPTH).then(|| format!("    {TOO_DEEP}")));
        };
        let line = format!("{before}{stack}");
        self.lists.add(stack, self.lines);
        Some(line)
    }

    /// What has kept the log from being understood: a list that is not whole, or no known address.
    pub fn problems(&self) -> impl Iterator<Item = Error> {
        self.lists.last().err().into_iter().chain(self.symbols.check_addresses().err())
    }

    /// Writes the flame graph of the last list of folded stacks.
    pub fn draw(&self, file: &Path) -> Result<()> {
        let stacks = self.lists.last()?.context(
            "the log has no folded stacks to draw. Have the kernel print `HEAP.leaks_since(mark).folded()`",
        )?;
        if stacks.iter().any(|stack| !stack.functions.is_empty()) {
            self.symbols.check_addresses()?;
        }
        fs::write(file, picture::draw(stacks)?)
            .with_context(|| format!("cannot write {}", file.display()))?;
        eprintln!("Saved the flame graph to {}", file.display());
        Ok(())
    }
}
