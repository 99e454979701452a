//! The frame traits of the `x86_64` crate, under that crate's own mapper.

use std::iter;
use std::ops::Range;

use x86_64::structures::paging::mapper::CleanUp;
use x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, Mapper, OffsetPageTable, Page, PageSize, PageTable,
    PageTableFlags, PhysFrame, Size1GiB, Size2MiB, Size4KiB, Translate,
};
use x86_64::{PhysAddr, VirtAddr};

use crate::{Kernel, MIB, Memory};

/// Runs `test` on a heap with these mebibytes of physical memory. It must end up empty.
fn with_memory(mebibytes: Range<usize>, test: impl FnOnce(&Kernel, VirtAddr)) {
    let (memory, heap) = (Memory::new(mebibytes.len() * MIB), Kernel::empty());
    let offset = memory.0.wrapping_sub(mebibytes.start * MIB);
    let usable = (mebibytes.start * MIB) as u64..(mebibytes.end * MIB) as u64;
    // SAFETY: the memory is unused.
    unsafe { heap.add_physical(offset, Some(usable), &[]) }.unwrap();
    test(&heap, VirtAddr::new_truncate(offset.expose_provenance() as u64));
    assert_eq!((heap.stats().live, heap.validate()), (0, Ok(())));
}

/// The addresses of all frames of one size, which are freed again.
fn all_frames<S: PageSize>(mut heap: &Kernel) -> Vec<usize> {
    let mut frames: Vec<PhysFrame<S>> = iter::from_fn(|| heap.allocate_frame()).collect();
    assert_eq!(heap.stats().live as u64, frames.len() as u64 * S::SIZE);
    // SAFETY: they are unused.
    frames.iter().for_each(|&frame| unsafe { heap.deallocate_frame(frame) });
    frames.sort();
    frames.iter().map(|frame| frame.start_address().as_u64() as usize).collect()
}

#[test]
fn each_size_of_frame_is_aligned_physically() {
    with_memory(1..5, |heap, _| {
        let small = all_frames::<Size4KiB>(heap);
        assert!(
            small.len() > 1010 && small.iter().copied().eq((MIB..).step_by(4096).take(small.len()))
        );
        assert_eq!(all_frames::<Size2MiB>(heap), [2 * MIB]);
        assert_eq!(all_frames::<Size1GiB>(heap), []);
    });
    if !cfg!(miri) {
        with_memory(1021..2058, |heap, _| assert_eq!(all_frames::<Size1GiB>(heap), [1024 * MIB]));
    }
}

#[test]
fn a_frame_that_was_not_handed_out_so_is_left_alone() {
    with_memory(1..8, |mut heap, _| {
        let huge: PhysFrame<Size2MiB> = heap.allocate_frame().unwrap();
        let start = huge.start_address();
        for address in [start, start + 4096, PhysAddr::new(0), PhysAddr::new(1 << 40)] {
            // SAFETY: none of these is a small frame of the heap's.
            unsafe { heap.deallocate_frame(PhysFrame::<Size4KiB>::containing_address(address)) };
        }
        assert_eq!(heap.stats().live, 2 * MIB);
        // SAFETY: it is unused.
        unsafe { heap.deallocate_frame(huge) };
    });
}

#[test]
#[cfg_attr(miri, ignore = "the mapper makes pointers from integers")]
fn a_mapper_takes_its_tables_from_the_heap_and_gives_them_back() {
    with_memory(1..8, |mut heap, offset| {
        let mut root = PageTable::new();
        let page = Page::<Size4KiB>::containing_address(VirtAddr::new(0x4444_4444_0000));
        let frame = heap.allocate_frame().unwrap();
        // SAFETY: the heap's frames are at the offset, and no processor uses these tables.
        unsafe {
            let mut mapper = OffsetPageTable::new(&mut root, offset);
            mapper.map_to(page, frame, PageTableFlags::PRESENT, &mut heap).unwrap().ignore();
            assert_eq!(mapper.translate_addr(page.start_address()), Some(frame.start_address()));
            assert_eq!(heap.stats().live, 4 * 4096);
            mapper.unmap(page).unwrap().1.ignore();
            heap.deallocate_frame(frame);
            mapper.clean_up(&mut heap);
        }
    });
}
