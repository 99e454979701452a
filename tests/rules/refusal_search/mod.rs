//! A search for false refusals: four CPUs make random calls, and are switched inside them.
//!
//! A round ends soon after the first refusal or call of the hook, and [`Survey`] then judges each.

mod page_cache;

use std::alloc::Layout;
use std::cell::Cell;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};

use kheap::{FrameTag, Frames, PAGE_SIZE};
use kheap_model::machine::{CPUS, interrupts_are_on, on_cpu, without_waiting};
use kheap_model::{Block, Dice, KIB, Kind, MIB, Shadow, for_seeds, layout, scaled};

use crate::support::fits::{Limits, Request, Since, Survey};
use crate::support::machine::{self, Computer};
use crate::support::schedule::{self, Order};
use crate::support::{FRAME, MB};

const SEEDS: usize = scaled(6, 1);
const ROUNDS: usize = scaled(25, 2);
/// The actions of one CPU in a round, unless a refusal ends it first.
const ACTIONS: usize = scaled(10, 3);
/// The most calls in one action.
const BURST: usize = scaled(400, 8);
/// Address space is ample, so that only the limit decides whether a heap can grow.
const WINDOW_PER_LIMIT: usize = scaled(32, 8);

thread_local! {
    static HOOK_CALLS: Cell<usize> = const { Cell::new(0) };
}

fn hook(_: Layout) -> bool {
    machine::called_back("the hook");
    HOOK_CALLS.set(HOOK_CALLS.get() + 1);
    false
}

/// A heap, and what may be asked of it.
struct World {
    computer: Computer,
    limits: Option<Limits>,
    /// The bytes that the heap has without growing.
    fixed: usize,
    has_frames: bool,
    /// Whether some calls are made where the CPU may not wait.
    has_spin_locks: bool,
    /// The tag of its page cache, if it has one.
    tag: Option<&'static FrameTag>,
    ledger: Mutex<Ledger>,
}

/// What the CPUs have been given. It is never locked during a call of the heap.
#[derive(Default)]
struct Ledger {
    shadow: Shadow,
    /// What was freed in this round, in the order in which the frees returned.
    freed: Vec<Range<usize>>,
    doubts: Vec<Doubt>,
    refusals: usize,
    evictions: usize,
    /// The requests that have begun, and those that have returned.
    begun: usize,
    ended: usize,
}

/// A call that was refused, or for which the hook ran.
#[derive(Debug)]
struct Doubt {
    request: Request,
    is_refused: bool,
    hook_calls: usize,
    /// How many frees had returned, how often the source had mapped, and how many runs had been evicted,
    /// when it began.
    frees: usize,
    maps: usize,
    evictions: usize,
}

impl World {
    fn fixed(computer: Computer, has_frames: bool) -> Self {
        let (fixed, ledger) = (computer.stats().total, Mutex::default());
        Self { computer, limits: None, fixed, has_frames, has_spin_locks: false, tag: None, ledger }
    }

    fn with_ram(dice: &mut Dice<'_>) -> Self {
        let hole = MB + (size(dice) / 2) as u64;
        let ram = [MB..hole, hole + 8192..hole + (size(dice) / 2) as u64];
        Self::fixed(Computer::with_ram(ram), true)
    }

    fn empty() -> Self {
        Self::fixed(Computer::with_ram([]), false)
    }

    fn growing(self, mapped: usize, alone: Option<usize>) -> Self {
        let computer = self.computer.growing(WINDOW_PER_LIMIT * mapped, |growth| {
            alone.map_or(growth, |alone| growth.map_alone_from(alone)).limit(mapped)
        });
        let limits = Some(Limits { mapped, alone: alone.unwrap_or(usize::MAX) });
        Self { computer, limits, ..self }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().expect("another CPU has failed")
    }

    fn maps(&self) -> usize {
        self.limits.map_or(0, |_| self.computer.source().calls())
    }

    fn goes_on(&self) -> bool {
        self.ledger().doubts.is_empty()
    }

    /// Makes the call that asks for `request`, and notes it if it has to be judged.
    fn ask<T>(&self, request: Request, call: impl FnOnce() -> Option<T>) -> Option<T> {
        let (maps, mut ledger) = (self.maps(), self.ledger());
        let (frees, evictions, ended) = (ledger.freed.len(), ledger.evictions, ledger.ended);
        ledger.begun += 1;
        drop(ledger);
        HOOK_CALLS.set(0);
        let result = call();
        let (is_refused, hook_calls) = (result.is_none(), HOOK_CALLS.get());
        let mut ledger = self.ledger();
        ledger.refusals += usize::from(is_refused);
        ledger.ended += 1;
        // A range that is being cleared for another request counts as in use, and nothing says where it is.
        let may_have_rival = self.tag.is_some() && ledger.begun != ended + 1;
        // A CPU that may not wait cannot reach the other CPUs' caches, so it may be refused sooner. And the
        // hook comes before an eviction for a single frame of the cache.
        let is_hook_late = !matches!(request, Request::Cached(it) if it.size() == PAGE_SIZE);
        if (is_refused || hook_calls != 0 && is_hook_late) && interrupts_are_on() && !may_have_rival
        {
            ledger.doubts.push(Doubt { request, is_refused, hook_calls, frees, maps, evictions });
        }
        result
    }

    /// Returns whether the request was served and the round goes on.
    fn take(&self, request: Request) -> bool {
        let heap = &*self.computer;
        let served = self.ask(request, || match request {
            Request::Block(layout) => Some((heap.allocate(layout).ok()?, layout, Kind::Bytes)),
            Request::Pages(layout) => {
                let run = heap.alloc_pages(layout.size() / PAGE_SIZE, layout.align()).ok()?;
                Some((run, layout, Kind::Pages))
            }
            Request::Frames(layout, below) => {
                let frames = Frames::new(layout.size() / PAGE_SIZE).aligned(layout.align());
                let address = heap.alloc_frames(frames.below(below)).ok()?;
                assert!(address + layout.size() as u64 <= below, "{address:#x} for {request:?}");
                Some((heap.frame_pointer(address).unwrap(), layout, Kind::Frames(address)))
            }
            Request::Cached(layout) => {
                let frames = Frames::new(layout.size() / PAGE_SIZE).tag(self.tag?);
                let address = heap.alloc_frames(frames).ok()?;
                Some((heap.frame_pointer(address).unwrap(), layout, Kind::Frames(address)))
            }
        });
        let Some((start, layout, kind)) = served else { return false };
        // SAFETY: the heap has just handed the block out.
        let block = unsafe { Block::fill(start, layout, kind, start.addr().get()) };
        self.ledger().shadow.insert(block);
        self.goes_on()
    }

    /// Takes out the newest live block, or else any.
    fn pick(&self, dice: &mut Dice<'_>, newest: bool) -> Option<Block> {
        let shadow = &mut self.ledger().shadow;
        let last = shadow.blocks().len().checked_sub(1)?;
        Some(shadow.remove(if newest { last } else { dice.below(last + 1) }))
    }

    fn free(&self, block: Block) {
        let (heap, pages) = (&*self.computer, block.layout.size() / PAGE_SIZE);
        // SAFETY: the block is live, and has left the shadow, so nothing uses it again.
        unsafe {
            match block.kind {
                Kind::Bytes => heap.deallocate(block.start, block.layout),
                Kind::Pages => heap.free_pages(block.start, pages).unwrap(),
                Kind::Frames(address) => match address / FRAME % 3 {
                    0 => heap.free_frames(address, pages).unwrap(),
                    1 => heap.free_frame_range(address, pages).unwrap(),
                    _ => assert_eq!(heap.release_frames(address, pages), Ok(0)),
                },
                Kind::Object(_) => unreachable!("these heaps have no named cache"),
            }
        }
        self.ledger().freed.push(block.range());
    }

    fn free_some(&self, dice: &mut Dice<'_>, count: usize, newest: bool) {
        for _ in (0..count).take_while(|_| self.goes_on()) {
            let Some(block) = self.pick(dice, newest) else { return };
            self.free(block);
        }
    }

    fn resize(&self, block: Block, size: usize) {
        let new = layout(size, block.layout.align());
        let moved = self.ask(Request::Block(new), || {
            // SAFETY: the block is live with this layout, and is forgotten if the call succeeds.
            unsafe { self.computer.reallocate(block.start, block.layout, size) }.ok()
        });
        let mut ledger = self.ledger();
        let Some(start) = moved else { return ledger.shadow.insert(block) };
        ledger.freed.push(block.range());
        // SAFETY: the heap has just handed out `size` bytes there.
        ledger.shadow.insert(unsafe {
            block.check_at(start, size);
            Block::fill(start, new, Kind::Bytes, size)
        });
    }

    /// The bytes that are not live or can be evicted, of all that the heap has or may map.
    fn spare(&self) -> usize {
        let capacity = self.fixed + self.limits.map_or(0, |limits| limits.mapped);
        let cached = self.tag.map_or(0, FrameTag::frames) * PAGE_SIZE;
        (capacity + cached).saturating_sub(self.ledger().shadow.bytes())
    }

    /// A request of any kind for about `size` bytes.
    fn request(&self, dice: &mut Dice<'_>, size: usize) -> Request {
        let size = size.max(1);
        if self.fixed == 0 || size < PAGE_SIZE || dice.one_in(2) {
            return Request::Block(layout(size, dice.pick(&[1, 8, 8, 8, 16, 64, PAGE_SIZE])));
        }
        let align = PAGE_SIZE << dice.pick(&[0, 0, 0, 1, 4]);
        let layout = layout(size / PAGE_SIZE * PAGE_SIZE, align);
        let limit = MB + (self.fixed / 2 + dice.below(self.fixed / 2)) as u64;
        match self.has_frames && !dice.one_in(4) {
            true => Request::Frames(layout, dice.pick(&[u64::MAX, u64::MAX, limit])),
            false => Request::Pages(layout),
        }
    }

    fn act(&self, dice: &mut Dice<'_>) {
        let live = self.ledger().shadow.blocks().len();
        let spare = self.spare();
        match dice.below(16) {
            // Many blocks come and mostly go again, which fills the caches.
            0..7 => {
                let most = dice.pick(&[256, 256, 2 * KIB, 16 * KIB, 64 * KIB]);
                let size = dice.pick(&[most, most, most, PAGE_SIZE]);
                let size = size / 4 + dice.spread(size);
                let request = self.request(dice, size);
                let count = (1 + dice.below(BURST)).min(1 + spare / 8 / size);
                let taken = (0..count).take_while(|_| self.take(request)).count();
                let freed = dice.pick(&[taken, taken, taken, taken / 2]);
                self.free_some(dice, freed, true);
            }
            7..10 => {
                let count = dice.pick(&[live, live, live / 2, 1]);
                self.free_some(dice, count, false);
            }
            // One request needs much of what is not live, which it gets only from emptied caches.
            10..13 => {
                let size = spare / 100 * (20 + dice.below(75));
                if self.take(self.request(dice, size)) && !dice.one_in(4) {
                    self.free_some(dice, 1, true);
                }
            }
            13 | 14 => match self.pick(dice, false) {
                Some(block) if block.kind == Kind::Bytes => {
                    self.resize(block, dice.spread(spare / 2));
                }
                block => block.into_iter().for_each(|run| self.free(run)),
            },
            _ if dice.one_in(2) => self.computer.flush(),
            _ if interrupts_are_on() => _ = self.computer.trim(),
            _ => {}
        }
    }

    /// Takes all that the heap has, in smaller and smaller blocks. These refusals are not judged.
    fn fill(&self) {
        for size in [self.spare() / 6, self.spare() / 40, 4000, 400] {
            while self.take(Request::Block(layout(size.max(400), 8))) {}
            self.ledger().doubts.clear();
        }
    }

    /// In a full heap, frees a few blocks to this CPU's cache, or asks for one of another size.
    fn act_when_full(&self, dice: &mut Dice<'_>, is_first: bool) {
        if is_first || dice.one_in(4) {
            let count = dice.spread(16);
            self.free_some(dice, count, true);
        } else {
            let size = dice.spread(PAGE_SIZE);
            self.take(self.request(dice, size));
        }
    }

    /// Plays one round, and returns how many calls were judged after it.
    fn round(&self, dice: &mut Dice<'_>, round: usize, cached_cpus: usize) -> usize {
        let is_full = round % 5 >= 3 && self.tag.is_none();
        if is_full {
            self.fill();
        } else if round.is_multiple_of(5) {
            self.free_some(dice, usize::MAX, false);
        }
        self.fill_cache(dice);
        let seed = dice.below(1 << 30) as u64;
        schedule::run(seed, Order::Random(dice.pick(&[3, 10, 40])), |cpu| {
            let mut dice = Dice::seeded(seed * CPUS as u64 + cpu as u64, 0);
            on_cpu(if cpu < cached_cpus { cpu } else { CPUS + cpu }, || {
                for action in (0..ACTIONS).take_while(|_| self.goes_on()) {
                    if is_full {
                        self.act_when_full(&mut dice, action == 0);
                    } else if self.tag.is_some() {
                        // In every other round one CPU has all the requests, so that each is judged.
                        self.act_beside_cache(&mut dice, cpu == 0 || round % 2 == 0);
                    } else if self.has_spin_locks && dice.one_in(3) {
                        without_waiting(|| self.act(&mut dice));
                    } else {
                        self.act(&mut dice);
                    }
                }
            });
        });
        self.computer.check();
        let (mut ledger, stats) = (self.ledger(), self.computer.stats());
        let counts = (ledger.shadow.bytes(), ledger.refusals);
        assert_eq!((stats.live, stats.refusals), counts, "round {round}: live bytes and refusals");
        let (freed, doubts) = (ledger.freed.split_off(0), ledger.doubts.split_off(0));
        if doubts.is_empty() {
            return 0;
        }
        let tables = self.pages_with_tables();
        let (maps, survey) = (self.maps(), Survey::of(&self.computer, self.limits));
        for doubt in &doubts {
            // A CPU that frees a block after it has handed over its cache takes a table for a new one.
            let tables = if doubt.frees < freed.len() { &tables[..] } else { &[] };
            let since = Since {
                freed: [&freed[doubt.frees..], tables].concat(),
                has_mapped: maps != doubt.maps,
                has_evicted: ledger.evictions != doubt.evictions,
            };
            if let Some(room) = survey.room_for(doubt.request, &since) {
                panic!("round {round}: {doubt:?} fitted, since {room}\n{stats}");
            }
            let has_run_hook = !doubt.is_refused || doubt.hook_calls != 0;
            assert!(has_run_hook, "round {round}: the hook did not run for {doubt:?}");
        }
        doubts.len()
    }
}

/// The size of a heap, or its limit.
fn size(dice: &mut Dice<'_>) -> usize {
    scaled(MIB, 128 * KIB) * dice.pick(&[1, 2, 4, 8])
}

fn search(world: impl Fn(&mut Dice<'_>) -> World) {
    for_seeds(SEEDS, 0, |dice| {
        let world = world(dice);
        world.computer.set_oom_hook(hook);
        let cached_cpus = dice.pick(&[CPUS, CPUS, 2]);
        let judged: usize = (0..ROUNDS).map(|round| world.round(dice, round, cached_cpus)).sum();
        assert!(judged >= ROUNDS / 10, "only {judged} refusals were judged in {ROUNDS} rounds");

        world.free_some(dice, usize::MAX, true);
        world.computer.flush_all();
        world.computer.check();
        let stats = world.computer.stats();
        assert_eq!((stats.live, stats.cached), (0, 0), "{stats}");
        if let Some(limits) = world.limits {
            let most = world.computer.source().most_mapped();
            assert!(most <= limits.mapped, "{most} bytes were mapped under {limits:?}");
        }
    });
}

#[test]
fn a_fixed_heap_refuses_only_what_does_not_fit() {
    search(|dice| World::fixed(Computer::with_region(size(dice)), false));
}

#[test]
fn a_heap_of_frames_refuses_only_what_does_not_fit() {
    search(World::with_ram);
}

#[test]
fn a_growing_heap_refuses_only_what_does_not_fit() {
    search(|dice| World::empty().growing(size(dice), None));
}

#[test]
fn a_heap_that_maps_blocks_alone_refuses_only_what_does_not_fit() {
    search(|dice| World::empty().growing(size(dice), Some(dice.pick(&[32 * KIB, 256 * KIB]))));
}

#[test]
fn a_heap_of_frames_that_grows_refuses_only_what_does_not_fit() {
    search(|dice| World::with_ram(dice).growing(size(dice), dice.pick(&[None, Some(128 * KIB)])));
}

#[test]
fn work_that_was_put_off_is_done_before_a_refusal() {
    search(|dice| {
        let world = if dice.one_in(2) { World::with_ram(dice) } else { World::empty() };
        World { has_spin_locks: true, ..world.growing(size(dice), Some(32 * KIB)) }
    });
}
