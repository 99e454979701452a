//! The messages that a kernel sends to the runner.

use core::fmt;

/// A message for the runner. Print it as a line on the serial port; the user does not see it.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// The kernel was loaded this far above the addresses in its ELF file. From here on, the
    /// runner adds function, file and line to every code address that is printed as `0x...`.
    Base(u64),
    /// This many tests match the filter.
    Plan(usize),
    /// The named test begins, and so does its time limit.
    Start(&'a str),
    /// The current test must panic with a message that contains this text.
    Expect(&'a str),
    /// The current test passed.
    Pass,
    /// The kernel panicked; the message follows as plain text.
    Panic,
    /// The screen is ready to be saved. The runner replies with one byte when it is done.
    Screenshot,
    /// The kernel succeeded, and only stays up to keep its window open.
    Done,
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // An ASCII record separator, which ordinary text does not contain.
        f.write_str("\x1e")?;
        match self {
            Self::Base(offset) => write!(f, "base {offset}"),
            Self::Plan(count) => write!(f, "plan {count}"),
            Self::Start(name) => write!(f, "start {name}"),
            Self::Expect(text) => write!(f, "expect {text}"),
            Self::Pass => f.write_str("pass"),
            Self::Panic => f.write_str("panic"),
            Self::Screenshot => f.write_str("screenshot"),
            Self::Done => f.write_str("done"),
        }
    }
}
