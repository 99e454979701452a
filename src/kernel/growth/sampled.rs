//! Guards for a few blocks that are drawn by lot, as in Linux's KFENCE.
//!
//! ```text
//!  | guard | unused ...    | block | guard |
//!          '----- mapped ----------'
//!
//!  live --free--> idle --unmap--> quarantined --newer ones push it out--> free address space
//! ```
//!
//! Each CPU counts its requests down, and leaves the common call when the count runs out. A freed
//! sample is idle like any guarded range, until a call may wait for the other CPUs. In the quarantine
//! it has no memory, but keeps its addresses and its records.
//!
//! Invariant: the samples that are mapped or on their way never have more pages than the bound.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::{Grower, Window, guarded};
use crate::magazine::Cpu;
use crate::pool::Pool;
use crate::raw::access;
use crate::raw::align::{PAGE_SIZE, down};
use crate::raw::block::Block;
use crate::region::{Guarded, Page, Purpose};
use crate::tuning::{KEPT_STACKS, LEAST_GROWTH, SAMPLED_PAGES, SAMPLED_SHARE};

/// The ways into this module. Only `guard_one_in` names them, so other kernels lack all the code.
pub(in crate::kernel) struct Sampler {
    pub(in crate::kernel) is_due: fn(&mut Window, Option<&Cpu>) -> bool,
    pub(in crate::kernel) take: fn(&dyn Grower, Layout, usize) -> Option<NonNull<u8>>,
    pub(super) quarantine: fn(&dyn Grower, Page),
    pub(super) release: fn(&dyn Grower, usize),
}

pub(super) const SAMPLER: &Sampler = &Sampler { is_due, take, quarantine, release };

pub(super) struct Samples {
    /// The pages of those that are mapped or on their way, and of those in the quarantine.
    mapped: usize,
    quarantined: usize,
    /// The two ends of the quarantine, which is a queue.
    oldest: Option<Page>,
    newest: Option<Page>,
    /// The count of the CPUs that have no cache.
    countdown: i32,
    random: u32,
}

impl Samples {
    /// The generator may start from any number but 0.
    pub(super) const NONE: Self = Self {
        mapped: 0,
        quarantined: 0,
        oldest: None,
        newest: None,
        countdown: 0,
        random: 0x9e37_79b9,
    };

    /// A number below `end`, from Marsaglia's xorshift generator.
    fn below(&mut self, end: u32) -> u32 {
        self.random ^= self.random << 13;
        self.random ^= self.random >> 17;
        self.random ^= self.random << 5;
        self.random % end
    }
}

/// Whether this request is drawn. If so, it chooses how many pass before the next. That number varies,
/// or a loop with the right length would always have the same block guarded.
fn is_due(window: &mut Window, cpu: Option<&Cpu>) -> bool {
    let (samples, choices) = (&mut window.samples, 2 * window.growth.one_in - 1);
    let left = cpu.map_or(samples.countdown, |cpu| cpu.countdown().get());
    // A count beyond the choices is from the time before the heap had its window.
    let is_due = !(1..choices as i32).contains(&left);
    match (cpu, is_due) {
        (Some(cpu), true) => cpu.countdown().set(samples.below(choices) as i32),
        (Some(_), false) => {}
        (None, true) => samples.countdown = samples.below(choices) as i32,
        (None, false) => samples.countdown -= 1,
    }
    is_due
}

/// Maps a block so that it ends at a guard, as nearly as its alignment allows, and counts `live` bytes.
/// After a failure the request is served like any other.
fn take(heap: &dyn Grower, layout: Layout, live: usize) -> Option<NonNull<u8>> {
    // Samples that were freed in a handler would otherwise use up the bound.
    if heap.may_wait() {
        guarded::unmap_idle(heap, KEPT_STACKS);
    }
    let (ram, size, mut granted) = (heap.ram(), layout.size().max(1), None);
    heap.with_window(&mut |window, core| {
        let pages = window.growth.pages_for(size);
        granted = window.can_spare(&core.pool, pages, ram).then_some(pages);
        window.samples.mapped += granted.unwrap_or(0);
    });
    let pages = granted?;
    let offset = down(pages * PAGE_SIZE - size, layout.align());
    let contents = guarded::Contents { purpose: Purpose::Sample, layout, offset, live };
    let Ok(start) = guarded::map_new(heap, &contents, false) else {
        heap.with_window(&mut |window, _| window.samples.mapped -= pages);
        return None;
    };
    access::allow(start + offset, layout.size());
    // SAFETY: the range is mapped, and nobody else has it.
    Some(unsafe { Block::new(start + offset, layout.size()) }.pointer())
}

/// Keeps the addresses of the sample at `page`, which has just been unmapped, from being used again.
fn quarantine(heap: &dyn Grower, page: Page) {
    let (ram, mut kept) = (heap.ram(), 0);
    heap.with_window(&mut |window, core| {
        let (range, samples) = (Guarded::at(&core.pool.map, page), &mut window.samples);
        range.record().set_link(0, None);
        match samples.newest.replace(page) {
            Some(newest) => core.pool.map.record(newest).set_link(0, Some(page)),
            None => samples.oldest = Some(page),
        }
        samples.quarantined += range.pages();
        samples.mapped -= range.pages();
        window.mapped -= range.pages();
        kept = window.most_sampled(ram);
    });
    release(heap, kept);
}

/// Gives back the addresses of the oldest samples, until the quarantine has at most `kept` pages.
fn release(heap: &dyn Grower, kept: usize) {
    // Other CPUs may add more meanwhile, and must not keep this from ending.
    for _ in 0..SAMPLED_PAGES {
        let mut oldest = None;
        heap.with_window(&mut |window, core| {
            let samples = &mut window.samples;
            oldest = samples.oldest.filter(|_| samples.quarantined > kept);
            if let Some(page) = oldest {
                let range = Guarded::at(&core.pool.map, page);
                samples.oldest = range.record().link(0);
                samples.newest = samples.oldest.and(samples.newest);
                samples.quarantined -= range.pages();
            }
        });
        let Some(page) = oldest else { break };
        guarded::give_back(heap, page.address(), 0);
    }
}

impl Window {
    /// The bound on the pages of the mapped samples, and on those of the quarantine.
    fn most_sampled(&self, ram: usize) -> usize {
        (self.most_bytes(ram) / PAGE_SIZE / SAMPLED_SHARE).min(SAMPLED_PAGES)
    }

    /// Whether a new sample may have `pages` pages. It leaves the last of the memory to requests that
    /// need it. The source may take its frames from this heap, and would call the kernel's hook for them.
    fn can_spare(&self, pool: &Pool, pages: usize, ram: usize) -> bool {
        let frames = if ram == 0 { usize::MAX } else { pool.unbroken() / PAGE_SIZE };
        pages <= self.most_sampled(ram).saturating_sub(self.samples.mapped)
            && pages + LEAST_GROWTH <= self.room().min(frames)
            && !pool.is_pressed()
    }
}
