//! The out-of-memory hook.

use std::alloc::Layout;
use std::cell::RefCell;
use std::ptr::NonNull;
use std::rc::Rc;

use kheap::{AllocError, PAGE_SIZE};
use kheap_model::machine::{self, on_cpu};
use kheap_model::{KIB, layout};

use crate::rig::Kernel;

type Hook = Rc<dyn Fn(Layout) -> bool>;

thread_local! {
    static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) };
    static SEEN: RefCell<Vec<Layout>> = const { RefCell::new(Vec::new()) };
}

/// A heap of 64 KiB with this hook.
fn with_hook(hook: impl Fn(&Kernel, Layout) -> bool + 'static) -> Rc<Kernel> {
    let kernel = Rc::new(Kernel::new(64 * KIB));
    let own = Rc::clone(&kernel);
    HOOK.set(Some(Rc::new(move |layout| hook(&own, layout))));
    kernel.set_oom_hook(|layout| {
        SEEN.with_borrow_mut(|seen| seen.push(layout));
        HOOK.with_borrow(Clone::clone).is_some_and(|hook| hook(layout))
    });
    kernel
}

#[test]
fn the_hook_frees_memory_and_the_request_is_tried_again() {
    let (cached, wanted) = (layout(10 * KIB, 8), layout(40 * KIB, 8));
    for request in 0..3 {
        let cache = Rc::new(RefCell::new(Vec::<NonNull<u8>>::new()));
        let own = Rc::clone(&cache);
        let kernel = with_hook(move |heap, _| {
            // SAFETY: the block is live, and forgotten here.
            own.borrow_mut().pop().map(|block| unsafe { heap.deallocate(block, cached) }).is_some()
        });
        let first = kernel.allocate(cached).unwrap();
        cache.replace((0..5).map(|_| kernel.allocate(cached).unwrap()).collect());
        let served = match request {
            0 => kernel.allocate(wanted),
            1 => kernel.alloc_pages(10, PAGE_SIZE),
            // SAFETY: the block is live.
            _ => unsafe { kernel.reallocate(first, cached, wanted.size()) },
        };
        let seen = SEEN.take();
        assert!(served.is_ok() && kernel.stats().refusals == 0);
        assert!(seen.len() >= 3 && seen.iter().all(|layout| layout.size() == wanted.size()));
    }
}

#[test]
fn the_hook_runs_with_no_lock_held_and_may_use_the_heap() {
    let findings = Rc::new(RefCell::new(Vec::new()));
    let own = Rc::clone(&findings);
    let kernel = with_hook(move |heap, wanted| {
        own.borrow_mut().extend([
            !machine::holds_lock() && machine::interrupts_are_on(),
            heap.stats().total == 64 * KIB,
            heap.allocate(layout(100, 8)).is_ok(),
            heap.allocate(wanted).is_err(),
        ]);
        false
    });
    for cpu in [0, 0, usize::MAX, usize::MAX] {
        let refused = on_cpu(cpu, || kernel.allocate(layout(100 * KIB, 8)));
        assert_eq!((refused, findings.take()), (Err(AllocError::OutOfMemory), vec![true; 4]));
        assert_eq!(SEEN.take().len(), 1, "the hook does not call itself");
    }
}

#[test]
fn a_hook_that_frees_nothing_is_not_called_for_ever() {
    let kernel = with_hook(|_, _| true);
    assert_eq!(kernel.allocate(layout(100 * KIB, 8)), Err(AllocError::OutOfMemory));
    assert_eq!((SEEN.take().len(), kernel.stats().refusals), (16, 1));
}

#[test]
fn the_hook_is_the_last_resort() {
    let kernel = with_hook(|_, _| false);
    let mut driver = kernel.driver();
    for _ in 0..3 {
        (0..50).for_each(|_| _ = driver.take(1000, 8));
        driver.free_all();
        driver.take(60 * KIB, 8);
        driver.free_all();
    }
    assert!(kernel.try_allocate(layout(100 * KIB, 8)).is_err());
    assert_eq!(SEEN.take(), []);
}
