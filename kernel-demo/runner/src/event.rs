//! The messages that a kernel sends to the runner, mixed into its serial output.
//!
//! A message starts at an ASCII record separator and runs to the end of the line. The sending
//! side is `ktest::Event`.

const MARK: char = '\x1e';

/// One message.
pub enum Event {
    /// The kernel was loaded this far above the addresses in its ELF file.
    Base(u64),
    /// The kernel runs tests, and this many match the filter.
    Plan(usize),
    /// The named test begins.
    Start(String),
    /// The current test must panic with a message that contains this text.
    Expect(String),
    /// The current test passed.
    Pass,
    /// The kernel panicked; the message follows as text.
    Panic,
    /// The screen is ready to be saved. The kernel waits for one byte in reply.
    Screenshot,
    /// The kernel succeeded, and only stays up to keep its window open.
    Done,
}

/// Splits a line into its text and the message at its end, if there is one.
pub fn split(line: &str) -> (&str, Option<Event>) {
    line.split_once(MARK)
        .and_then(|(text, message)| Some((text, Some(parse(message)?))))
        .unwrap_or((line, None))
}

fn parse(message: &str) -> Option<Event> {
    let (name, argument) = message.split_once(' ').unwrap_or((message, ""));
    Some(match name {
        "base" => Event::Base(argument.parse().ok()?),
        "plan" => Event::Plan(argument.parse().ok()?),
        "start" => Event::Start(argument.into()),
        "expect" => Event::Expect(argument.into()),
        "pass" => Event::Pass,
        "panic" => Event::Panic,
        "screenshot" => Event::Screenshot,
        "done" => Event::Done,
        _ => return None,
    })
}
