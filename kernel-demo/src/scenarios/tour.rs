//! The tour: one screenful of what the heap does. Every figure is read from the heap.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::hint::black_box;

use kernel_demo::{heap, println};

use super::units::Bytes;

pub fn play() {
    #[cfg(feature = "region")]
    println!("Box and Vec live on {}, in {}.", heap::NAME, Bytes(heap::region::SIZE));
    #[cfg(not(feature = "region"))]
    println!(
        "Box, Vec and page tables live on {}: {} of RAM, {} CPU{}.",
        heap::NAME,
        Bytes(heap::KHEAP.stats().total),
        kernel_demo::smp::count(),
        if kernel_demo::smp::count() == 1 { "" } else { "s" },
    );

    #[cfg(feature = "peer")]
    collections();
    #[cfg(not(feature = "peer"))]
    inside::play();
}

fn collections() {
    println!("\n1. Collections");
    let start = heap::used();
    let show = |what| println!("   {what:<28}{:>6} B more in use", heap::used() - start);
    let answer = black_box(Box::new(42_u64));
    show("a Box");
    let numbers: Vec<u64> = black_box((1..=1000).collect());
    show("and a Vec of 1000 numbers");
    let squares: BTreeMap<u64, u64> = numbers.iter().map(|&n| (n, n * n)).collect();
    show("and a BTreeMap of squares");
    assert_eq!(squares[&*answer], 1764);
    drop((answer, numbers, squares));
    show("all three dropped");
    assert_eq!(heap::used(), start);
}

/// The steps that look inside the heap, which only kheap allows.
#[cfg(not(feature = "peer"))]
mod inside {
    use alloc::format;
    use alloc::string::ToString;
    use alloc::vec::Vec;

    use kernel_demo::heap::{self, Hoard, KHEAP};
    use kernel_demo::objects::{EVENTS, INODES, Inode, TASKS, Task};
    use kernel_demo::{print, println};
    use kheap::PAGE_SIZE;

    use super::super::census;
    use super::Bytes;

    pub fn play() {
        for registered in [TASKS.register(), INODES.register(), EVENTS.register()] {
            registered.expect("the names differ");
        }
        heap::settle();
        let start = (heap::used(), KHEAP.stats());

        super::collections();
        buddy();
        slabs();
        out_of_memory();

        println!("\n5. The heap as it began");
        heap::settle();
        let end = (heap::used(), KHEAP.stats());
        for (when, (used, stats)) in [("at the start", start), ("now", end)] {
            let (free, largest) = (stats.free, stats.largest);
            println!("   {when:<13}{used} B in use, {free} B free, largest block {largest} B");
        }
        heap::validate();
        println!("   Every invariant holds.");
        assert_eq!(start.0, end.0, "the tour leaked");
    }

    fn buddy() {
        const ORDER: usize = 4;
        let size = |order: usize| Bytes(PAGE_SIZE << order);
        println!(
            "\n2. The buddy system halves a free block to serve {}, and joins it again",
            size(ORDER)
        );
        heap::settle();
        // Blocks that fit as they are show nothing, so they are used up first.
        let mut hoard = Hoard::default();
        let (before, split) = loop {
            let before = census();
            assert!(hoard.take(1 << ORDER), "no block was large enough to split");
            if census()[ORDER + 2] > before[ORDER + 2] {
                break (before, census());
            }
        };
        hoard.give_back();
        let merged = census();
        drop(hoard);

        let top = (0..before.len()).rfind(|&order| before[order] != split[order]).unwrap_or(ORDER);
        print!("   {:<14}", "free blocks of");
        (ORDER..=top).for_each(|order| print!("{:>9}", size(order).to_string()));
        for (when, blocks) in [("before", before), ("allocated", split), ("freed", merged)] {
            print!("\n   {when:<14}");
            blocks[ORDER..=top].iter().for_each(|count| print!("{count:>9}"));
        }
        println!();
        assert_eq!(before, merged, "the halves did not merge");
    }

    fn slabs() {
        println!(
            "\n3. Named caches fill slabs with objects of one kind, and give empty slabs back"
        );
        let make = || {
            let tasks = (0..100).map(|id| TASKS.alloc(Task::new(id)).expect("memory"));
            let inodes = (0..40).map(|id| INODES.alloc(Inode::new(id)).expect("memory"));
            let objects: (Vec<_>, Vec<_>) = (tasks.collect(), inodes.collect());
            #[cfg(not(feature = "region"))]
            interrupts();
            (objects, slabinfo())
        };
        #[cfg(not(feature = "region"))]
        let (objects, table) = kernel_demo::workload::with_timers(make);
        #[cfg(feature = "region")]
        let (objects, table) = make();
        table.iter().for_each(|row| println!("{row}"));

        let slabs = || {
            heap::settle();
            KHEAP.inspect().caches().filter(|cache| cache.is_named).map(|cache| cache.slabs).sum()
        };
        drop(objects);
        let left: usize = slabs();
        println!("   With their objects dropped, the named caches hold {left} slabs.");
        assert_eq!(left, 0);
    }

    /// Waits until every CPU's timer handler has allocated a few times.
    #[cfg(not(feature = "region"))]
    fn interrupts() {
        use kernel_demo::{smp, workload::Count};

        while (0..smp::count()).any(|cpu| Count::InHandler.on(cpu) < 10) {
            x86_64::instructions::hlt();
        }
        println!("   Timer handlers allocate too, on every CPU. The caches in use:");
    }

    /// The table's head, and the rows of the caches that are in use.
    fn slabinfo() -> Vec<alloc::string::String> {
        let table = format!("{}", KHEAP.inspect().slabinfo());
        let rows = table.lines().filter(|row| row.split_whitespace().nth(1) != Some("0"));
        rows.map(Into::into).collect()
    }

    fn out_of_memory() {
        const WANTED: usize = 1 << 20;
        println!("\n4. Running out of memory is an error, not a crash");
        let mut buffer = Vec::<u8>::new();

        let hoard = Hoard::everything();
        let refused = buffer.try_reserve_exact(WANTED).is_err();
        let stats = KHEAP.stats();
        let why = stats.last_refusal.filter(|_| refused).expect("the request is refused").reason;
        println!(
            "   With {} free, a Vec of {} is refused: {why}.",
            Bytes(stats.free),
            Bytes(WANTED)
        );

        drop(hoard);
        let free = KHEAP.stats().free;
        buffer.try_reserve_exact(WANTED).expect("the request is served");
        println!("   With {} free again, it is served.", Bytes(free));
        core::hint::black_box(buffer);
    }
}
