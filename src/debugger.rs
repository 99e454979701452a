//! The kernel's side of gdb's `kheap` commands.
//!
//! The script `gdb/kheap.py` stops all CPUs, and makes one of them call the function that
//! [`debugger!`](crate::debugger!) exports. That prints the answer into a buffer, which the script shows. So
//! the script knows two symbols, and nothing of the heap's layout.
//!
//! This is the only code that reads a heap without its lock. Invariant: it leaves the heap as it found it, so
//! that a call which was stopped halfway can go on.

use core::ffi::{CStr, c_char};
use core::fmt::{self, Formatter, Write};
use core::slice;

use crate::describe::{Description, Spot};
use crate::error::Corruption;
use crate::stats::{Inspect, Source, Stats};

/// Makes a heap answer gdb's `kheap` commands. Use it once in a kernel, beside the heap's `static`.
///
/// The heap is a [`KernelHeap`](crate::KernelHeap), a [`LockedHeap`](crate::LockedHeap), or a checked heap
/// around either.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// static HEAP: kheap::LockedHeap = kheap::LockedHeap::empty();
/// kheap::debugger!(HEAP);
/// # }
/// ```
///
/// It exports two symbols, whose names and meanings stay the same between releases:
///
/// ```c
/// size_t kheap_debug(const char *command, uintptr_t address, size_t skip, char *text, size_t capacity);
/// char kheap_debug_space[32768];
/// ```
///
/// The function writes the answer to `command` into `text`, without its first `skip` bytes, and returns how
/// many it wrote. If that is `capacity`, there may be more. The array is the script's: it has the stack and
/// the text of a call there, so that a kernel whose stack is full can still answer.
///
/// # Safety of the function
///
/// It reads past a lock that is held. So no other CPU may run during the call, nor any handler on its own.
/// `command` ends in a zero, and `text` has room for `capacity` bytes.
#[macro_export]
macro_rules! debugger {
    ($heap:expr) => {
        const _: () = {
            #[unsafe(no_mangle)]
            unsafe extern "C" fn kheap_debug(
                command: *const ::core::ffi::c_char,
                address: usize,
                skip: usize,
                text: *mut u8,
                capacity: usize,
            ) -> usize {
                use $crate::Host as _;
                let heap = &$heap;
                // SAFETY: the caller keeps the contract in the macro's documentation.
                unsafe { heap.answer_debugger(command, address, skip, text, capacity) }
            }

            #[unsafe(no_mangle)]
            #[allow(non_upper_case_globals)]
            static mut kheap_debug_space: [u8; 32 << 10] = [0; 32 << 10];

            // Nothing in the kernel names them, so the linker would drop them.
            #[used]
            static mut KHEAP_DEBUG_KEEP: [*const (); 2] =
                [kheap_debug as *const (), (&raw const kheap_debug_space).cast()];
        };
    };
}

/// One of gdb's commands.
#[derive(Clone, Copy)]
pub(crate) enum Question {
    Stats,
    Slabs,
    Frames,
    Leaks,
    Validate,
    Whois(usize),
}

/// A heap that answers a debugger.
pub(crate) trait Debuggee {
    /// Whether any of its locks is held.
    fn is_held(&self) -> bool;

    /// What is at `address`, whether or not a lock is held. A checked heap asks this of the heap inside.
    ///
    /// # Safety
    ///
    /// Nothing else runs until it returns.
    #[cfg_attr(not(feature = "checked"), allow(dead_code))]
    unsafe fn whois(&self, address: usize) -> Description;

    /// Writes whole lines.
    ///
    /// # Safety
    ///
    /// As for [`whois`](Self::whois).
    unsafe fn answer(&self, question: Question, f: &mut Formatter<'_>) -> fmt::Result;
}

/// A heap while nothing else runs. None of these calls takes its lock.
pub(crate) trait Stopped: Source {
    fn stats(&self) -> Stats;
    fn look_up(&self, address: usize) -> Spot;
    fn validate(&self) -> Result<(), Corruption>;
}

/// The body of the function that [`debugger!`](crate::debugger!) exports.
///
/// # Safety
///
/// As that macro says of its function.
pub(crate) unsafe fn serve(
    heap: &dyn Debuggee,
    command: *const c_char,
    address: usize,
    skip: usize,
    text: *mut u8,
    capacity: usize,
) -> usize {
    // SAFETY: by this function's contract.
    let (command, room) =
        unsafe { (CStr::from_ptr(command), slice::from_raw_parts_mut(text, capacity)) };
    let question = match command.to_bytes() {
        b"stats" => Some(Question::Stats),
        b"slabs" => Some(Question::Slabs),
        b"frames" => Some(Question::Frames),
        b"leaks" => Some(Question::Leaks),
        b"validate" => Some(Question::Validate),
        b"whois" => Some(Question::Whois(address)),
        _ => None,
    };
    let mut window = Window { skip, room, len: 0 };
    // The only error is that of a full window.
    let _ = match question {
        Some(question) => write!(window, "{}", Answer { heap, question }),
        None => writeln!(window, "This kernel's kheap has no such command."),
    };
    window.len
}

/// It is made only while nothing else runs.
struct Answer<'a> {
    heap: &'a dyn Debuggee,
    question: Question,
}

impl fmt::Display for Answer<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.heap.is_held() {
            f.write_str(
                "The heap's lock is held. This was read past it, so a change may be half made.\n",
            )?;
        }
        // SAFETY: by the type's invariant.
        unsafe { self.heap.answer(self.question, f) }
    }
}

/// What [`Debuggee::whois`] is for a heap with a pool.
pub(crate) fn whois(heap: &dyn Stopped, address: usize) -> Description {
    Description::new(address, reading(heap, || heap.look_up(address)).ok())
}

/// What [`Debuggee::answer`] is for a heap with a pool.
pub(crate) fn answer(heap: &dyn Stopped, question: Question, f: &mut Formatter<'_>) -> fmt::Result {
    let view = Inspect::new(heap);
    let written = reading(heap, || {
        match question {
        Question::Stats => writeln!(f, "{}", heap.stats()),
        Question::Slabs => slabs(view, f),
        Question::Frames => {
            write!(f, "{}# free blocks of 1, 2, 4, ... pages\n{}", view.frameinfo(), view.buddyinfo())
        },
        Question::Leaks => f.write_str(
            "Only a checked heap lists leaks. `kheap slabs` and `kheap frames` show what has grown.\n",
        ),
        Question::Validate => match heap.validate() {
            Ok(()) => f.write_str("The heap is sound.\n"),
            Err(corruption) => writeln!(f, "{corruption}"),
        },
        Question::Whois(address) => writeln!(f, "{}", Description::new(address, Some(heap.look_up(address)))),
    }
    });
    written.unwrap_or_else(|corruption| writeln!(f, "{corruption}"))
}

/// Runs `read`, unless the regions are damaged or being changed, since every lookup relies on them.
fn reading<T>(heap: &dyn Stopped, read: impl FnOnce() -> T) -> Result<T, Corruption> {
    let (mut last, mut regions) = (0, Ok(()));
    heap.lend(&mut |core, _| {
        last = core.pool.map.last_found().start();
        regions = core.pool.map.validate();
    });
    let result = regions.map(|()| read());
    // A call that was stopped may rely on the region that it found last.
    heap.lend(&mut |core, _| _ = core.pool.map.find(last));
    result
}

/// The size classes that have slabs and all named caches, in rows that fit a terminal.
fn slabs(view: Inspect<'_>, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(f, "{:17} {:>8} {:>8} {:>8} {:>8}", "cache", "active", "objects", "size", "slabs")?;
    view.caches().filter(|cache| cache.is_named || cache.slabs != 0).try_for_each(|cache| {
        write!(f, "{:17} {:8} {:8}", cache.name, cache.active, cache.objects)?;
        writeln!(f, " {:8} {:8}", cache.object_size, cache.slabs)
    })
}

/// Keeps the part of a text that comes after `skip` bytes and fits `room`, and fails when that is full.
struct Window<'a> {
    skip: usize,
    room: &'a mut [u8],
    len: usize,
}

impl Write for Window<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let (skipped, wanted) = text.as_bytes().split_at(self.skip.min(text.len()));
        let kept = wanted.len().min(self.room.len() - self.len);
        self.room[self.len..][..kept].copy_from_slice(&wanted[..kept]);
        (self.skip, self.len) = (self.skip - skipped.len(), self.len + kept);
        if kept == wanted.len() { Ok(()) } else { Err(fmt::Error) }
    }
}
