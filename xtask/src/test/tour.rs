//! Keeps the demo's output in the manual in step with what the demo prints.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::shell::repo;

const PAGE: &str = "docs/demo.md";

/// A clause with one of these words holds figures that depend on the firmware or on timing.
const VARYING: [&str; 8] =
    ["RAM", "free", "before", "allocated", "freed", "slabdata", "use", "largest"];
const UNITS: [&str; 4] = ["B", "KiB", "MiB", "GiB"];

/// Checks that the manual shows `printed`, which is the output of the tour on four CPUs.
pub fn check_tour(printed: &str) -> Result<()> {
    compare(&tour()?, printed)
}

fn tour() -> Result<String> {
    let page = fs::read_to_string(repo(PAGE))?;
    let block = || page.split_once("## The tour")?.1.split_once("```text\n")?.1.split_once("```");
    Ok(block().context("the demo's page has no output of the tour")?.0.into())
}

fn compare(shown: &str, printed: &str) -> Result<()> {
    let [mut shown, mut printed] = [shown, printed].map(|text| {
        // The page leaves out the rows of the size classes.
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("size-"))
    });
    loop {
        let (ours, theirs) = match (shown.next(), printed.next()) {
            (None, None) => return Ok(()),
            (ours, theirs) => (ours.unwrap_or_default(), theirs.unwrap_or_default()),
        };
        let is_same = steady_words(ours) == steady_words(theirs);
        ensure!(is_same, "{PAGE} shows\n  {ours}\nwhere the demo prints\n  {theirs}");
    }
}

/// The words of a line, less the figures that vary.
fn steady_words(line: &str) -> Vec<&str> {
    let is_figure = |word: &&str| word.parse::<f64>().is_ok() || UNITS.contains(word);
    let clauses = line.split(',').flat_map(|clause| {
        let varies = clause.split_whitespace().any(|word| VARYING.contains(&word));
        clause.split_whitespace().filter(move |word| !(varies && is_figure(word)))
    });
    clauses.collect()
}

#[cfg(test)]
mod tests {
    use super::compare;

    #[test]
    fn only_the_figures_that_vary_may_differ() {
        let shown = "4. Running out\n   With 646.1 KiB free, a Vec of 768 KiB is refused.\n";
        let matches = |from, to| compare(shown, &shown.replace(from, to)).is_ok();
        assert!(matches("646.1 KiB", "1 MiB") && matches("out\n", "out\nsize-16 1 2\n"));
        for (from, to) in [("768", "512"), ("refused", "served"), (".\n", ".\nMore\n"), (shown, "")]
        {
            assert!(!matches(from, to), "{from:?} became {to:?}");
        }
    }
}
