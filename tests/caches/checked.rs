//! Named caches on a checked heap, where each object is a checked block.

use std::cell::RefCell;
use std::iter;

use kheap::checked::{Bug, Checked, Hooks, Mark, Report};
use kheap::{CacheError, Inspect, LockedHeap, Object, RawCache, Stats};
use kheap_model::machine::Sim;

use crate::rig::{self, KIB, Kernel, MIB, Subject, cache, exhaust, keep, layout};

thread_local!(static REPORTS: RefCell<Vec<Report>> = const { RefCell::new(Vec::new()) });

struct Site;

impl Hooks for Site {
    type Platform = Sim;

    fn report(report: &Report) {
        REPORTS.with_borrow_mut(|reports| reports.push(report.clone()));
    }
}

type Heap = Checked<Kernel, Site>;

impl Subject for Heap {
    fn with_memory(size: usize) -> &'static Self {
        // SAFETY: the memory is new, and is never freed.
        keep(Self::new(unsafe { Kernel::with_early_arena(rig::memory(size), size) }))
    }

    fn stats(&self) -> Stats {
        self.inner().stats()
    }

    fn inspect(&self) -> Inspect<'_> {
        self.inner().inspect()
    }

    fn flush(&self) {
        self.flush_quarantine();
        self.inner().flush_all();
    }

    fn validate(&self) {
        self.check();
        assert_eq!(REPORTS.take(), []);
        Subject::validate(self.inner());
    }

    fn assert_empty(&self) {
        self.flush();
        self.validate();
        assert!(self.leaks_since(Mark::START).is_empty());
    }
}

/// Each report since the last time, with the name of its cache.
fn reported() -> Vec<(Bug, String)> {
    let name = |report: &Report| report.block.unwrap().cache.unwrap().as_str().to_owned();
    REPORTS.take().iter().map(|report| (report.bug, name(report))).collect()
}

#[test]
fn caches_agree_with_a_model() {
    crate::model::run(Heap::with_memory(MIB), 5, false);
}

#[test]
fn bugs_in_objects_name_their_cache() {
    let heap = keep(Checked::<_, Site>::new(LockedHeap::empty()));
    // SAFETY: the memory is new, and is never freed.
    unsafe { heap.inner().lock().init(rig::memory(MIB), MIB) };
    let tasks = cache("task", heap);
    let inodes = RawCache::create(heap, "in\node", layout(20, 4)).unwrap();
    let task = Object::into_raw(tasks.alloc([0_u8; 24]).unwrap());
    let (inode, _other) = (inodes.alloc().unwrap(), inodes.alloc().unwrap());

    // SAFETY: the checked heap ignores a bad free, and owns the bytes that are written.
    unsafe {
        task.cast::<u8>().add(24).write(0);
        drop(Object::from_raw(tasks, task));
        assert_eq!(reported(), [(Bug::Overflow, "task".into())]);
        inodes.free(inode);
        inodes.free(inode);
        let text = REPORTS.with_borrow(|reports| reports[0].to_string());
        assert!(text.contains(", from cache \"in\\node\"\n"), "{text}");
        assert_eq!(reported(), [(Bug::DoubleFree, "in\node".into())]);
        task.cast::<u8>().write(0);
    }
    heap.flush_quarantine();
    assert_eq!(reported(), [(Bug::WriteAfterFree, "task".into())]);
    assert_eq!((tasks.live(), inodes.live()), (0, 1));
    assert_eq!(RawCache::find(heap.inner(), "in\node").err(), Some(CacheError::UnknownName));
}

#[test]
fn leaks_are_grouped_by_cache() {
    let heap = Heap::with_memory(MIB);
    let (tasks, mark) = (cache("task", heap), heap.mark());
    let _held = (tasks.alloc(0_u64), tasks.alloc_array(3, |_| 0), rig::Block::new(heap, 5));
    for (name, size) in [("inode", 600), ("dentry", 192), ("inode", 600)] {
        let cache = RawCache::create(heap, name, layout(size, 8));
        cache.or_else(|_| RawCache::find(heap, name)).unwrap().alloc().unwrap();
    }
    // A destroyed cache leaves nothing of its reserve.
    RawCache::create(heap, "gone", layout(8, 8)).unwrap().set_reserve(2).unwrap();
    RawCache::destroy(heap, "gone").unwrap();

    let groups = heap.leaks_since(mark).by_cache().map(|leak| {
        format!(
            "{} {} {}",
            leak.cache.as_ref().map_or("-", |name| name.as_str()),
            leak.blocks,
            leak.bytes
        )
    });
    assert_eq!(groups.collect::<Vec<_>>(), ["inode 2 1200", "dentry 1 192", "task 2 32", "- 1 5"]);
}

#[test]
fn a_reserve_outlasts_an_injected_failure_and_a_full_heap() {
    let heap = Heap::with_memory(256 * KIB);
    let packets = cache("packet", heap);
    packets.set_reserve(4).unwrap();
    heap.fail_nth(1);
    assert!(packets.alloc([0_u8; 1500]).is_err());
    heap.fail_nth(1);
    drop(packets.alloc_reserved([0; 1500]).unwrap());

    let full = exhaust(heap);
    for _ in 0..2 {
        let taken: Vec<_> = iter::from_fn(|| packets.alloc_reserved([1; 1500]).ok()).collect();
        assert_eq!((taken.len(), packets.live()), (4, 4));
    }
    packets.set_reserve(0).unwrap();
    drop(full);
    heap.assert_empty();
}
