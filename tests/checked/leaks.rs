//! Marks, and the lists of what was allocated since.

use std::collections::VecDeque;
use std::fmt::{self, Write};

use kheap::checked::{CallSite, Leak, Mark};

use crate::rig::{Heap, Held, at, on_heap, site};

fn from(heap: &Heap<'_>, number: usize, size: usize) -> Held {
    at(number);
    Held::new(heap, size)
}

fn sizes(leaks: impl Iterator<Item = Leak>) -> Vec<(CallSite, usize)> {
    leaks.map(|leak| (leak.site, leak.bytes)).collect()
}

#[test]
fn live_blocks_since_a_mark_are_grouped_by_call_site() {
    on_heap(|heap| {
        let from = |number, size| from(heap, number, size);
        let before = from(1, 1000);
        let mark = heap.mark();
        assert!(heap.leaks_since(mark).is_empty());
        let blocks = [from(2, 10), from(1, 5), from(2, 20), from(0, 7), from(2, 30)];
        from(3, 99).free(heap);

        let leaks = heap.leaks_since(mark);
        let groups = leaks.clone().map(|leak| (leak.site, leak.blocks, leak.bytes, leak.address));
        let address = |index: usize| blocks[index].ptr.addr();
        let expected = [
            (site(2), 3, 60, address(0)),
            (site(0), 1, 7, address(3)),
            (site(1), 1, 5, address(1)),
        ];
        assert_eq!(groups.collect::<Vec<_>>(), expected);
        assert!(leaks.blocks().map(|block| block.address).eq((0..5).map(address)));
        let all =
            leaks.clone().by_cache().map(|leak| (leak.site, leak.cache, leak.blocks, leak.bytes));
        assert!(all.eq([(CallSite::UNKNOWN, None, 5, 72)]));
        assert_eq!(heap.leaks_since(Mark::START).blocks().count(), 6);
        assert_eq!(heap.leaks_since(Mark::START).since(mark).blocks().count(), 5);

        let text = format!(
            "5 blocks leaked, 72 bytes in all\n  60 bytes in 3 blocks, the oldest at {:#x}\n    0x2\n    \
             0xca11\n  7 bytes in 1 block at {:#x}\n  5 bytes in 1 block at {:#x}\n    0x1\n    0xca11",
            address(0),
            address(3),
            address(1),
        );
        assert_eq!(leaks.to_string(), text);
        let folded = "# kheap: folded stacks\nkheap;blocks;0xca11;0x2 60\nkheap;blocks 7\n\
                      kheap;blocks;0xca11;0x1 5\n# kheap: end of 3 stacks, 72 bytes";
        assert_eq!(leaks.folded().to_string(), folded);
        blocks.into_iter().chain([before]).for_each(|block| block.free(heap));
    });
}

#[test]
fn the_writer_of_a_list_may_allocate_and_is_not_listed() {
    struct Greedy<'a, 'h>(&'a Heap<'h>, Vec<Held>, String);
    impl Write for Greedy<'_, '_> {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            at(1000 + self.1.len());
            self.1.push(Held::new(self.0, 8));
            self.2.write_str(text)
        }
    }

    on_heap(|heap| {
        let blocks = (1..=10).inspect(|&number| at(number)).map(|_| Held::new(heap, 8)).collect();
        let leaks = heap.leaks_since(Mark::START);
        let expected = leaks.to_string();
        let mut writer = Greedy(heap, blocks, String::new());
        write!(writer, "{leaks}").unwrap();
        assert_eq!(writer.2, expected);
        writer.1.into_iter().for_each(|block| block.free(heap));
    });
}

#[test]
fn a_list_between_two_marks_leaves_out_a_cache_that_has_turned_over() {
    on_heap(|heap| {
        let (mut cache, mut lost) = (VecDeque::new(), Vec::new());
        let mut work = || {
            for _ in 0..10 {
                cache.push_back(from(heap, 1, 1000));
                if cache.len() > 8 {
                    cache.pop_front().unwrap().free(heap);
                }
            }
            lost.push(from(heap, 2, 24));
            heap.mark()
        };
        let [first, second, _] = [work(), work(), work()];
        assert_eq!(sizes(heap.leaks_since(first)), [(site(1), 8000), (site(2), 48)]);
        assert_eq!(sizes(heap.leaks_since(first).until(second)), [(site(2), 24)]);
        assert!(heap.leaks_since(second).until(first).is_empty());
        cache.into_iter().chain(lost).for_each(|block| block.free(heap));
    });
}

#[test]
fn a_group_comes_once_though_blocks_are_freed_while_the_list_is_read() {
    on_heap(|heap| {
        let freed = [from(heap, 1, 90), from(heap, 2, 50), from(heap, 3, 25)];
        let kept = [from(heap, 1, 10), from(heap, 3, 5), from(heap, 4, 20), from(heap, 5, 20)];
        let mut leaks = heap.leaks_since(Mark::START);
        assert_eq!(sizes(leaks.by_ref().take(1)), [(site(1), 100)]);
        freed.into_iter().for_each(|block| block.free(heap));
        assert_eq!(sizes(leaks), [(site(3), 5), (site(4), 20), (site(5), 20)]);
        let again = [(site(4), 20), (site(5), 20), (site(1), 10), (site(3), 5)];
        assert_eq!(sizes(heap.leaks_since(Mark::START)), again);
        kept.into_iter().for_each(|block| block.free(heap));
    });
}

#[test]
fn two_lists_may_be_read_in_turn() {
    on_heap(|heap| {
        let old = [from(heap, 1, 30), from(heap, 2, 20)];
        let mark = heap.mark();
        let new = [from(heap, 1, 1), from(heap, 2, 2)];
        let both = heap.leaks_since(Mark::START).zip(heap.leaks_since(mark));
        assert!(both.map(|(all, new)| (all.bytes, new.bytes)).eq([(31, 2), (22, 1)]));
        old.into_iter().chain(new).for_each(|block| block.free(heap));
    });
}
