//! Seeded calls on caches of any shape and on ordinary blocks, beside a model of what is live.

use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::slice;

use fastrand::Rng;
use kheap::{CacheError, Object, RawCache};
use kheap_model::machine::{CPUS, on_cpu};
use kheap_model::scaled;

use crate::rig::{self, Block, KIB, MIB, Subject, layout, on_both_heaps};

on_both_heaps!(caches_agree_with_a_model);

fn caches_agree_with_a_model<H: Subject>() {
    for (seed, size) in [(1, 100 * KIB), (2, MIB), (3, 16 * MIB)].into_iter().take(scaled(3, 1)) {
        run(H::with_memory(size), seed, true);
    }
}

#[test]
fn caches_agree_with_a_model_while_the_heap_grows() {
    run(rig::growing(2 * MIB), 4, true);
}

/// A run-time cache, and its live objects (0) and arrays (their length).
struct Raw<H: Subject> {
    cache: RawCache<'static, H>,
    live: Vec<(NonNull<u8>, usize)>,
}

impl<H: Subject> Raw<H> {
    fn new(heap: &'static H, name: &str, rng: &mut Rng) -> Option<Self> {
        let (most, most_aligned) = (1 << rng.usize(..=15), if rng.u8(..4) == 0 { 13 } else { 4 });
        let layout = layout(rng.usize(1..=most), 1 << rng.usize(..=most_aligned));
        match RawCache::create(heap, name, layout) {
            Ok(cache) => Some(Self { cache, live: Vec::new() }),
            Err(CacheError::Alloc(_)) => None,
            Err(error) => panic!("{error}"),
        }
    }

    fn bytes(&self, len: usize) -> usize {
        let one = self.cache.layout();
        if len == 0 { one.size() } else { len * one.pad_to_align().size() }
    }

    fn alloc(&mut self, ranges: &mut Ranges, rng: &mut Rng) {
        let (kind, len) = (rng.u8(..8), rng.usize(1..5));
        let (object, len) = match kind {
            0 => (self.cache.alloc_array(len), len),
            1 => (self.cache.alloc_zeroed(), 0),
            2 => (self.cache.alloc_reserved(), 0),
            _ => (self.cache.alloc(), 0),
        };
        let Ok(object) = object else { return };
        assert_eq!(object.addr().get() % self.cache.layout().align(), 0);
        assert!(kind != 1 || holds(object, self.bytes(0), 0));
        ranges.add(object, self.bytes(len), rng.u8(..));
        self.live.push((object, len));
    }

    fn free(&mut self, index: usize, ranges: &mut Ranges) {
        let (object, len) = self.live.swap_remove(index);
        ranges.remove(object);
        // SAFETY: it is live, and was allocated so.
        unsafe {
            if len == 0 { self.cache.free(object) } else { self.cache.free_array(object, len) }
        }
    }

    fn destroy(mut self, heap: &H, ranges: &mut Ranges) {
        (0..self.live.len()).for_each(|_| self.free(0, ranges));
        let name = self.cache.name();
        drop(self);
        RawCache::destroy(heap, name.as_str()).unwrap();
    }
}

/// The size and the filling of everything that is live, by its address.
#[derive(Default)]
struct Ranges(BTreeMap<usize, (usize, u8)>);

impl Ranges {
    fn add(&mut self, start: NonNull<u8>, size: usize, byte: u8) {
        let before = self.0.range(..start.addr().get() + size).next_back();
        assert!(before.is_none_or(|(other, (size, _))| other + size <= start.addr().get()));
        // SAFETY: these bytes were allocated just now.
        unsafe { start.write_bytes(byte, size) };
        self.0.insert(start.addr().get(), (size, byte));
    }

    fn remove(&mut self, start: NonNull<u8>) {
        let (size, byte) = self.0.remove(&start.addr().get()).unwrap();
        assert!(holds(start, size, byte));
    }
}

fn holds(start: NonNull<u8>, size: usize, byte: u8) -> bool {
    // SAFETY: callers pass live bytes that have been written.
    let bytes = unsafe { slice::from_raw_parts(start.as_ptr(), size) };
    bytes[0] == byte && bytes[1..] == bytes[..size - 1]
}

/// If `is_plain`, the heap's count of live bytes must be the model's.
pub fn run<H: Subject>(heap: &'static H, seed: u64, is_plain: bool) {
    let (mut rng, mut ranges) = (Rng::with_seed(seed), Ranges::default());
    let typed = rig::cache::<[u8; 43], H>("typed", heap);
    typed.register().unwrap();
    let mut raws: [Option<Raw<H>>; 6] = Default::default();
    let (mut objects, mut blocks) = (Vec::<NonNull<[u8; 43]>>::new(), Vec::<Block<'_, H>>::new());
    let free_typed = |object: NonNull<[u8; 43]>, ranges: &mut Ranges| {
        ranges.remove(object.cast());
        // SAFETY: the pointer came from `into_raw`.
        drop(unsafe { Object::from_raw(typed, object) });
    };

    for step in 0..scaled(20_000, 90) {
        // The heap fills and empties in turn. The last CPU's number is one that has no cache.
        let allocates = rng.u8(..10) < if step / 2500 % 2 == 0 { 8 } else { 3 };
        let slot = rng.usize(..raws.len());
        on_cpu(rng.usize(..=CPUS), || match (rng.usize(..1000), &mut raws[slot]) {
            (0..3, raw @ Some(_)) => raw.take().unwrap().destroy(heap, &mut ranges),
            (3..6, Some(raw)) => drop(raw.cache.set_reserve(rng.usize(..6))),
            (6..9, _) => drop(typed.set_reserve(rng.usize(..40))),
            (9, _) => typed.shrink(),
            (..500, raw @ None) => *raw = Raw::new(heap, &format!("raw-{slot}"), &mut rng),
            (..500, Some(raw)) if allocates => raw.alloc(&mut ranges, &mut rng),
            (..500, Some(raw)) if !raw.live.is_empty() => {
                raw.free(rng.usize(..raw.live.len()), &mut ranges);
            }
            (500..850, _) if allocates => {
                let new =
                    if rng.bool() { typed.alloc([0; 43]) } else { typed.alloc_reserved([0; 43]) };
                let new = new.ok().map(Object::into_raw);
                objects.extend(new.inspect(|new| ranges.add(new.cast(), 43, rng.u8(..))));
            }
            (500..850, _) if !objects.is_empty() => {
                free_typed(objects.swap_remove(rng.usize(..objects.len())), &mut ranges);
            }
            _ if allocates => {
                let new = Block::new(heap, rng.usize(1..700));
                blocks.extend(new.inspect(|new| ranges.add(new.1, new.2.size(), rng.u8(..))));
            }
            _ if !blocks.is_empty() => {
                ranges.remove(blocks.swap_remove(rng.usize(..blocks.len())).1)
            }
            _ => {}
        });

        if step % 97 == 0 {
            heap.validate();
            crate::walk::assert_agrees_with_the_figures(heap);
            let live = ranges.0.values().map(|(size, _)| size).sum();
            assert!(!is_plain || heap.stats().live == live, "{live} are live:\n{}", heap.stats());
            assert_eq!((typed.live(), heap.row("typed").active), (objects.len(), objects.len()));
            for Raw { cache, live } in raws.iter().flatten() {
                assert_eq!(cache.live(), live.iter().map(|&(_, len)| len.max(1)).sum());
            }
        }
    }
    raws.into_iter().flatten().for_each(|raw| raw.destroy(heap, &mut ranges));
    objects.into_iter().for_each(|object| free_typed(object, &mut ranges));
    blocks.into_iter().for_each(|block| ranges.remove(block.1));
    typed.set_reserve(0).unwrap();
    heap.assert_empty();
}
