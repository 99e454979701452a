//! Physical frames beside the heap's blocks.

use kheap::{AllocError, Frames, FreeError, PAGE_SIZE};
use kheap_model::machine::on_cpu;
use kheap_model::{KIB, MIB, Memory, scaled};

use crate::rig::Kernel;

const RAM: usize = scaled(8 * MIB, 256 * KIB);

fn kernel() -> Kernel {
    Kernel::with_ram(MIB as u64..(MIB + RAM) as u64)
}

#[test]
fn frames_and_blocks_draw_on_one_pool() {
    let kernel = kernel();
    let all = kernel.free_pages_left();
    for size in [scaled(64, 2000), 1000, 10_000] {
        let mut driver = kernel.driver();
        driver.fill(size, 8);
        assert!(driver.shadow.bytes() > RAM / 100 * 95);
        on_cpu(1, || driver.free_all());
        let frames = kernel.take_all(Frames::new(1));
        assert_eq!(frames.len(), all);
        on_cpu(2, || kernel.give_all(frames));
    }
}

#[test]
fn frames_are_neither_touched_nor_paid_for_from_the_heap() {
    let kernel = kernel();
    let (fresh, pages) = (kernel.stats(), kernel.free_pages_left());
    kernel.memory.forbid(MIB..MIB + pages * PAGE_SIZE);
    let frames = kernel.take_all(Frames::new(1));
    assert_eq!((frames.len(), kernel.stats().metadata), (pages, fresh.metadata));
    kernel.give_all(frames);
    assert_eq!(kernel.stats().metadata, fresh.metadata);
}

#[test]
fn only_physical_memory_gives_frames_and_blocks_spare_it() {
    let (kernel, plain) = (kernel(), Memory::new(RAM));
    // SAFETY: the memory outlives the use of the heap.
    unsafe { kernel.add_region(plain.at(0), RAM) }.unwrap();
    let block = kernel.allocate(kheap_model::layout(50_000, 8)).unwrap();
    assert!(plain.addresses(0..RAM).contains(&block.addr().get()));
    let frames = kernel.take_all(Frames::new(1));
    assert!(frames.iter().all(|&frame| (MIB..MIB + RAM).contains(&(frame as usize))));
    // This leaves pages with no physical address in the CPU's cache.
    assert!(kernel.alloc_pages(1, 1).is_ok());
    assert_eq!(kernel.alloc_frames(Frames::new(1)), Err(AllocError::OutOfMemory));
}

#[test]
fn zeroed_frames_are_zero_after_use() {
    let kernel = kernel();
    for count in [1, 1, 3, 3] {
        let frame = kernel.alloc_frames(Frames::new(count).zeroed()).unwrap();
        let start = kernel.frame_pointer(frame).unwrap().as_ptr();
        // SAFETY: the frames are live.
        unsafe {
            let bytes = std::slice::from_raw_parts_mut(start, count * PAGE_SIZE);
            assert!(*bytes == *vec![0; bytes.len()]);
            bytes.fill(0xff);
            kernel.free_frames(frame, count).unwrap();
        }
    }
}

#[test]
fn a_limit_holds_to_the_byte() {
    let kernel = kernel();
    let limit = (MIB + 5 * PAGE_SIZE) as u64;
    assert_eq!(kernel.alloc_frames(Frames::new(5).below(limit - 1)), Err(AllocError::Limit));
    assert_eq!(kernel.alloc_frames(Frames::new(5).below(limit)), Ok(MIB as u64));
    for limit in [0, 1, MIB as u64, limit] {
        assert!(kernel.alloc_frames(Frames::new(1).below(limit)).is_err());
    }
}

#[test]
fn a_wrong_free_is_an_error_that_names_the_frame_on_any_cpu() {
    let kernel = kernel();
    let all = kernel.free_pages_left();
    let mut driver = kernel.driver();
    let block = driver.take(2 * PAGE_SIZE, PAGE_SIZE).addr().get() - kernel.memory.at(0).addr();
    let [freed, live] = [1, 2].map(|count| kernel.alloc_frames(Frames::new(count)).unwrap());
    kernel.give_all([freed]);
    let metadata = (MIB + RAM - PAGE_SIZE) as u64;
    for cpu in [0, 1, usize::MAX] {
        // SAFETY: none of these names a live run with its count.
        let free = |frame, count| on_cpu(cpu, || unsafe { kernel.free_frames(frame, count) });
        for frame in
            [freed, live + 1, live + 4096, block as u64, metadata, 0, 1 << 40, u64::MAX - 4095]
        {
            let error = free(frame, 1).unwrap_err();
            assert!(matches!(error, FreeError::NotAllocated { address, .. } if address == frame));
            assert!(error.to_string().contains(&format!("{frame:#x}")));
        }
        for count in [0, 1, 3, 4] {
            let error = free(live, count).unwrap_err();
            assert!(
                matches!(error, FreeError::WrongCount { address, actual: 2, .. } if address == live)
            );
        }
    }
    // SAFETY: the run is live and unused.
    unsafe { kernel.free_frames(live, 2) }.unwrap();
    driver.finish();
    assert_eq!(kernel.free_pages_left(), all);
}

#[test]
fn a_request_that_makes_no_sense_is_invalid() {
    let kernel = kernel();
    for frames in [
        Frames::new(0),
        Frames::new(usize::MAX),
        Frames::new(1).aligned(0),
        Frames::new(1).aligned(5000),
    ] {
        assert_eq!(kernel.alloc_frames(frames.zeroed()), Err(AllocError::Invalid));
    }
}
