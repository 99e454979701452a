//! The text of slabinfo, buddyinfo and dumps, read as Linux's tools would read it.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use kheap::{CacheError, LockedHeap, ORDERS, Owner, PAGE_SIZE, RawCache, Zone};
use kheap_model::machine::interrupts_are_on;

use crate::rig::{self, Block, KIB, Kernel, MIB, Subject, exhaust, layout, on_both_heaps};

on_both_heaps!(
    slabinfo_has_linuxs_format,
    no_name_breaks_a_row,
    a_dump_has_a_line_for_each_slab,
    printing_works_on_a_full_heap_and_changes_nothing,
    the_writer_may_change_the_heap,
);

/// The name and the numbers of each row.
fn parse(slabinfo: &str) -> Vec<(&str, Vec<usize>)> {
    let mut lines = slabinfo.strip_suffix('\n').unwrap().split('\n');
    assert_eq!(lines.next(), Some("slabinfo - version: 2.1"));
    let header = "# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab> \
                  : tunables <limit> <batchcount> <sharedfactor> \
                  : slabdata <active_slabs> <num_slabs> <sharedavail>";
    assert_eq!(lines.next(), Some(header));
    let rows = lines.map(|line| {
        assert!(!line.starts_with('#') && !line.contains(char::is_control), "{line:?}");
        let words: Vec<_> = line.split_whitespace().collect();
        assert_eq!(words.len(), 16, "{line:?}");
        assert_eq!([words[6], words[7], words[11], words[12]], [":", "tunables", ":", "slabdata"]);
        let numbers = [&words[1..6], &words[8..11], &words[13..]].concat();
        (words[0], numbers.iter().map(|word| word.parse().unwrap()).collect())
    });
    rows.collect()
}

fn all_tables(heap: &impl Subject, out: &mut impl Write) -> fmt::Result {
    let view = heap.inspect();
    write!(
        out,
        "{}{}{}{}",
        view.slabinfo(),
        view.buddyinfo(),
        view.dump("task").unwrap(),
        heap.stats()
    )
}

fn slabinfo_has_linuxs_format<H: Subject>() {
    let heap = H::with_memory(4 * MIB);
    let inodes = RawCache::create(heap, "inode", layout(600, 8)).unwrap();
    inodes.set_reserve(2).unwrap();
    (0..11).for_each(|_| assert!(inodes.alloc().is_ok()));
    let _blocks: Vec<_> = (0..500).map(|_| Block::new(heap, 64)).collect();

    let text = heap.inspect().slabinfo().to_string();
    let last = "inode                 11     18    600    6    1 \
                : tunables    0    0    0 : slabdata      3      3      2";
    assert_eq!(text.lines().last(), Some(last));
    let rows = parse(&text);
    let names = (16..=256).step_by(8).map(|size| format!("size-{size}")).chain(["inode".into()]);
    assert!(names.eq(rows.iter().map(|row| row.0)));
    let (_, class) = rows.iter().find(|row| row.0 == "size-64").unwrap();
    assert!(class[0] > 300 && class[0] <= class[1] && class[1] == class[9] * 64, "{class:?}");
    assert_eq!(class[2..5], [64, 64, 1]);
}

fn no_name_breaks_a_row<H: Subject>() {
    let heap = H::with_memory(MIB);
    let long = "\n".repeat(64);
    let names = [
        "a b",
        "a\\u{20}b",
        " ",
        "a\tb",
        "a\r\nb 1 2",
        "\0",
        "\x1b[2J",
        "# name",
        "#",
        ":",
        "{}%s",
        "a\u{a0}b",
        "a\u{85}b",
        "a\u{2028}b",
        "\u{202e}ba",
        "größe",
        &long,
    ];
    for name in names {
        assert_eq!(RawCache::create(heap, name, layout(8, 8)).unwrap().name().as_str(), name);
        assert_eq!(heap.inspect().dump(name).unwrap().to_string().lines().count(), 1);
    }
    let text = heap.inspect().slabinfo().to_string();
    let shown: BTreeSet<_> =
        parse(&text).iter().map(|row| row.0).filter(|name| !name.starts_with("size-")).collect();
    assert_eq!(shown.len(), names.len());
    assert!(shown.contains("a\\u{20}b") && shown.contains("größe") && !text.contains('\u{202e}'));
}

#[test]
fn buddyinfo_has_a_row_for_each_zone_with_memory() {
    let heap = Kernel::empty();
    assert_eq!(heap.inspect().buddyinfo().to_string(), "");
    // SAFETY: the memory is new, and is never freed.
    unsafe {
        heap.add_physical(rig::memory(32 * MIB), [0..0x9_f000, 8 << 20..24 << 20], &[]).unwrap();
        heap.add_region(rig::memory(MIB), MIB).unwrap();
    }
    let text = heap.inspect().buddyinfo().to_string();
    let zones = [
        ("Low", Zone::Low),
        ("DMA", Zone::Dma),
        ("DMA32", Zone::Dma32),
        ("Virtual", Zone::Virtual),
    ];
    let row = |(name, zone)| {
        let counts = heap.inspect().free_blocks(zone).map(|count| format!("{count:6} "));
        format!("Node 0, zone {name:>8} {}\n", counts.concat())
    };
    assert_eq!(text, zones.map(row).concat());

    let pages =
        |counts: [usize; ORDERS]| (0..ORDERS).map(|order| counts[order] << order).sum::<usize>();
    assert_eq!(pages(heap.inspect().free_blocks(Zone::Dma)), 8 * MIB / PAGE_SIZE);
    let walked = heap.inspect().pages().filter(|run| run.owner == Owner::Free).map(|run| run.pages);
    assert_eq!(
        walked.sum::<usize>(),
        zones.iter().map(|zone| pages(heap.inspect().free_blocks(zone.1))).sum()
    );
}

fn a_dump_has_a_line_for_each_slab<H: Subject>() {
    let heap = H::with_memory(MIB);
    let [tasks, other] =
        ["task", "other"].map(|name| RawCache::create(heap, name, layout(1024, 8)).unwrap());
    other.alloc().unwrap();
    let objects: Vec<_> = (0..5).map(|_| tasks.alloc().unwrap().addr().get()).collect();
    let mut lines = [
        format!("  {:#018x} [################################] 4/4\n", objects[0]),
        format!("  {:#018x} [########........................] 1/4\n", objects[4]),
    ];
    lines.sort();
    let text = format!("task: 5 of 8 objects of 1024 B, in 2 slabs\n{}", lines.concat());
    assert_eq!(heap.inspect().dump("task").unwrap().to_string(), text);
    assert!(heap.inspect().dump("size-64").is_ok());
    assert_eq!(heap.inspect().dump("size-65").err(), Some(CacheError::UnknownName));
}

fn printing_works_on_a_full_heap_and_changes_nothing<H: Subject>() {
    let heap = H::with_memory(128 * KIB);
    let _task = rig::cache("task", heap).alloc(0_u64);
    let _full = exhaust(heap);
    let (before, mut text) = (heap.stats(), String::new());
    all_tables(heap, &mut text).unwrap();
    assert!(text.contains("] 1/512\n"), "{text}");
    assert_eq!(heap.stats(), before);
}

/// It would hang if the lock were held.
fn the_writer_may_change_the_heap<H: Subject>() {
    struct Busy<H: Subject>(&'static H, Vec<Block<'static, H>>, String);
    impl<H: Subject> Write for Busy<H> {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            assert!(interrupts_are_on());
            // Miri has time for a change at the end of each line.
            if !cfg!(miri) || text.contains('\n') {
                self.1.extend(Block::new(self.0, 1 + self.2.len() % 300));
                if RawCache::create(self.0, "passing", layout(8, 8)).is_err() {
                    RawCache::destroy(self.0, "passing").unwrap();
                }
            }
            self.2.write_str(text)
        }
    }

    let heap = H::with_memory(MIB);
    let _task = rig::cache("task", heap).alloc(0_u64);
    let mut writer = Busy(heap, Vec::new(), String::new());
    all_tables(heap, &mut writer).unwrap();
    let rows = parse(writer.2.split_once("Node 0").unwrap().0);
    assert_eq!(rows.iter().filter(|row| row.0 == "task").count(), 1);
    heap.validate();
}

#[test]
fn a_writers_error_ends_the_table() {
    struct Closed(usize);
    impl Write for Closed {
        fn write_str(&mut self, _: &str) -> fmt::Result {
            self.0 = self.0.checked_sub(1).expect("it wrote after the error");
            if self.0 == 0 { Err(fmt::Error) } else { Ok(()) }
        }
    }

    let heap = LockedHeap::with_memory(MIB);
    assert!(write!(Closed(40), "{}", heap.inspect().slabinfo()).is_err());
    assert!(!heap.is_locked());
}
