//! What a checked heap says about an address.

use std::rc::Rc;

use kheap::LockedHeap;
use kheap::checked::Checked;
use kheap_model::machine::{Watched, nmi_under_lock};
use kheap_model::{MIB, Memory};

use crate::rig::{Held, Host, at, only_report};

type Heap = Checked<LockedHeap, Host, Watched>;

/// The heap comes first, so that it is dropped first.
fn heap() -> (Heap, Memory) {
    let memory = Memory::new(MIB);
    // SAFETY: the memory outlives the heap.
    (Checked::new(unsafe { LockedHeap::new(memory.at(0), MIB) }), memory)
}

#[test]
fn a_block_has_its_offset_and_its_call_sites() {
    let (heap, _) = &heap();
    at(0xa);
    let held = Held::new(heap, 24);
    let start = held.ptr.addr();
    let block = format!("block of 24 bytes at {start:#x}, aligned to 8");
    let block = format!("{block}\n  allocated at\n    0xa\n    0xca11");
    for (offset, words) in [
        (-1, "1 byte before"),
        (0, "the start of"),
        (23, "23 bytes into"),
        (24, "the first byte after"),
        (30, "6 bytes after"),
    ] {
        let address = start.wrapping_add_signed(offset);
        let expected = format!("{address:#x} is {words} a live {block}");
        assert_eq!(heap.describe(address).to_string(), expected);
    }

    at(0xf);
    held.free(heap);
    let freed = format!("the start of a freed {block}\n  freed at\n    0xf\n    0xca11");
    assert_eq!(heap.describe(start).to_string(), format!("{start:#x} is {freed}"));
    heap.flush_quarantine();
    let inner = heap.inner().describe(start);
    assert_eq!(heap.describe(start).to_string(), format!("{inner}\n  earlier, it was {freed}"));
}

#[test]
fn every_byte_that_the_inner_heap_has_lent_is_a_block_or_a_table() {
    let (heap, memory) = &heap();
    at(0xa);
    let held = Held::new(heap, 1000);
    let texts = memory.addresses(0..MIB / 16).step_by(if cfg!(miri) { 2000 } else { 40 });
    let texts: Vec<_> = texts.map(|address| heap.describe(address).to_string()).collect();
    assert!(texts.iter().all(|text| !text.contains("bounds")));
    assert!(texts.iter().any(|text| text.contains("the heap's own records")));
    assert_eq!(heap.describe(0x10).to_string(), "0x10 is not the heap's");
    held.free(heap);
}

#[test]
fn a_held_lock_is_all_that_it_reports() {
    let heap = Rc::new(heap());
    let inside = heap.clone();
    nmi_under_lock(move || assert!(inside.0.describe(1).is_locked()));
    let _ = heap.0.mark();
    assert_eq!(Rc::strong_count(&heap), 1, "the handler ran");
    assert!(!heap.0.describe(1).is_locked());
    let _guard = heap.0.inner().lock();
    assert!(heap.0.describe(1).is_locked());
}

#[test]
fn a_report_shows_its_addresses_in_hex() {
    let (heap, _) = &heap();
    let held = Held::new(heap, 24);
    let (start, end) = (held.ptr.addr(), held.flip(24, 1));
    held.free(heap);
    let text = format!("{:?}", only_report());
    let has = |address: usize| text.contains(&format!("address: {address:#x},"));
    assert!(has(start) && has(end), "{text}");
}
