//! Pages that are taken only so that nobody else can have them.

use core::ptr::NonNull;

use kheap::PAGE_SIZE;

/// Runs of pages, which dropping it frees.
///
/// It needs no heap, as each run starts with a link to the one before. The other pages are never
/// touched, so hoarding 8 GiB in large runs costs the emulator's host next to nothing.
#[derive(Default)]
pub struct Hoard {
    last: Option<(NonNull<Hoard>, usize)>,
}

// SAFETY: its pages are its alone, and any CPU may free them.
unsafe impl Send for Hoard {}

impl Hoard {
    /// Takes every free page.
    pub fn everything() -> Self {
        let mut hoard = Self::default();
        let mut count = (super::KHEAP.stats().total / PAGE_SIZE).next_power_of_two();
        while count != 0 {
            if !hoard.take(count) {
                count /= 2;
            }
        }
        hoard
    }

    /// Takes one more run of `count` pages. Returns whether there was one.
    pub fn take(&mut self, count: usize) -> bool {
        let Ok(run) = super::alloc_pages(count) else { return false };
        // SAFETY: the run is new, and at least a page.
        unsafe { run.cast().write(Self { last: self.last.replace((run.cast(), count)) }) };
        true
    }

    /// Frees the run that was taken last. Returns whether there was one.
    pub fn give_back(&mut self) -> bool {
        let Some((run, count)) = self.last else { return false };
        // SAFETY: `take` allocated the run and wrote the link, which is read before the run goes.
        unsafe {
            self.last = run.as_ref().last;
            super::free_pages(run.cast(), count).expect("the run is live");
        }
        true
    }
}

impl Drop for Hoard {
    fn drop(&mut self) {
        while self.give_back() {}
    }
}
