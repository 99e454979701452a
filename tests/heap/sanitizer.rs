//! AddressSanitizer sees misuse of the heap's blocks. Each fault runs in a process of its own.

use std::env;
use std::process::Command;

use kheap::Heap;
use kheap_model::{MIB, Memory, Subject, layout};

use crate::rig::Kernel;

const FAULT: &str = "KHEAP_FAULT";
const FAULTS: [&str; 5] = ["cached", "merged", "overflow", "shrunk", "pages"];

/// Reads a byte that is not the program's.
fn commit(fault: &str, heap: &mut dyn Subject) {
    let size = layout(if fault == "merged" { 100_000 } else { 100 }, 8);
    let [other, block] = [(); 2].map(|()| heap.allocate(size).unwrap());
    // SAFETY: the read is in the heap's memory. That it is not a live block's is the point.
    unsafe {
        heap.deallocate(other, size);
        let stray = match fault {
            "overflow" => block.add(100),
            "shrunk" => heap.reallocate(block, size, 40).unwrap().add(60),
            "pages" => {
                let run = heap.alloc_pages(1, 1).unwrap();
                heap.free_pages(run, 1).unwrap();
                run
            }
            _ => {
                heap.deallocate(block, size);
                block
            }
        };
        eprintln!("reading now");
        stray.read_volatile();
    }
}

#[test]
fn a_stray_read_is_reported() {
    if let Ok(case) = env::var(FAULT) {
        let memory = Memory::new(16 * MIB);
        return match case.split_once(' ').unwrap() {
            // SAFETY: the memory outlives the heap.
            ("Heap", fault) => commit(fault, &mut unsafe { Heap::new(memory.at(0), 16 * MIB) }),
            (_, fault) => commit(fault, &mut &*Kernel::<true>::new(16 * MIB)),
        };
    }
    for case in
        FAULTS.iter().flat_map(|fault| [format!("Heap {fault}"), format!("KernelHeap {fault}")])
    {
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--exact", "sanitizer::a_stray_read_is_reported", "--nocapture"]);
        let report = String::from_utf8(child.env(FAULT, &case).output().unwrap().stderr).unwrap();
        let after = report.split_once("reading now").map_or("", |(_, after)| after);
        assert!(after.contains("use-after-poison"), "{case}: {report}");
    }
}
