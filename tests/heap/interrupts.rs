//! Interrupt handlers and NMIs. The simulated lock panics where a kernel could deadlock.

use std::cell::RefCell;
use std::rc::Rc;

use kheap::{AllocError, Platform};
use kheap_model::machine::{self, Sim, SimHeap};
use kheap_model::{Dice, KIB, MIB, Source, for_seeds, layout, scaled};

use crate::rig::{self, Kernel};

/// Drives `heap` from the main loop, and from a handler at any point where interrupts come on.
fn race(heap: &SimHeap, region: std::ops::Range<usize>, dice: &mut Dice<'_>, also: impl Fn()) {
    // SAFETY: the handler is dropped before this function returns.
    let heap: &'static SimHeap = unsafe { &*std::ptr::from_ref(heap) };
    let [mut main, timer] = [(); 2].map(|()| {
        let mut driver = rig::driver(heap, [region.clone()]);
        (driver.rules.is_shared, driver.rules.largest) = (true, 100 * KIB);
        driver
    });
    let timer = Rc::new(RefCell::new(timer));
    let (own, mut ticks) = (Rc::clone(&timer), Dice::seeded(dice.below(usize::MAX) as u64, 0));
    let handler = move || {
        if ticks.one_in(8) {
            own.borrow_mut().step(&mut ticks);
            assert!(!machine::interrupts_are_on());
        }
    };
    machine::with_handler(handler, || {
        while dice.next_step() {
            main.step(dice);
            if dice.one_in(64) {
                also();
            }
        }
    });
    assert!(timer.borrow().calls > 0);
    timer.borrow_mut().free_all();
    main.finish();
}

#[test]
fn a_handler_and_the_main_loop_both_allocate() {
    for_seeds(scaled(4, 1), scaled(1000, 30), |dice| {
        let kernel: Kernel = Kernel::new(2 * MIB);
        race(&kernel, kernel.memory.addresses(0..2 * MIB), dice, || kernel.flush_all());
    });
}

#[test]
fn a_handler_may_allocate_in_the_middle_of_growth_and_trimming() {
    for_seeds(scaled(8, 1), scaled(500, 30), |dice| {
        let (source, heap) = (Source::new(scaled(32 * MIB, 4 * MIB)), SimHeap::empty());
        // SAFETY: the source outlives the heap.
        unsafe { heap.grow_from(source.growth().limit(4 * MIB).map_alone_from(32 * KIB)) }.unwrap();
        race(&heap, source.window(), dice, || {
            source.fail(0b1001_1000);
            heap.trim();
        });
        heap.trim();
        source.check();
        assert_eq!(source.mapped(), heap.stats().metadata);
    });
}

#[test]
fn the_earlier_interrupt_state_is_restored() {
    let kernel: Kernel = Kernel::new(256 * KIB);
    let mut driver = kernel.driver();
    let mut work = |expected| {
        let mut dice = Dice::seeded(1, scaled(500, 20));
        while dice.next_step() {
            driver.step(&mut dice);
            assert_eq!(machine::interrupts_are_on(), expected);
        }
    };
    Sim::<true>::without_interrupts(|| work(false));
    work(true);
    driver.finish();
}

#[test]
fn an_nmi_is_refused_where_it_would_have_to_wait() {
    let kernel = Rc::new(Kernel::<true>::new(MIB));
    let small = layout(64, 8);
    let block = kernel.try_allocate(small).unwrap();
    let (heap, results) = (Rc::clone(&kernel), Rc::new(RefCell::new(None)));
    let seen = Rc::clone(&results);
    machine::nmi_under_lock(move || {
        // SAFETY: the block is live, and stays so.
        seen.replace(Some((heap.try_allocate(small), unsafe {
            heap.try_deallocate(block, small)
        })));
    });
    assert_eq!(kernel.stats().live, 64);
    assert_eq!(results.take(), Some((Err(AllocError::Busy), Err(AllocError::Busy))));
    // SAFETY: the block is live.
    assert_eq!(unsafe { kernel.try_deallocate(block, small) }, Ok(()));
    assert_eq!(kernel.try_allocate(layout(MIB, 8)), Err(AllocError::OutOfMemory));
    assert_eq!((kernel.stats().live, kernel.validate()), (0, Ok(())));
}

#[test]
fn blocks_pass_between_the_calls_that_wait_and_those_that_do_not() {
    let kernel: Kernel = Kernel::new(MIB);
    for size in [1, 100, 5000, 100_000].map(|size| layout(size, 8)) {
        // SAFETY: each block is live.
        unsafe {
            kernel.deallocate(kernel.try_allocate(size).unwrap(), size);
            kernel.try_deallocate(kernel.allocate(size).unwrap(), size).unwrap();
        }
    }
    kernel.driver().finish();
}
