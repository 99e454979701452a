//! The panic handler: says what went wrong and how the code got there, then ends the run.

use core::fmt::{self, Write};
use core::panic::PanicInfo;

use ktest::Event;
use x86_64::instructions::interrupts;

use crate::{backtrace, exit, serial};

/// More than this is a runaway recursion, whose first frames tell the whole story.
const MAX_FRAMES: usize = 16;

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    interrupts::disable();
    // If even the report fails, the exit status still tells.
    let _ = report(&mut serial::seize(), info);
    exit::exit(false)
}

fn report(out: &mut impl Write, info: &PanicInfo<'_>) -> fmt::Result {
    writeln!(out, "{}", Event::Panic)?;
    writeln!(out, "{info}")?;
    writeln!(out, "backtrace:")?;
    // The runner adds function, file and line to each address.
    backtrace::return_addresses()
        .take(MAX_FRAMES)
        .try_for_each(|address| writeln!(out, "  {address:#x}"))
}
