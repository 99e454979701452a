//! The first serial port, which QEMU connects to the terminal, and `println!` on top of it.

use core::fmt::{self, Write};

use uart_16550::SerialPort;

use crate::lock::Lock;

const COM1: u16 = 0x3f8;

// SAFETY: every PC has a 16550 UART at this port.
static PORT: Lock<SerialPort> = Lock::new(unsafe { SerialPort::new(COM1) });

/// Sets the port's speed and framing.
pub fn init() {
    PORT.with(SerialPort::init);
}

/// Writes `text` in one piece, even when several CPUs print at once.
pub fn print(text: fmt::Arguments<'_>) {
    // The port itself never fails; a value that fails to format cuts the text short.
    let _ = PORT.with(|port| port.write_fmt(text));
}

/// Takes the port for the kernel's last words, from whoever may have died holding it.
pub fn seize() -> impl Write {
    const TRIES: usize = 1_000_000;
    // Give another CPU the time to finish its line, and then keep all others out for good.
    let _sealed = (0..TRIES).any(|_| PORT.try_seal());
    // SAFETY: the UART is at this port; sharing it can at worst mix up two texts.
    unsafe { SerialPort::new(COM1) }
}

/// Waits for one byte from the other end.
pub fn read_byte() -> u8 {
    loop {
        if let Ok(byte) = PORT.with(SerialPort::try_receive) {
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
