//! The main comparisons at a glance, as a table and as a chart. Both show every loss.

use super::chart::{MARGIN, card, text};
use super::table::{Line, Table, Unit, geometric_mean};
use super::{Results, markdown};

const WIDTH: usize = 860;
const AXIS_LEFT: usize = 350;
const AXIS_WIDTH: usize = 420;
const HEAD: usize = 92;
const PITCH: usize = 26;

struct Comparison<'a> {
    name: &'a str,
    lines: Vec<&'a Line>,
    mean: Option<f64>,
}

fn comparisons<'a>(results: &'a Results) -> Vec<Comparison<'a>> {
    let comparison = |table: &'a Table| {
        let mean = geometric_mean(table.measured().map(|line| line.ratio));
        Some(Comparison { name: table.headline.as_ref()?, lines: table.measured().collect(), mean })
    };
    results.all_tables().filter_map(comparison).collect()
}

fn show(ratio: Option<f64>) -> String {
    ratio.map_or("no figure".into(), |ratio| Unit::Ratio.show(ratio))
}

pub fn table(results: &Results) -> String {
    let rows = comparisons(results).into_iter().map(|Comparison { name, mut lines, mean }| {
        // A workload with no ratio counts as the worst, and as a loss.
        let ratio = |line: &Line| line.ratio.unwrap_or(0.0);
        lines.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
        let losses = lines.iter().filter(|line| ratio(line) < 1.0).count();
        let worst = format!("{} ({})", show(lines[0].ratio), markdown::escape(&lines[0].label));
        vec![name.into(), show(mean), worst, format!("{losses} of {}", lines.len())]
    });
    markdown::grid(&["Against the best peer", "Mean", "Worst workload", "Behind on"], rows)
}

/// A line for each comparison, on a logarithmic axis: a dot for each workload and a bar for the mean.
pub fn chart(results: &Results) -> String {
    let comparisons = comparisons(results);
    let ratios = comparisons.iter().flat_map(|comparison| &comparison.lines);
    let powers = ratios.filter_map(|line| line.ratio).map(f64::log2);
    let (low, high) = powers
        .fold((-1.0, 1.0), |(low, high), power| (power.floor().min(low), power.ceil().max(high)));
    let x =
        |ratio: f64| AXIS_LEFT + ((ratio.log2() - low) / (high - low) * AXIS_WIDTH as f64) as usize;
    let side = |ratio: f64| if ratio < 1.0 { "loss" } else { "win" };
    let bottom = HEAD + comparisons.len() * PITCH;

    let note =
        "A dot is one workload, and a bar is their geometric mean. Left of 1x, kheap is behind.";
    let mut svg = text(MARGIN, 52, "note", note) + &text(WIDTH - 64, HEAD - 10, "note", "mean");
    for ratio in (low as i32..=high as i32).map(|power| 2f64.powi(power)) {
        let (class, x) = (if ratio == 1.0 { "level" } else { "grid" }, x(ratio));
        svg += &format!("<path class=\"{class}\" d=\"M{x} {}V{bottom}\"/>\n", HEAD - 4);
        svg += &text(x, HEAD - 10, "note tick", &format!("{ratio}x"));
    }
    for (i, Comparison { name, lines, mean }) in comparisons.iter().enumerate() {
        let y = HEAD + i * PITCH + PITCH / 2;
        svg += &text(MARGIN, y + 4, "peer", &name.replace('`', ""));
        svg += &text(WIDTH - 64, y + 4, "ours", &show(*mean));
        for ratio in lines.iter().filter_map(|line| line.ratio) {
            svg += &format!(
                "<circle class=\"{}\" cx=\"{}\" cy=\"{y}\" r=\"5\"/>\n",
                side(ratio),
                x(ratio)
            );
        }
        if let Some(mean) = *mean {
            svg += &format!("<path class=\"mean\" d=\"M{} {}v18\"/>\n", x(mean), y - 9);
        }
    }
    card("kheap against the best peer on each workload", WIDTH, bottom + MARGIN, &svg)
}

#[test]
fn a_loss_is_named_and_drawn() {
    use super::table::Cell;
    use crate::heaps::{ours, peers};

    let mut times = Table::new("", Unit::Nanos, &[ours::HEAP, peers::TALC]);
    times.push("won", [1.0, 8.0].map(Cell::exact).into());
    times.push("lost", [2.0, 1.0].map(Cell::exact).into());
    times.sum_up("Speed");
    let mut results = Results::default();
    results.insert("replay", "", vec![times]);
    let line = table(&results).lines().last().unwrap().split_whitespace().collect::<String>();
    assert_eq!(line, "|Speed|2.00x|0.50x(lost)|1of2|");
    assert_eq!(chart(&results).matches("<circle class=\"loss\"").count(), 1);
}
