//! Runs the steps of a test run, shows their output and sums them up.

use std::fs;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Error, Result};

use crate::shell::{Shell, repo, with_progress};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Passed,
    Failed,
    Skipped,
}

/// The outcome of every step so far.
pub struct Report {
    start: Instant,
    /// Whether steps run side by side, so that their output has to be held back until each ends.
    parallel: bool,
    steps: Mutex<Vec<(String, Verdict, Duration)>>,
}

impl Report {
    pub fn new(start: Instant, parallel: bool) -> Self {
        Self { start, parallel, steps: Mutex::default() }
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
            output.extend(text.split_inclusive('\n').filter(|line| !is_cargo_progress(line)));
            result
        } else {
            work(&terminal)
        };

        let time = start.elapsed();
        let verdict = match &result {
            Ok(()) => "ok".to_owned(),
            Err(error) => format!("FAILED: {error:#}"),
        };
        let heading =
            if output.is_empty() { String::new() } else { format!("--- output of {name}\n") };
        terminal.say(format!("{heading}{output}<== {name}: {verdict} ({} s)", time.as_secs()));
        self.record(name, if result.is_ok() { Verdict::Passed } else { Verdict::Failed }, time);
        result.is_ok()
    }

    /// Notes a step that this machine cannot run.
    pub fn skip(&self, name: &str, reason: &Error) {
        Shell::Terminal.say(format!("<== {name}: skipped: {reason:#}"));
        self.record(name, Verdict::Skipped, Duration::ZERO);
    }

    fn record(&self, name: &str, verdict: Verdict, time: Duration) {
        self.steps.lock().expect("no step panics").push((name.into(), verdict, time));
    }

    /// Prints the summary, and returns whether every step passed.
    pub fn finish(self) -> bool {
        let terminal = Shell::Terminal;
        let steps = self.steps.into_inner().expect("no step panics");
        terminal.say("\nSummary");
        for (name, verdict, time) in &steps {
            let verdict = match verdict {
                Verdict::Passed => "ok",
                Verdict::Failed => "FAILED",
                Verdict::Skipped => "skipped",
            };
            terminal.say(format!("  {verdict:<7} {:>6.1} s  {name}", time.as_secs_f64()));
        }
        let seconds = self.start.elapsed().as_secs();
        terminal.say(format!("Took {} min {} s in all.", seconds / 60, seconds % 60));
        let count = |wanted| steps.iter().filter(|(_, verdict, _)| *verdict == wanted).count();
        let failed = count(Verdict::Failed);
        terminal.say(format!("steps: {} passed, {failed} failed", count(Verdict::Passed)));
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
