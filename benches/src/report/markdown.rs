//! Writes tables as Markdown that also lines up in a terminal.

use super::table::{Absence, Bound, Cell, Goal, Line, Table, Unit};

const BOXED_NOTE: &str = "† Time-boxed: far behind the best peer, so measured in fewer rounds, \
                          or over only the start of the workload.";

pub fn table(table: &Table) -> String {
    let has_ratios = table.lines.iter().any(|line| line.ratio.is_some());
    let has_goals = table.goals().next().is_some();
    let mut head = vec![""];
    head.extend(table.columns.iter().map(|(name, _)| name.as_str()));
    head.extend(has_ratios.then_some(table.against.as_str()));
    head.extend(has_goals.then_some("target"));
    let rows = table.lines.iter().map(|line| {
        let mut row = vec![escape(&line.label)];
        row.extend(line.cells.iter().map(|&value| cell(value, table.unit)));
        if has_ratios {
            row.push(line.ratio.map(|ratio| Unit::Ratio.show(ratio)).unwrap_or_default());
        }
        if has_goals {
            row.push(line.goal.as_ref().map(|goal| target(goal, line)).unwrap_or_default());
        }
        row
    });
    let mut text = format!("**{}**\n", table.title);
    if !table.lines.is_empty() {
        text += &format!("\n{}", grid(&head, rows));
    }
    let boxed = table.lines.iter().flat_map(|line| &line.cells).any(|cell| cell.is_boxed());
    for note in boxed.then_some(BOXED_NOTE).into_iter().chain(table.notes.iter().map(|n| &**n)) {
        text += &format!("\n{note}\n");
    }
    text
}

/// Every target in one table, with a line for each. Where several parts of a target have the same
/// bound, the worst of them stands for all.
pub fn summary<'a>(goals: impl Iterator<Item = &'a Goal>) -> String {
    let mut targets: Vec<Vec<&Goal>> = Vec::new();
    for goal in goals {
        let Some(parts) = targets.iter_mut().find(|parts| parts[0].measure == goal.measure) else {
            targets.push(vec![goal]);
            continue;
        };
        match parts.iter_mut().find(|part| part.bound == goal.bound) {
            Some(part) if goal.is_behind(part) => *part = goal,
            Some(_) => {}
            None => parts.push(goal),
        }
    }
    let rows = targets.into_iter().map(|parts| {
        let joined = |show: fn(&Goal) -> String| {
            parts.iter().map(|part| show(part)).collect::<Vec<_>>().join(" / ")
        };
        let results = joined(|part| result(part).unwrap_or("no figure".into()));
        let deciding = parts.iter().find(|part| !part.met()).unwrap_or(&parts[0]);
        vec![deciding.measure.clone(), results, joined(bound), verdict(deciding).into()]
    });
    grid(&["Measure", "kheap", "Target", ""], rows)
}

/// Keeps a file's name from being read as Markdown or HTML, or from driving a terminal.
pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            '\\' | '|' | '<' | '>' | '[' | ']' | '*' | '`' | '&' => escaped.extend(['\\', c]),
            c if c.is_control() => escaped.extend(c.escape_default()),
            c => escaped.push(c),
        }
    }
    escaped
}

fn cell(cell: Cell, unit: Unit) -> String {
    match cell {
        Cell::Absent(Absence::Blank) => String::new(),
        Cell::Absent(Absence::Refused) => "refused".into(),
        Cell::Absent(Absence::Panicked) => "panicked".into(),
        Cell::Absent(Absence::TimeBox) => "time box".into(),
        Cell::Value { value, spread, boxed } => {
            let spread = match (spread, unit) {
                (None, _) => String::new(),
                (Some(spread), Unit::Share) => format!(" ±{:.1}", spread * value * 100.0),
                (Some(spread), _) => format!(" ±{:.0}%", spread * 100.0),
            };
            format!("{}{spread}{}", unit.show(value), if boxed { " †" } else { "" })
        }
    }
}

/// The target and the verdict, after the result unless the line already shows it.
fn target(goal: &Goal, line: &Line) -> String {
    let shown = goal.result == line.ratio || goal.result == line.cells[0].value();
    let result = result(goal).filter(|_| !shown).map(|result| result + "; ");
    format!("{}{}: {}", result.unwrap_or_default(), bound(goal), verdict(goal))
}

/// A miss that would be rounded to the target itself is said to be just short of it.
fn result(goal: &Goal) -> Option<String> {
    let text = goal.unit.show(goal.result?);
    Some(match goal.bound {
        _ if goal.met() || text != goal.unit.show(goal.bound.value()) => text,
        Bound::AtLeast(_) => format!("just under {text}"),
        Bound::AtMost(_) => format!("just over {text}"),
    })
}

fn bound(goal: &Goal) -> String {
    let (sign, value) = match goal.bound {
        Bound::AtLeast(value) => ('≥', value),
        Bound::AtMost(value) => ('≤', value),
    };
    let rounded = |value: f64| (value * 100.0).round() / 100.0;
    match goal.unit {
        Unit::Share => format!("{sign} {}%", rounded(value * 100.0)),
        Unit::Ratio => format!("{sign} {}x", rounded(value)),
        _ => format!("{sign} {}", rounded(value)),
    }
}

fn verdict(goal: &Goal) -> &'static str {
    if goal.met() { "met" } else { "**missed**" }
}

/// The first column is set left and the others right.
pub fn grid(head: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut rows: Vec<Vec<String>> = rows.collect();
    rows.insert(0, head.iter().map(|&heading| heading.into()).collect());
    let width = |i: usize| rows.iter().map(|row| row[i].chars().count()).fold(3, usize::max);
    let widths: Vec<usize> = (0..head.len()).map(width).collect();
    let rule = |(i, width): (usize, &usize)| "-".repeat(width - 1) + if i == 0 { "-" } else { ":" };
    rows.insert(1, widths.iter().enumerate().map(rule).collect());
    let mut text = String::new();
    for row in rows {
        text += &format!("| {:1$} |", row[0], widths[0]);
        for (cell, width) in row.iter().zip(&widths).skip(1) {
            text += &format!(" {cell:>width$} |");
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_has_one_line_and_is_missed_if_any_part_is() {
        let goals = [(3.0, 2.0), (1.5, 1.0), (2.5, 2.0), (0.5, 1.0)].map(|(result, least)| Goal {
            measure: "Speed".into(),
            result: Some(result),
            unit: Unit::Ratio,
            bound: Bound::AtLeast(least),
        });
        let lines: Vec<_> = summary(goals.iter()).lines().map(String::from).collect();
        assert_eq!(lines[2..], ["| Speed   | 2.50x / 0.50x | ≥ 2x / ≥ 1x | **missed** |"]);
    }

    #[test]
    fn a_label_stays_text_in_its_own_cell() {
        let mut results = Table::plain("t", Unit::Count, &["n"]);
        results.push("a|b\n<i>\x1b", vec![Cell::exact(1.0)]);
        assert_eq!(table(&results).lines().last(), Some(r"| a\|b\n\<i\>\u{1b} | 1.0 |"));
    }
}
