//! The search in RAM that a page cache has filled. Its runs are in the ledger as all others are, so a CPU may
//! be freeing one while another asks `evict` for it.

use std::cell::Cell;
use std::ops::Range;
use std::ptr;

use kheap::{FrameTag, Owner, PAGE_SIZE};
use kheap_model::{Dice, Kind, layout, scaled};

use super::{World, search};
use crate::support::fits::Request;
use crate::support::machine;

thread_local! {
    /// The world whose requests this thread is making.
    static WORLD: Cell<*const World> = const { Cell::new(ptr::null()) };
}

/// Frees the run, unless it has left the ledger or is not in it yet. Other CPUs may run before and after.
fn evict(address: u64) -> bool {
    // SAFETY: only a request calls `evict`, and `with_evict` has the world borrowed around each.
    let world = unsafe { WORLD.get().as_ref() }.expect("a request is being made");
    machine::called_to_wait("evict");
    let mut ledger = world.ledger();
    let index = ledger.shadow.blocks().iter().rposition(|run| run.kind == Kind::Frames(address));
    let Some(run) = index.map(|index| ledger.shadow.remove(index)) else { return false };
    ledger.evictions += 1;
    drop(ledger);
    // SAFETY: the run is live, and has left the shadow.
    unsafe { world.computer.free_frames(address, run.layout.size() / PAGE_SIZE) }.unwrap();
    machine::called_back("evict");
    true
}

impl World {
    fn with_evict(&self, requests: impl FnOnce()) {
        WORLD.set(self);
        requests();
        WORLD.set(ptr::null());
    }

    fn take_for_cache(&self, count: usize) -> bool {
        self.take(Request::Cached(layout(count * PAGE_SIZE, PAGE_SIZE)))
    }

    /// Lets the page cache, if there is one, take nearly as many frames as are free.
    pub(super) fn fill_cache(&self, dice: &mut Dice<'_>) {
        let mut left = self.tag.map_or(0, |_| self.computer.available_frames());
        self.with_evict(|| {
            while left > 16
                && let count = dice.spread(8)
                && self.take_for_cache(count)
            {
                left -= count;
            }
        });
    }

    /// Beside a page cache, the addresses at which the CPUs' caches may have their tables.
    pub(super) fn pages_with_tables(&self) -> Vec<Range<usize>> {
        let pages = self.tag.into_iter().flat_map(|_| self.computer.inspect().pages());
        let bins = pages.filter(|run| run.owner == Owner::Bins);
        bins.map(|run| run.address..run.address + run.pages * PAGE_SIZE).collect()
    }

    /// Frees a few blocks and runs, or if it `may_ask`, makes a request that is likely to need an eviction.
    pub(super) fn act_beside_cache(&self, dice: &mut Dice<'_>, may_ask: bool) {
        self.with_evict(|| match if may_ask { dice.below(8) } else { 0 } {
            0 => {
                let count = dice.spread(scaled(8, 2));
                self.free_some(dice, count, false);
            }
            1 => _ = self.take_for_cache(dice.spread(8)),
            2..6 => {
                let size = dice.spread(16 * PAGE_SIZE);
                self.take(self.request(dice, size));
            }
            _ => {
                let size = self.spare() / 100 * (5 + dice.below(70));
                if self.take(self.request(dice, size)) && dice.one_in(2) {
                    self.free_some(dice, 1, true);
                }
            }
        });
    }
}

#[test]
fn a_heap_that_a_page_cache_has_filled_refuses_only_what_cannot_be_cleared() {
    search(|dice| {
        let tag = Box::leak(Box::new(FrameTag::new("page cache").evict_with(evict)));
        World { tag: Some(tag), ..World::with_ram(dice) }
    });
}
