//! The heap's reports, as text.

use core::ffi::{c_char, c_int, c_void};
use core::fmt::{self, Write};

use crate::{HEAP, status};

/// Takes the next piece of a report: `length` bytes of text, with no 0 after them. `context` is what
/// the caller gave. The heap's lock is not held, so it may call the heap. NULL drops the text.
pub type Writer = Option<extern "C" fn(context: *mut c_void, text: *const c_char, length: usize)>;

struct Sink {
    write: Writer,
    context: *mut c_void,
}

impl Write for Sink {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if let Some(write) = self.write {
            write(self.context, text.as_ptr().cast(), text.len());
        }
        Ok(())
    }
}

fn report(write: Writer, context: *mut c_void, text: fmt::Arguments<'_>) {
    let _never_fails = Sink { write, context }.write_fmt(text);
}

/// Writes a table of where the heap's memory is, and why the last request was refused.
///
/// No report allocates, and each line of one ends in a newline.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_write_stats(write: Writer, context: *mut c_void) {
    report(write, context, format_args!("{}\n", HEAP.stats()));
}

/// As kheap_write_stats, but it never waits, so a panic handler may call it. Returns 0, or -1 if the
/// heap's lock is held. It then writes a line that says so.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_try_write_stats(write: Writer, context: *mut c_void) -> c_int {
    let stats = HEAP.try_stats();
    match &stats {
        Some(stats) => report(write, context, format_args!("{stats}\n")),
        None => report(write, context, format_args!("kheap: the heap's lock is held\n")),
    }
    status(stats.is_some())
}

/// Writes a line or two that say what is at `address`, which may be any number. It never waits or
/// faults, so a fault handler may call it. A block of kheap_malloc starts at its header here.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_describe(address: *const c_void, write: Writer, context: *mut c_void) {
    report(write, context, format_args!("{}\n", HEAP.describe(address.addr())));
}

/// Writes the size classes, in the format of Linux's /proc/slabinfo.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_write_slabinfo(write: Writer, context: *mut c_void) {
    report(write, context, format_args!("{}", HEAP.inspect().slabinfo()));
}

/// Writes the free blocks of each zone and order, in the format of Linux's /proc/buddyinfo.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_write_buddyinfo(write: Writer, context: *mut c_void) {
    report(write, context, format_args!("{}", HEAP.inspect().buddyinfo()));
}
