//! The ranges of the window that a kernel asks for by name: guarded stacks, and bare address space.
//!
//! Neither can come from the pool, so they have their own short list of last resorts.

use core::alloc::Layout;
use core::ops::Range;

use lock_api::RawMutex;

use super::{Grower, guarded, heap};
use crate::engine;
use crate::error::AllocError;
use crate::kernel::KernelHeap;
use crate::kernel::hook::HookCalls;
use crate::platform::Platform;
use crate::raw::access;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::Purpose;

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Maps a stack of at least `size` bytes. Returns its addresses, and the size of its guard.
    pub(in crate::kernel) fn take_stack(
        &self,
        size: usize,
    ) -> Result<(Range<usize>, usize), AllocError> {
        let layout = self.in_granules(size, PAGE_SIZE)?;
        let (ram, mut hopeless) = (Grower::ram(self), None);
        self.with_window(&mut |window, _| {
            hopeless = window.rules_out(layout.size() / PAGE_SIZE, ram)
        });
        let map = || Ok(guarded::map(self, Purpose::Stack, layout, layout.size(), false)?.start());
        let start = self.with_last_resorts(layout, hopeless, &map)?;
        access::allow(start, layout.size());
        Ok((start..start + layout.size(), layout.align()))
    }

    /// Sets aside at least `size` bytes of address space, and maps none of it.
    pub(in crate::kernel) fn take_addresses(
        &self,
        size: usize,
        align: usize,
    ) -> Result<Range<usize>, AllocError> {
        let (layout, mut hopeless) = (self.in_granules(size, align)?, None);
        self.with_window(&mut |window, _| {
            let is_too_large = layout.size().max(layout.align()) > window.growth.size;
            hopeless = is_too_large.then_some(AllocError::Limit);
        });
        let set_aside = || Ok(guarded::set_aside(self, layout, false, 0)?.1);
        let start = self.with_last_resorts(layout, hopeless, &set_aside)?;
        Ok(start..start + layout.size())
    }

    /// The layout whose size is whole granules, and whose alignment is at least one.
    fn in_granules(&self, size: usize, align: usize) -> Result<Layout, AllocError> {
        let mut granule = None;
        self.with_window(&mut |window, _| granule = Some(window.growth.granule));
        let granule = granule.ok_or(AllocError::Limit)?;
        size.checked_next_multiple_of(granule)
            .filter(|&size| size != 0 && align.is_power_of_two())
            .and_then(|size| Layout::from_size_align(size, align.max(granule)).ok())
            .ok_or(AllocError::Invalid)
    }

    /// Repeats `attempt` after emptying the caches and trimming, and after each call of the kernel's
    /// hook, and then counts a refusal. A request that is `hopeless` does not cost the heap its caches.
    fn with_last_resorts(
        &self,
        layout: Layout,
        hopeless: Option<AllocError>,
        attempt: &dyn Fn() -> Result<usize, AllocError>,
    ) -> Result<usize, AllocError> {
        let mut calls = HookCalls::default();
        loop {
            let mut found = hopeless.map_or_else(attempt, Err);
            if found.is_err() && hopeless.is_none() {
                engine::pressed(&mut { self }, &mut |_| {
                    self.flush();
                    let mut rounds = heap::Rounds::FIRST;
                    while found.is_err() && rounds.begin(self) {
                        found = attempt();
                    }
                });
            }
            match found {
                Ok(start) => return Ok(start),
                Err(_) if self.call_hook(layout, &mut calls, &|| hopeless.is_none()) => {}
                Err(reason) => {
                    return Err(self.locked(|shared, _| shared.core().refuse(layout, reason)));
                }
            }
        }
    }
}

/// # Safety
///
/// The addresses came from `take_stack` of this heap, and are not used again.
pub(in crate::kernel) unsafe fn give_stack(heap: &dyn Grower, stack: Range<usize>) {
    // SAFETY: the stack is mapped, and by this function's contract nobody else has it.
    guarded::free(heap, unsafe { Block::new(stack.start, stack.len()) });
}

/// # Safety
///
/// `start` came from `take_addresses` of this heap. Nothing is mapped there, and it is not used again.
pub(in crate::kernel) unsafe fn give_addresses(heap: &dyn Grower, start: usize) {
    guarded::give_back(heap, start, 0);
}
