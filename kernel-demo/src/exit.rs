//! The ways to end a run: QEMU's exit device, and handing the screen to the runner.

use ktest::Event;
use x86_64::instructions::port::Port;
use x86_64::instructions::{hlt, interrupts};

use crate::{options, println, serial};

const EXIT_PORT: u16 = 0xf4;
const SUCCESS: u32 = 0x10;
const FAILURE: u32 = 0x11;

/// Switches the machine off. The runner turns `success` into its exit status.
pub fn exit(success: bool) -> ! {
    // SAFETY: the runner puts an `isa-debug-exit` device at this port, which touches no memory.
    unsafe { Port::new(EXIT_PORT).write(if success { SUCCESS } else { FAILURE }) };
    halt()
}

/// Ends a run that went well. Under `--gui` the machine stays on, so that its screen can be read.
pub fn finish() -> ! {
    if options::flag("gui") {
        println!("{}", Event::Done);
        halt()
    }
    exit(true)
}

/// Under `--screenshot`, has the runner save the screen as it is now, and waits until it has.
pub fn screenshot() {
    if options::flag("screenshot") {
        println!("{}", Event::Screenshot);
        serial::read_byte();
    }
}

/// Stops this CPU for good.
pub fn halt() -> ! {
    interrupts::disable();
    loop {
        hlt();
    }
}
