//! Rewrites the parts of `benchmarks.md` that lie between markers, and the charts beside it.
//!
//! A part starts with `<!-- bench:NAME -->` and ends with `<!-- /bench:NAME -->`. All other text,
//! and any part whose name is not written here, stays as it is.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Results, chart, machine, markdown};
use crate::rows::ROWS;
use crate::timing::Effort;

const PAGE: &str = "benchmarks.md";
const CHARTS: &str = "charts";

/// A folder whose page has every marker.
pub struct Docs {
    folder: PathBuf,
}

impl Docs {
    pub fn open(folder: &Path) -> Result<Self> {
        let docs = Self { folder: folder.canonicalize().unwrap_or(folder.into()) };
        docs.rewritten(|_| String::new())?;
        Ok(docs)
    }

    pub fn write(&self, results: &Results, effort: Effort) -> Result<()> {
        let page = self.rewritten(|part| match part {
            "machine" => machine::describe(effort),
            "summary" => markdown::summary(results.goals()),
            row => results.tables(row).iter().map(markdown::table).collect::<Vec<_>>().join("\n"),
        })?;
        let write = |path: PathBuf, text: String| {
            fs::write(&path, text).with_context(|| format!("cannot write {path:?}"))
        };
        write(self.folder.join(PAGE), page)?;
        let charts = self.folder.join(CHARTS);
        fs::create_dir_all(&charts).with_context(|| format!("cannot make {charts:?}"))?;
        for (name, svg) in chart::all(results) {
            write(charts.join(name), svg)?;
        }
        eprintln!("\nWrote {:?} and the charts in {charts:?}.", self.folder.join(PAGE));
        Ok(())
    }

    fn rewritten(&self, content: impl Fn(&str) -> String) -> Result<String> {
        let path = self.folder.join(PAGE);
        let page = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
        let mut parts = ["machine", "summary"].into_iter().chain(ROWS.iter().map(|row| row.name));
        parts
            .try_fold(page, |page, part| replace(&page, part, &content(part)))
            .with_context(|| format!("cannot update {path:?}"))
    }
}

fn replace(page: &str, part: &str, content: &str) -> Result<String> {
    let (start, end) = (format!("<!-- bench:{part} -->"), format!("<!-- /bench:{part} -->"));
    let (before, rest) = page.split_once(&start).with_context(|| format!("it has no `{start}`"))?;
    let (_, after) =
        rest.split_once(&end).with_context(|| format!("no `{end}` follows `{start}`"))?;
    Ok(format!("{before}{start}\n\n{content}\n{end}{after}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_part_changes() {
        let page = |a| {
            format!("x <!-- bench:a -->{a}<!-- /bench:a --> <!-- bench:ab -->y<!-- /bench:ab -->")
        };
        assert_eq!(replace(&page("old"), "a", "new\n").unwrap(), page("\n\nnew\n\n"));
        assert!(replace("<!-- /bench:a --> <!-- bench:a -->", "a", "").is_err());
    }

    #[test]
    fn the_page_has_a_place_for_every_row() {
        let opened = Docs::open(Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs")));
        assert_eq!(opened.err().map(|error| format!("{error:#}")), None);
    }
}
