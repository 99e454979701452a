//! The trampoline, which takes a new CPU from 16-bit real mode into Rust.
//!
//! It asks the heap for two special frames. Real mode reaches only the first MiB, so the code must
//! be there. And it loads `CR3` with 32 bits, so its page table must be below 4 GiB.
//!
//! ```text
//! frame + 0       the code, mapped at its physical address so that it survives turning paging on
//! frame + 0x800   Handover
//! ```

use core::arch::global_asm;
use core::mem::offset_of;
use core::time::Duration;

use kheap::Frames;
use x86_64::registers::control::{Cr0, Cr3, Cr4Flags};
use x86_64::registers::model_specific::EferFlags;
use x86_64::structures::gdt::DescriptorFlags;
use x86_64::structures::paging::mapper::CleanUp;
use x86_64::structures::paging::page::PageRangeInclusive;
use x86_64::structures::paging::{
    FrameDeallocator, Mapper, OffsetPageTable, Page, PageTable, PageTableFlags, PhysFrame,
};
use x86_64::{PhysAddr, VirtAddr};

use crate::heap::ram::HEAP;
use crate::{apic, clock, paging};

const HANDOVER: usize = 0x800;

/// What the code needs to know.
#[repr(C, packed)]
struct Handover {
    gdt: [u64; 2],
    /// The operand of `lgdt`.
    gdt_limit: u16,
    gdt_base: u32,
    /// The operand of the far jump.
    long_mode: u32,
    code_selector: u16,
    cr0: u32,
    cr3: u32,
    stack_top: u64,
    entry: unsafe extern "C" fn() -> !,
}

global_asm!(
    ".pushsection .rodata.trampoline, \"a\"",
    ".global TRAMPOLINE_START, TRAMPOLINE_LONG_MODE, TRAMPOLINE_END",
    ".code16",
    "TRAMPOLINE_START:",
    "    cli",
    "    lgdtl %cs:{gdt}",
    "    movl ${cr4}, %eax",
    "    movl %eax, %cr4",
    "    movl %cs:{cr3}, %eax",
    "    movl %eax, %cr3",
    "    movl $0xc0000080, %ecx", // EFER
    "    movl ${efer}, %eax",
    "    xorl %edx, %edx",
    "    wrmsr",
    // Protection and paging come on together, which skips 32-bit mode.
    "    movl %cs:{cr0}, %eax",
    "    movl %eax, %cr0",
    "    ljmpl *%cs:{long_mode}",
    ".code64",
    "TRAMPOLINE_LONG_MODE:",
    "    leaq 0(%rip), %rbx",
    "    andq $-4096, %rbx",
    "    movq {stack_top}(%rbx), %rsp",
    // Backtraces end here.
    "    xorl %ebp, %ebp",
    "    callq *{entry}(%rbx)",
    "TRAMPOLINE_END:",
    ".popsection",
    cr4 = const Cr4Flags::PHYSICAL_ADDRESS_EXTENSION.bits(),
    efer = const EferFlags::LONG_MODE_ENABLE.bits() | EferFlags::NO_EXECUTE_ENABLE.bits(),
    gdt = const HANDOVER + offset_of!(Handover, gdt_limit),
    cr0 = const HANDOVER + offset_of!(Handover, cr0),
    cr3 = const HANDOVER + offset_of!(Handover, cr3),
    long_mode = const HANDOVER + offset_of!(Handover, long_mode),
    stack_top = const HANDOVER + offset_of!(Handover, stack_top),
    entry = const HANDOVER + offset_of!(Handover, entry),
    options(att_syntax),
);

unsafe extern "C" {
    static TRAMPOLINE_START: u8;
    static TRAMPOLINE_LONG_MODE: u8;
    static TRAMPOLINE_END: u8;
}

/// The code in its frame, and page tables for it. Dropping it gives all their frames back.
pub struct Trampoline {
    code: PhysFrame,
    root: PhysFrame,
}

impl Trampoline {
    pub fn new() -> Self {
        let [code, root] = [1 << 20, 4 << 30].map(|limit| {
            let address = HEAP.alloc_frames(Frames::new(1).below(limit).zeroed());
            PhysFrame::containing_address(PhysAddr::new(address.expect("a low frame")))
        });
        let mut this = Self { code, root };
        let flags = PageTableFlags::PRESENT | PageTableFlags::WRITABLE;
        // SAFETY: the frame is new, and larger than the code. No CPU uses these tables yet.
        unsafe {
            let len = offset_in_code(&raw const TRAMPOLINE_END);
            pointer::<u8>(code).copy_from_nonoverlapping(&raw const TRAMPOLINE_START, len);
            this.tables().identity_map(code, flags, &mut { HEAP }).expect("page tables").ignore();
        }
        this
    }

    /// Sends a CPU to `entry`, and waits until it `has_arrived`.
    ///
    /// # Safety
    ///
    /// The CPU must not be running, and the stack must be its alone. `has_arrived` may say so only
    /// once the CPU has page tables and descriptor tables other than the trampoline's.
    pub unsafe fn start(
        &mut self,
        apic_id: u8,
        stack_top: VirtAddr,
        entry: unsafe extern "C" fn() -> !,
        has_arrived: impl Fn() -> bool,
    ) {
        let base = self.code.start_address().as_u64() as usize;
        let handover = Handover {
            gdt: [0, DescriptorFlags::KERNEL_CODE64.bits()],
            gdt_limit: 15,
            gdt_base: (base + HANDOVER + offset_of!(Handover, gdt)) as u32,
            long_mode: (base + offset_in_code(&raw const TRAMPOLINE_LONG_MODE)) as u32,
            code_selector: 8,
            cr0: Cr0::read_raw() as u32,
            cr3: self.root.start_address().as_u64() as u32,
            stack_top: stack_top.as_u64(),
            entry,
        };
        // SAFETY: both frames are this trampoline's, and no CPU is on it. The upper half of the
        // kernel's top table, which has its code and stacks, is only read.
        unsafe {
            pointer::<Handover>(self.code).byte_add(HANDOVER).write_volatile(handover);
            let (kernel, own) = (pointer::<u64>(Cr3::read().0), pointer::<u64>(self.root));
            own.add(256).copy_from_nonoverlapping(kernel.add(256), 256);
            apic::send_init(apic_id);
        }
        let deadline = clock::now() + Duration::from_secs(20);
        loop {
            clock::wait(Duration::from_millis(10));
            if has_arrived() {
                return;
            }
            assert!(clock::now() < deadline, "the CPU with APIC id {apic_id} does not start");
            // SAFETY: the frame holds the trampoline.
            unsafe { apic::send_startup(apic_id, self.code) };
        }
    }

    fn tables(&mut self) -> OffsetPageTable<'_> {
        let offset = paging::virtual_address(PhysAddr::zero());
        // SAFETY: the frame is this trampoline's top table, and all frames are mapped at `offset`.
        unsafe { OffsetPageTable::new(&mut *pointer::<PageTable>(self.root), offset) }
    }
}

impl Drop for Trampoline {
    fn drop(&mut self) {
        let page: Page =
            Page::containing_address(VirtAddr::new(self.code.start_address().as_u64()));
        self.tables().unmap(page).expect("`new` mapped it").1.ignore();
        // SAFETY: every CPU has left, and the tables that lead to this page are not shared.
        unsafe {
            let range = PageRangeInclusive { start: page, end: page };
            self.tables().clean_up_addr_range(range, &mut { HEAP });
            { HEAP }.deallocate_frame(self.code);
            { HEAP }.deallocate_frame(self.root);
        }
    }
}

fn pointer<T>(frame: PhysFrame) -> *mut T {
    paging::virtual_address(frame.start_address()).as_mut_ptr()
}

fn offset_in_code(label: *const u8) -> usize {
    label.addr() - (&raw const TRAMPOLINE_START).addr()
}
