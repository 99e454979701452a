//! The first serial port, which QEMU connects to the terminal, and `println!` on top of it.

use core::fmt::{self, Write};

use spin::Mutex;
use uart_16550::SerialPort;
use x86_64::instructions::interrupts::without_interrupts;

const COM1: u16 = 0x3f8;

// SAFETY: every PC has a 16550 UART at this port.
static PORT: Mutex<SerialPort> = Mutex::new(unsafe { SerialPort::new(COM1) });

/// Sets the port's speed and framing.
pub fn init() {
    PORT.lock().init();
}

/// The serial port as a [`fmt::Write`], for code that writes a report to one.
pub struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        print(format_args!("{text}"));
        Ok(())
    }
}

/// Writes `text` in one piece, even when several CPUs print at once.
pub fn print(text: fmt::Arguments<'_>) {
    // A handler that printed while this CPU held the lock would wait for it forever.
    without_interrupts(|| {
        // The port itself never fails; a value that fails to format cuts the text short.
        let _ = PORT.lock().write_fmt(text);
    });
}

/// Takes the port for the kernel's last words, from whoever may have died holding it.
pub fn seize() -> impl Write {
    const TRIES: usize = 1_000_000;
    // Give another CPU the time to finish its line, and then keep all others out for good.
    core::mem::forget((0..TRIES).find_map(|_| PORT.try_lock()));
    // SAFETY: the UART is at this port; sharing it can at worst mix up two texts.
    unsafe { SerialPort::new(COM1) }
}

/// Waits for one byte from the other end.
pub fn read_byte() -> u8 {
    loop {
        if let Ok(byte) = without_interrupts(|| PORT.lock().try_receive()) {
            return byte;
        }
        core::hint::spin_loop();
    }
}

/// Prints to the serial port.
#[macro_export]
macro_rules! print {
    ($($text:tt)*) => { $crate::serial::print(format_args!($($text)*)) };
}

/// Prints a line to the serial port.
#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($text:tt)*) => { $crate::print!("{}\n", format_args!($($text)*)) };
}
