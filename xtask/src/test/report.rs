//! Runs the steps of a test run, shows their output and sums them up.

use std::fs;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::shell::{Shell, repo, with_progress};

/// The outcome of every step so far.
pub struct Report {
    start: Instant,
    /// Whether steps run side by side, so that their output has to be held back until each ends.
    parallel: bool,
    steps: Mutex<Vec<(String, bool, Duration)>>,
}

impl Report {
    pub fn new(start: Instant, parallel: bool) -> Self {
        Self {
            start,
            parallel,
            steps: Mutex::default(),
        }
    }

    /// Runs one step, and returns whether it passed. A failure does not stop the other steps.
    pub fn step(&self, name: &str, work: impl FnOnce(&Shell) -> Result<()>) -> bool {
        let terminal = Shell::Terminal;
        terminal.say(format!("==> {name}"));
        let start = Instant::now();
        let mut output = String::new();
        let result = if self.parallel {
            let file = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
            let log = repo(format!("target/logs/{file}.log"));
            let result = Shell::log(&log).and_then(|shell| with_progress(name, || work(&shell)));
            let text = fs::read(&log).unwrap_or_default();
            let text = String::from_utf8_lossy(&text);
            output.extend(
                text.split_inclusive('\n')
                    .filter(|line| !is_cargo_progress(line)),
            );
            result
        } else {
            work(&terminal)
        };

        let time = start.elapsed();
        let verdict = match &result {
            Ok(()) => "ok".to_owned(),
            Err(error) => format!("FAILED: {error:#}"),
        };
        let heading = if output.is_empty() {
            String::new()
        } else {
            format!("--- output of {name}\n")
        };
        terminal.say(format!(
            "{heading}{output}<== {name}: {verdict} ({} s)",
            time.as_secs()
        ));
        self.steps
            .lock()
            .expect("no step panics")
            .push((name.into(), result.is_ok(), time));
        result.is_ok()
    }

    /// Prints the summary, and returns whether every step passed.
    pub fn finish(self) -> bool {
        let terminal = Shell::Terminal;
        let steps = self.steps.into_inner().expect("no step panics");
        terminal.say("\nSummary");
        for (name, passed, time) in &steps {
            let verdict = if *passed { "ok" } else { "FAILED" };
            terminal.say(format!(
                "  {verdict:<6} {:>6.1} s  {name}",
                time.as_secs_f64()
            ));
        }
        let seconds = self.start.elapsed().as_secs();
        terminal.say(format!(
            "Took {} min {} s in all.",
            seconds / 60,
            seconds % 60
        ));
        let failed = steps.iter().filter(|(_, passed, _)| !passed).count();
        terminal.say(format!(
            "steps: {} passed, {failed} failed",
            steps.len() - failed
        ));
        failed == 0
    }
}

/// Lines that say only what Cargo was busy with, which is old news once the step has ended.
fn is_cargo_progress(line: &str) -> bool {
    let verbs = [
        "Compiling ",
        "Checking ",
        "Download",
        "Blocking ",
        "Finished ",
        "Updating ",
        "Documenting ",
    ];
    line.starts_with(' ') && verbs.iter().any(|verb| line.trim_start().starts_with(verb))
}
