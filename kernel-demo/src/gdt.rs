//! The global descriptor table. In 64-bit mode it has one job left: to name a spare stack, so
//! that a stack overflow ends in a readable double fault instead of a reset.

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, DS, ES, SS, Segment};
use x86_64::instructions::tables::load_tss;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable, SegmentSelector};
use x86_64::structures::tss::TaskStateSegment;

/// Which of a CPU's spare stacks the double-fault handler runs on.
pub const DOUBLE_FAULT_STACK: u16 = 0;
/// Enough to format a panic.
pub const SPARE_STACK_SIZE: usize = 32 * 1024;

/// The tables of one CPU. No two CPUs can share them, since loading marks them busy.
#[derive(Default)]
pub struct Tables {
    tss: Once<TaskStateSegment>,
    gdt: Once<GlobalDescriptorTable>,
}

impl Tables {
    /// Tables that are not loaded yet.
    pub const fn new() -> Self {
        Self { tss: Once::new(), gdt: Once::new() }
    }

    /// Loads the tables on this CPU. Panics if they have been loaded before.
    ///
    /// # Safety
    ///
    /// The [`SPARE_STACK_SIZE`] bytes below `spare_stack_top` must be this CPU's alone, for good.
    pub unsafe fn load(&'static self, spare_stack_top: VirtAddr) {
        assert!(!self.tss.is_completed(), "each CPU needs descriptor tables of its own");
        let mut tss = TaskStateSegment::new();
        tss.interrupt_stack_table[usize::from(DOUBLE_FAULT_STACK)] = spare_stack_top;

        let mut gdt = GlobalDescriptorTable::new();
        let code = gdt.append(Descriptor::kernel_code_segment());
        let task = gdt.append(Descriptor::tss_segment(self.tss.call_once(|| tss)));
        self.gdt.call_once(|| gdt).load();

        // SAFETY: both selectors come from the table just loaded, and 64-bit kernel code needs no
        // data segment.
        unsafe {
            CS::set_reg(code);
            SS::set_reg(SegmentSelector::NULL);
            DS::set_reg(SegmentSelector::NULL);
            ES::set_reg(SegmentSelector::NULL);
            load_tss(task);
        }
    }
}

/// Loads the tables of the first CPU.
pub fn init() {
    static TABLES: Tables = Tables::new();
    static mut SPARE_STACK: [u8; SPARE_STACK_SIZE] = [0; SPARE_STACK_SIZE];

    let top = VirtAddr::from_ptr(&raw mut SPARE_STACK) + SPARE_STACK_SIZE as u64;
    // SAFETY: nothing else names this stack, and `load` refuses a second call.
    unsafe { TABLES.load(top) };
}
