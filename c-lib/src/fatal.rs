//! What happens when the heap cannot go on.

use core::arch::asm;
use core::fmt::{self, Write};
use core::panic::PanicInfo;

use crate::hooks;

/// Tells the `fatal` hook, and stops.
#[cold]
pub(crate) fn fatal(problem: fmt::Arguments<'_>) -> ! {
    let mut message = Message::EMPTY;
    message.set(problem);
    stop(&message)
}

fn stop(message: &Message) -> ! {
    if let Some(hook) = hooks::HOOKS.get().fatal {
        // SAFETY: the hook is the C function that its type says, and the text ends in a 0.
        unsafe { hook(message.bytes.as_ptr().cast()) };
    }
    // SAFETY: this raises an exception and touches nothing.
    unsafe {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        asm!("ud2", options(noreturn, nomem, nostack));
        #[cfg(target_arch = "riscv64")]
        asm!("unimp", options(noreturn, nomem, nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("udf #0", options(noreturn, nomem, nostack));
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    // A hardened heap's stop speaks for itself. Any other panic needs its place in the source.
    let mut message = Message::EMPTY;
    message.set(format_args!("{}", info.message()));
    if !message.bytes.starts_with(b"kheap:") {
        message.set(format_args!("kheap: {info}"));
    }
    stop(&message)
}

/// A C string on the stack. It is filled in place, since the stack may be nearly full by now.
struct Message {
    bytes: [u8; 256],
    len: usize,
}

impl Message {
    const EMPTY: Self = Self { bytes: [0; _], len: 0 };

    /// A text that does not fit is cut short.
    fn set(&mut self, text: fmt::Arguments<'_>) {
        self.len = 0;
        let _never_fails = self.write_fmt(text);
        self.bytes[self.len] = 0;
    }
}

impl Write for Message {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let len = text.len().min(self.bytes.len() - 1 - self.len);
        self.bytes[self.len..][..len].copy_from_slice(&text.as_bytes()[..len]);
        self.len += len;
        Ok(())
    }
}
