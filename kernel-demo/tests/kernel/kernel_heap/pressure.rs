//! Limits and shortage: arenas, the out-of-memory hook, and a page cache.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::alloc::Layout;
use core::hint::black_box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel_demo::heap::ram::{HEAP, Pc};
use kernel_demo::heap::{self, GLOBAL, Hoard};
use kernel_demo::lock::Lock;
use kernel_demo::smp;
use kernel_demo::workload::full_ram;
use kheap::{AllocError, Arena};

use super::sandbox::{KIB, MIB};

#[test_case]
fn arenas_nest_keep_their_limits_and_return_everything() {
    const BLOCK: Layout = Layout::new::<[u8; 100]>();
    let before = heap::used();
    let process = Arena::<Pc>::new(GLOBAL, 2 * MIB).unwrap();
    let driver = Arena::<Pc>::new(&process, 64 * KIB).unwrap();

    let served = AtomicUsize::new(0);
    smp::run_on_all(|_| {
        while driver.allocate(BLOCK).is_ok() {
            served.fetch_add(BLOCK.size(), Relaxed);
        }
    });
    assert!((56 * KIB..=64 * KIB).contains(&served.into_inner()));
    assert_eq!(driver.allocate(Layout::new::<[u8; 8 * KIB]>()), Err(AllocError::Limit));
    assert!(process.allocate(BLOCK).is_ok());
    driver.validate().unwrap();

    drop(driver);
    assert_eq!(process.stats().live, BLOCK.size());
    drop(process);
    assert_eq!(heap::used(), before);
}

#[test_case]
fn the_hook_drops_a_cache_and_the_request_is_served() {
    static DISK_CACHE: Lock<Option<Hoard>> = Lock::new(None);
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    fn hook(_: Layout) -> bool {
        // Each of these would hang if a lock were held.
        assert!(HEAP.stats().free < 4 * MIB);
        HEAP.flush_all();
        let had_cache = DISK_CACHE.with(Option::take).is_some();
        drop(black_box(Box::new([0_u8; 5000])));
        CALLS.fetch_add(1, Relaxed);
        had_cache
    }

    let hoard = Hoard::everything();
    DISK_CACHE.with(|cache| *cache = Some(hoard));
    HEAP.set_oom_hook(hook);
    let result = black_box(&mut Vec::<u8>::new()).try_reserve_exact(512 * KIB);
    HEAP.set_oom_hook(|_| false);
    assert_eq!((result, CALLS.load(Relaxed)), (Ok(()), 1));
}

#[test_case]
fn a_page_cache_fills_ram_and_gives_way_under_its_readers() {
    full_ram::run(32 * MIB);
}
