//! Finds the lists that `Leaks::folded` has printed among the other lines of a log.
//!
//! ```text
//! # kheap: folded stacks
//! kheap;blocks;0x8000013071;0x8000012f4c;cache:task 1536
//! # kheap: end of 1 stacks, 1536 bytes
//! ```
//!
//! Any text may stand before each of these, such as a time stamp. A line that is lost or damaged shows
//! in the totals of the last one.

use std::fmt;

use anyhow::{Result, bail, ensure};

const START: &str = "# kheap: folded stacks";
const END: &str = "# kheap: end of ";

/// The live memory of one call site.
pub struct Stack {
    /// `blocks`, `pages` or `frames`.
    pub unit: String,
    /// From the outermost to the one that allocated.
    pub functions: Vec<String>,
    /// `cache` or `tag`, and its name.
    pub owner: Option<(String, String)>,
    pub bytes: u64,
}

impl Stack {
    /// Splits a line into its stack and the text before that. `labels` names the functions at an
    /// address, innermost first. What is no address is taken for a function that is named already.
    pub fn parse(line: &str, labels: impl Fn(u64) -> Vec<String>) -> Option<(&str, Self)> {
        let (before, rest) = line.rsplit_once("kheap;")?;
        let (parts, bytes) = rest.trim_end().rsplit_once([' ', '\t'])?;
        let mut parts = parts.trim_end().split(';');
        let unit = parts.next().filter(|unit| ["blocks", "pages", "frames"].contains(unit))?.into();
        let mut stack =
            Self { unit, functions: Vec::new(), owner: None, bytes: bytes.parse().ok()? };
        let mut addresses = 0;
        for part in parts {
            if let Some(digits) = part.strip_prefix("0x") {
                addresses += 1;
                let labels = labels(u64::from_str_radix(digits, 16).ok()?);
                // A type such as `[u8; 4]` would be taken for two functions.
                stack.functions.extend(labels.iter().rev().map(|label| label.replace(';', ",")));
            } else if let Some((kind @ ("cache" | "tag"), name)) = part.split_once(':') {
                stack.owner = Some((kind.into(), name.into()));
            } else {
                stack.functions.push(part.into());
            }
        }
        if addresses != 0 && stack.functions.is_empty() {
            stack.functions.push(crate::TOO_DEEP.into());
        }
        Some((before, stack))
    }
}

/// A folded stack again, which other tools can read.
impl fmt::Display for Stack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "kheap;{}", self.unit)?;
        self.functions.iter().try_for_each(|function| write!(f, ";{function}"))?;
        self.owner.iter().try_for_each(|(kind, name)| write!(f, ";{kind}:{name}"))?;
        write!(f, " {}", self.bytes)
    }
}

/// Keeps the latest list of a log.
#[derive(Default)]
pub struct Lists {
    latest: Option<List>,
}

#[derive(Default)]
struct List {
    /// The number of its first line in the log.
    line: usize,
    has_start: bool,
    stacks: Vec<Stack>,
    /// The stacks and the bytes that its last line speaks of.
    totals: Option<(usize, u128)>,
}

impl Lists {
    /// Takes note if line `number` starts or ends a list.
    pub fn read_border(&mut self, line: &str, number: usize) {
        if line.contains(START) {
            self.latest = Some(List { line: number, has_start: true, ..List::default() });
        } else if let Some(totals) = totals_in(line) {
            self.open(number).totals = Some(totals);
        }
    }

    pub fn add(&mut self, stack: Stack, number: usize) {
        self.open(number).stacks.push(stack);
    }

    /// The list that line `number` belongs to.
    fn open(&mut self, number: usize) -> &mut List {
        self.latest.take_if(|list| list.totals.is_some());
        self.latest.get_or_insert_with(|| List { line: number, ..List::default() })
    }

    /// The stacks of the last list, if there is one. It is an error if that is not whole.
    pub fn last(&self) -> Result<Option<&[Stack]>> {
        let Some(List { line, has_start, stacks, totals }) = &self.latest else { return Ok(None) };
        let list = format!("the list of folded stacks at line {line}");
        let found = (stacks.len(), stacks.iter().map(|stack| u128::from(stack.bytes)).sum());
        let Some(totals) = *totals else {
            bail!("{list} is cut off: the log lacks its last line, `{END}...`");
        };
        let cause =
            if *has_start { "has lost or damaged lines" } else { "is cut off at its start" };
        ensure!(
            found == totals,
            "{list} {cause}: the log has {} of its {} stacks, and {} of its {} bytes",
            found.0,
            totals.0,
            found.1,
            totals.1,
        );
        Ok(Some(stacks))
    }
}

fn totals_in(line: &str) -> Option<(usize, u128)> {
    let (stacks, rest) = line.split_once(END)?.1.split_once(" stacks, ")?;
    Some((stacks.parse().ok()?, rest.split_once(" bytes")?.0.parse::<u64>().ok()?.into()))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use crate::Log;

    const LIST: &str = "# kheap: folded stacks\nkheap;frames;0x2;0x1;tag:page-cache 8192\n\
                        kheap;blocks 24\n# kheap: end of 2 stacks, 8216 bytes";

    /// The stacks of the last list in `text`, or the error.
    fn last(text: &str) -> String {
        let mut log = Log::new(Path::new("no kernel"));
        text.lines().for_each(|line| _ = log.read(line));
        match log.lists.last() {
            Ok(stacks) => stacks.into_iter().flatten().map(|stack| format!("{stack}\n")).collect(),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn other_text_and_earlier_lists_change_nothing() {
        let stacks = "kheap;frames;0x2;0x1;tag:page-cache 8192\nkheap;blocks 24\n";
        for text in [
            LIST.into(),
            LIST.replace('\n', " \n[ 1.25] eth0;up 100\n\n[ 1.5] "),
            format!("{}\n{LIST}\nhalted", LIST.replace("8192", "4096")),
            format!("{}\nreboot\n{LIST}", &LIST[..70]),
            LIST.split_once('\n').unwrap().1.into(),
        ] {
            assert_eq!(last(&text), stacks, "{text}");
        }
    }

    #[test]
    fn a_list_that_is_not_whole_is_refused() {
        for end in LIST.find('\n').unwrap()..LIST.len() {
            let error = last(&format!("{LIST}\n{}", &LIST[..end]));
            assert!(error.contains("at line 5 is cut off"), "{end}: {error}");
        }
        assert!(last(&LIST[30..]).contains("cut off at its start: the log has 1 of its 2 stacks"));
        for (from, to) in [("0x2", "0xtick2"), ("8192", "81"), ("kheap;blocks 24\n", "")] {
            assert!(last(&LIST.replace(from, to)).contains("lost or damaged"), "{from}");
        }
    }
}
