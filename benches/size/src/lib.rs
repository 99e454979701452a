//! What the size programs share: an entry point that keeps a heap's set-up and its `GlobalAlloc`
//! in the binary. The programs are linked and measured, never run.

#![no_std]

/// Defines the entry point of a program whose heap is `$heap: $ty`, given memory by `$init`.
#[macro_export]
macro_rules! program {
    ($ty:ty = $empty:expr, |$heap:ident, $start:ident, $len:ident| $init:expr) => {
        #[global_allocator]
        static HEAP: $ty = $empty;

        /// # Safety
        /// The range must be writable, and used by nothing else ever after.
        #[unsafe(no_mangle)]
        unsafe extern "C" fn _start($start: *mut u8, $len: usize) {
            let $heap = &HEAP;
            // SAFETY: the caller gives the range to the heap.
            let _ = unsafe { $init };
            core::hint::black_box(&HEAP as &dyn core::alloc::GlobalAlloc);
        }
    };
}

/// A machine with one CPU, whose number the compiler cannot see.
pub struct FirstCpu;

// SAFETY: the program starts no other CPU and enables no interrupt.
unsafe impl kheap::Platform for FirstCpu {
    fn cpu_id() -> usize {
        core::hint::black_box(0)
    }

    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        f()
    }
}

/// Ignores the message, so that formatting code is not counted against an allocator.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
