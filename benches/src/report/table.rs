//! Results as data: cells, ratios to the best peer, and the targets they are held to.

use serde::{Deserialize, Serialize};

use crate::heaps::{Contender, Role};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Unit {
    Nanos,
    Micros,
    Millis,
    /// A share from 0 to 1, shown in percent. The only unit in which more is better.
    Share,
    Ratio,
    /// A mean count, which may have a fraction.
    Count,
    /// A count that has none.
    Whole,
    Bytes,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Share if value == 0.0 => "0%".into(),
            Self::Share if value < 0.02 => format!("{:.3}%", value * 100.0),
            Self::Share => format!("{:.1}%", value * 100.0),
            Self::Ratio if (0.9..1.0).contains(&value) => format!("{value:.3}x"),
            Self::Ratio => format!("{value:.2}x"),
            Self::Bytes | Self::Whole => format!("{value:.0}"),
            Self::Millis if value < 10.0 => format!("{value:.3}"),
            _ if value >= 100.0 => format!("{value:.0}"),
            _ => format!("{value:.1}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cell {
    Value {
        value: f64,
        /// Half the range between the quartiles, as a share of the value.
        spread: Option<f64>,
        /// The figure rests on fewer or shorter runs than the others.
        boxed: bool,
    },
    Absent(Absence),
}

/// Why a cell has no figure.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Absence {
    Blank,
    Refused,
    Panicked,
    TimeBox,
}

impl Cell {
    pub const BLANK: Self = Self::Absent(Absence::Blank);

    pub fn exact(value: f64) -> Self {
        Self::Value { value, spread: None, boxed: false }
    }

    pub fn median(mut samples: Vec<f64>) -> Self {
        Self::with_spread(quantile(&mut samples, 0.5), samples)
    }

    pub fn mean(samples: Vec<f64>) -> Self {
        Self::with_spread(samples.iter().sum::<f64>() / samples.len() as f64, samples)
    }

    fn with_spread(value: f64, mut samples: Vec<f64>) -> Self {
        let range = quantile(&mut samples, 0.75) - quantile(&mut samples, 0.25);
        let spread = (samples.len() >= 3 && value > 0.0).then(|| range / 2.0 / value);
        Self::Value { value, spread, boxed: false }
    }

    pub fn boxed(self, boxed: bool) -> Self {
        match self {
            Self::Value { value, spread, .. } => Self::Value { value, spread, boxed },
            absent => absent,
        }
    }

    pub fn is_boxed(self) -> bool {
        matches!(self, Self::Value { boxed: true, .. })
    }

    pub fn value(self) -> Option<f64> {
        match self {
            Self::Value { value, .. } => Some(value),
            Self::Absent(_) => None,
        }
    }
}

/// The sample that `share` of the others lie below. Sorts `samples`, which must not be empty.
pub fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_unstable_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

/// The geometric mean, unless a value is missing.
pub fn geometric_mean(values: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    let logs: Vec<f64> = values.map(|value| value.map(f64::ln)).collect::<Option<_>>()?;
    Some((logs.iter().sum::<f64>() / logs.len() as f64).exp())
}

/// The highest value, unless one is missing.
pub fn highest(mut values: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    values.try_fold(0.0, |high, value| Some(value?.max(high)))
}

/// The lowest value, unless one is missing.
pub fn lowest(mut values: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    values.try_fold(f64::INFINITY, |low, value| Some(value?.min(low)))
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Bound {
    pub fn value(self) -> f64 {
        let (Self::AtLeast(value) | Self::AtMost(value)) = self;
        value
    }
}

/// A target, and how kheap did against it. Goals with the same `measure` are parts of one target.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Goal {
    pub measure: String,
    /// `None` where kheap gave no figure, which is a miss.
    pub result: Option<f64>,
    pub unit: Unit,
    pub bound: Bound,
}

impl Goal {
    pub fn met(&self) -> bool {
        self.result.is_some_and(|result| match self.bound {
            Bound::AtLeast(bound) => result >= bound,
            Bound::AtMost(bound) => result <= bound,
        })
    }

    /// Whether its result is worse than that of `other`, which has the same bound.
    pub fn is_behind(&self, other: &Self) -> bool {
        match (self.result.zip(other.result), self.bound) {
            (None, _) => self.result.is_none(),
            (Some((own, other)), Bound::AtLeast(_)) => own < other,
            (Some((own, other)), Bound::AtMost(_)) => own > other,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Line {
    pub label: String,
    pub cells: Vec<Cell>,
    /// kheap against the best peer; over 1, kheap is ahead.
    pub ratio: Option<f64>,
    pub goal: Option<Goal>,
    /// The line sums up those above it.
    pub summary: bool,
}

impl Line {
    /// Holds the ratio to the best peer to at least `bound`.
    pub fn expect_ratio(&mut self, measure: impl Into<String>, bound: f64) {
        self.expect(measure, self.ratio, Unit::Ratio, Bound::AtLeast(bound));
    }

    pub fn expect(
        &mut self,
        measure: impl Into<String>,
        result: Option<f64>,
        unit: Unit,
        bound: Bound,
    ) {
        self.goal = Some(Goal { measure: measure.into(), result, unit, bound });
    }
}

/// Where there are peers, the first column is kheap's.
#[derive(Serialize, Deserialize)]
pub struct Table {
    pub title: String,
    pub unit: Unit,
    pub columns: Vec<(String, Role)>,
    /// The heading of the ratios.
    pub against: String,
    pub lines: Vec<Line>,
    pub notes: Vec<String>,
    /// Its goals are among the project's targets. If not, they are limits that only this table shows.
    pub in_summary: bool,
    /// What the README and its chart call this comparison, if they show it.
    pub headline: Option<String>,
}

impl Table {
    pub fn new(title: impl Into<String>, unit: Unit, contenders: &[Contender]) -> Self {
        let columns =
            contenders.iter().map(|contender| (contender.name.into(), contender.role)).collect();
        let (title, against) = (title.into(), "vs best peer".into());
        Self {
            title,
            unit,
            columns,
            against,
            lines: Vec::new(),
            notes: Vec::new(),
            in_summary: true,
            headline: None,
        }
    }

    /// A table with no peers, and so no ratios.
    pub fn plain(title: impl Into<String>, unit: Unit, headings: &[&str]) -> Self {
        let columns = headings.iter().map(|&heading| (heading.into(), Role::Reference)).collect();
        Self { columns, ..Self::new(title, unit, &[]) }
    }

    /// Stands in for a table that this machine lacks a tool for.
    pub fn skipped(title: &str, why: &str) -> Self {
        Self {
            notes: vec![format!("Not measured: {why}.")],
            ..Self::plain(title, Unit::Count, &[])
        }
    }

    pub fn push(&mut self, label: impl Into<String>, cells: Vec<Cell>) -> &mut Line {
        assert_eq!(cells.len(), self.columns.len());
        let ratio = self.ratio(&cells);
        self.lines.push_mut(Line { label: label.into(), cells, ratio, goal: None, summary: false })
    }

    /// Adds the geometric mean of each column, and of the ratios.
    pub fn push_mean(&mut self) -> &mut Line {
        let column = |i: usize| {
            let boxed = self.measured().any(|line| line.cells[i].is_boxed());
            geometric_mean(self.measured().map(|line| line.cells[i].value()))
                .map_or(Cell::BLANK, |mean| Cell::exact(mean).boxed(boxed))
        };
        let cells = (0..self.columns.len()).map(column).collect();
        let ratio = geometric_mean(self.measured().map(|line| line.ratio));
        self.push_figures("geometric mean", cells, ratio)
    }

    /// Adds the lowest ratio.
    pub fn push_worst(&mut self) -> &mut Line {
        let ratio = lowest(self.measured().map(|line| line.ratio));
        self.push_figures("worst", vec![Cell::BLANK; self.columns.len()], ratio)
    }

    /// Adds the mean and the worst ratio, and makes them a headline.
    pub fn sum_up(&mut self, headline: &str) {
        self.push_mean();
        self.push_worst();
        self.headline = Some(headline.into());
    }

    /// As [`sum_up`](Self::sum_up), and holds the two ratios to their bounds under one target.
    pub fn sum_up_against(&mut self, headline: &str, target: &str, [mean, worst]: [f64; 2]) {
        self.sum_up(headline);
        for (line, bound) in self.lines.iter_mut().rev().zip([worst, mean]) {
            line.expect_ratio(format!("{target}: mean / worst"), bound);
        }
    }

    /// Adds a line that only holds a figure to its target.
    pub fn push_target(&mut self, measure: &str, result: Option<f64>, unit: Unit, bound: Bound) {
        self.push_summary(&measure.replace('`', "")).expect(measure, result, unit, bound);
    }

    /// Adds a blank line below the measured ones.
    pub fn push_summary(&mut self, label: &str) -> &mut Line {
        self.push_figures(label, vec![Cell::BLANK; self.columns.len()], None)
    }

    /// Replaces the first columns' headings.
    pub fn rename(&mut self, headings: &[&str]) {
        self.columns.iter_mut().zip(headings).for_each(|(column, &new)| column.0 = new.into());
    }

    /// Adds the highest figure of each column.
    pub fn push_highest(&mut self) -> &mut Line {
        let column = |i: usize| {
            highest(self.measured().map(|line| line.cells[i].value()))
                .map_or(Cell::BLANK, Cell::exact)
        };
        let cells = (0..self.columns.len()).map(column).collect();
        self.push_figures("highest", cells, None)
    }

    /// For a user's traces, on which no target was set. One line needs no summing up either.
    pub fn drop_goals(&mut self) {
        let several = self.measured().count() > 1;
        let has_figure = |line: &Line| line.ratio.or(line.cells[0].value()).is_some();
        self.lines.retain(|line| !line.summary || several && has_figure(line));
        self.lines.iter_mut().for_each(|line| line.goal = None);
    }

    pub fn measured(&self) -> impl Iterator<Item = &Line> {
        self.lines.iter().filter(|line| !line.summary)
    }

    pub fn goals(&self) -> impl Iterator<Item = &Goal> {
        self.lines.iter().filter_map(|line| line.goal.as_ref())
    }

    fn push_figures(&mut self, label: &str, cells: Vec<Cell>, ratio: Option<f64>) -> &mut Line {
        self.lines.push_mut(Line { label: label.into(), cells, ratio, goal: None, summary: true })
    }

    fn ratio(&self, cells: &[Cell]) -> Option<f64> {
        let ours = cells[0].value()?;
        let peers = self.columns.iter().zip(cells).filter(|((_, role), _)| *role == Role::Peer);
        let against = |peer: f64| if self.unit == Unit::Share { ours / peer } else { peer / ours };
        let ratios = peers.filter_map(|(_, cell)| cell.value()).map(against);
        ratios.reduce(f64::min).filter(|ratio| ratio.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(unit: Unit, lines: &[[f64; 4]]) -> Table {
        let roles = [Role::Subject, Role::Peer, Role::Peer, Role::Reference];
        let mut table = Table::plain("", unit, &[]);
        table.columns = roles.map(|role| (String::new(), role)).into();
        for line in lines {
            table.push("", line.map(Cell::exact).into());
        }
        table
    }

    #[test]
    fn each_line_meets_its_own_best_peer_and_no_reference() {
        let mut times = table(Unit::Nanos, &[[10.0, 80.0, 90.0, 1.0], [10.0, 70.0, 5.0, 1.0]]);
        assert!((times.push_mean().ratio.unwrap() - 2.0).abs() < 1e-9);
        assert_eq!(times.push_worst().ratio, Some(0.5));
        assert_eq!(table(Unit::Share, &[[0.25, 0.125, 0.5, 1.0]]).lines[0].ratio, Some(0.5));
    }

    #[test]
    fn a_refusal_by_kheap_misses_the_target() {
        let mut times = table(Unit::Nanos, &[[1.0, 80.0, 90.0, 1.0]]);
        times.push_mean().expect_ratio("", 1.0);
        times.push(
            "",
            [Cell::Absent(Absence::Refused), Cell::exact(1.0), Cell::BLANK, Cell::BLANK].into(),
        );
        times.push_mean().expect_ratio("", 1.0);
        times.push_worst().expect_ratio("", 1.0);
        assert_eq!(times.goals().map(Goal::met).collect::<Vec<_>>(), [true, false, false]);
    }

    #[test]
    fn an_outlier_moves_neither_median_nor_spread() {
        let cell = Cell::median(vec![11.0, 900.0, 10.0, 9.0, 8.0]);
        assert_eq!(cell, Cell::Value { value: 10.0, spread: Some(0.1), boxed: false });
    }
}
