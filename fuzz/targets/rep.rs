//! The reader of traces: any bytes give a one-line error, or a trace that can be replayed blindly.
#![no_main]

use kheap_rep::{Call, MAX_BLOCK_BYTES, Trace};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match Trace::read(bytes) {
    Ok(trace) => replay(&trace),
    Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
});

fn replay(trace: &Trace) {
    // The size in each slot, or 0.
    let mut slots = vec![0; trace.ids()];
    let (mut live, mut peak) = (0, 0);
    for &call in trace.calls().iter().chain(trace.leftovers()) {
        let (id, old, new) = match call {
            Call::Alloc { id, size } => (id, None, Some(size)),
            Call::Realloc { id, old_size, size } => (id, Some(old_size), Some(size)),
            Call::Free { id, size } => (id, Some(size), None),
        };
        assert!(old.iter().chain(&new).all(|size| (1..=MAX_BLOCK_BYTES).contains(size)));
        let [old, new] = [old, new].map(|size| size.unwrap_or(0));
        assert_eq!(std::mem::replace(&mut slots[id], new), old, "{call:?}");
        live = live + new as u64 - old as u64;
        peak = peak.max(live);
    }
    assert!(!trace.calls().is_empty());
    assert_eq!((live, peak), (0, trace.peak_bytes()));
}
