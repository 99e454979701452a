//! What a heap needs to know about the machine: which CPU runs, and how to hold off interrupts.

/// The kernel's side of a [`KernelHeap`](crate::KernelHeap).
///
/// ```
/// /// One CPU, whose interrupt handlers never allocate.
/// struct Simple;
///
/// // SAFETY: only one CPU runs, and nothing else on it calls the heap.
/// unsafe impl kheap::Platform for Simple {
///     fn cpu_id() -> usize {
///         0
///     }
///     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
///         f()
///     }
/// }
/// ```
///
/// # Safety
///
/// While the closure given to [`without_interrupts`](Self::without_interrupts) runs:
///
/// - it stays on its CPU, and nothing else on that CPU calls the heap, apart from the `try_` calls.
///   The closure calls `cpu_id` and the heap's lock, so these must neither allocate nor yield the CPU;
/// - no other running CPU gets the same number from [`cpu_id`](Self::cpu_id), unless the number is
///   beyond the heap's `CPUS`.
///
/// A number may pass from one CPU or thread to another if the hand-over synchronises the two.
///
/// Neither of these two functions unwinds of its own accord, since a global allocator must not.
pub unsafe trait Platform {
    /// The number of the running CPU. It is asked on every call, so it should be cheap.
    ///
    /// A number beyond the heap's `CPUS`, such as `usize::MAX` for a CPU that is not set up yet,
    /// takes the shared, locked path.
    fn cpu_id() -> usize;

    /// Runs `f` with interrupts off, and then restores the earlier state.
    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R;

    /// Runs `f` on every other CPU, and waits until all have finished.
    ///
    /// The heap uses this to win back the other CPUs' caches before it refuses a request. Each run of
    /// `f` takes a few steps. A request asks at most twice each time that it is tried. It is tried again
    /// for as long as the [out-of-memory hook](crate::KernelHeap::set_oom_hook) frees memory, and once
    /// more if it evicts only after that.
    ///
    /// No heap lock is held, and [`may_wait`](Self::may_wait) has just said yes. The default does nothing.
    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        let _ = f;
    }

    /// Whether the caller may wait for other CPUs now.
    ///
    /// Say no while interrupts are off: the caller may hold a lock that another CPU spins on, and that
    /// CPU would never answer. The heap then does not call [`on_other_cpus`](Self::on_other_cpus), nor
    /// [`MemorySource::unmap`](crate::MemorySource::unmap) or a tag's
    /// [`evict`](crate::FrameTag::evict_with), which wait for TLBs to be flushed. A later call unmaps
    /// what was freed meanwhile. The out-of-memory hook is called whatever the answer. The default is yes.
    fn may_wait() -> bool {
        true
    }
}
