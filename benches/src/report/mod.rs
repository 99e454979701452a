//! Turns measurements into text and pictures.

mod chart;
pub mod docs;
mod machine;
pub mod markdown;
pub mod table;

use table::{Goal, Table};

/// The tables of each row that was run, by the row's name.
#[derive(Default)]
pub struct Results(Vec<(&'static str, Vec<Table>)>);

impl Results {
    pub fn push(&mut self, row: &'static str, tables: Vec<Table>) {
        self.0.push((row, tables));
    }

    pub fn goals(&self) -> impl Iterator<Item = &Goal> {
        let tables = self.0.iter().flat_map(|(_, tables)| tables);
        tables.filter(|table| table.in_summary).flat_map(Table::goals)
    }

    /// Panics if the row was not run.
    fn tables(&self, row: &str) -> &[Table] {
        &self.0.iter().find(|(name, _)| *name == row).expect("a full run has every row").1
    }
}
