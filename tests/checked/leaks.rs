//! Marks, and the lists of what was allocated since.

use std::fmt::{self, Write};

use kheap::checked::{CallSite, Mark};

use crate::rig::{Heap, Held, at, on_heap, site};

#[test]
fn live_blocks_since_a_mark_are_grouped_by_call_site() {
    on_heap(|heap| {
        let from = |number, size| {
            at(number);
            Held::new(heap, size)
        };
        let before = from(1, 1000);
        let mark = heap.mark();
        assert!(heap.leaks_since(mark).is_empty());
        let blocks = [from(2, 10), from(1, 5), from(2, 20), from(0, 7), from(2, 30)];
        from(3, 99).free(heap);

        let leaks = heap.leaks_since(mark);
        let groups = leaks.clone().map(|leak| (leak.site, leak.blocks, leak.bytes, leak.address));
        let address = |index: usize| blocks[index].ptr.addr();
        let expected = [
            (site(1), 1, 5, address(1)),
            (site(2), 3, 60, address(0)),
            (site(0), 1, 7, address(3)),
        ];
        assert_eq!(groups.collect::<Vec<_>>(), expected);
        assert!(leaks.blocks().map(|block| block.address).eq((0..5).map(address)));
        let all =
            leaks.clone().by_cache().map(|leak| (leak.site, leak.cache, leak.blocks, leak.bytes));
        assert!(all.eq([(CallSite::UNKNOWN, None, 5, 72)]));
        assert_eq!(heap.leaks_since(Mark::START).blocks().count(), 6);
        assert_eq!(heap.leaks_since(Mark::START).since(mark).blocks().count(), 5);

        let text = format!(
            "5 blocks leaked, 72 bytes in all\n  5 bytes in 1 block at {:#x}\n    0x1\n    0xca11\n  \
             60 bytes in 3 blocks, the oldest at {:#x}\n    0x2\n    0xca11\n  7 bytes in 1 block at {:#x}",
            address(1),
            address(0),
            address(3),
        );
        assert_eq!(leaks.to_string(), text);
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
