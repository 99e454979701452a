//! The interrupt descriptor table. A CPU exception that no module expects becomes a panic that says
//! where it struck, and each interrupt goes to the module of its device.

use core::arch::naked_asm;

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::interrupts;
use x86_64::registers::control::Cr2;
use x86_64::registers::rflags::RFlags;
use x86_64::structures::idt::{InterruptDescriptorTable, InterruptStackFrame, PageFaultErrorCode};

use crate::heap::ram::HEAP;
use crate::{address_space, apic, gdt, page_cache, smp, thread, timer};

/// The vector of each CPU's timer.
pub const TIMER: u8 = 0x20;
/// The vector by which one CPU calls or wakes another.
pub const CALL: u8 = 0xf0;
/// The vector of an interrupt that was withdrawn on its way.
pub const SPURIOUS: u8 = 0xff;

static NMI_HANDLER: Once<fn()> = Once::new();

/// Loads the table on this CPU. All CPUs share it.
pub fn init() {
    static IDT: Once<InterruptDescriptorTable> = Once::new();
    IDT.call_once(table).load();
}

fn table() -> InterruptDescriptorTable {
    let mut idt = InterruptDescriptorTable::new();
    idt.divide_error.set_handler_fn(divide_error);
    idt.invalid_opcode.set_handler_fn(invalid_opcode);
    idt.general_protection_fault.set_handler_fn(general_protection_fault);
    idt.page_fault.set_handler_fn(page_fault);
    // An exception that has no handler of its own arrives here too.
    let entry = idt.double_fault.set_handler_fn(double_fault);
    // SAFETY: `gdt` gives each CPU a stack at this index, and no other handler uses it.
    unsafe { entry.set_stack_index(gdt::DOUBLE_FAULT_STACK) };

    idt.non_maskable_interrupt.set_handler_fn(nmi);
    idt[TIMER].set_handler_fn(timer);
    idt[CALL].set_handler_fn(call);
    idt[SPURIOUS].set_handler_fn(spurious);
    idt
}

/// Names the function that handles NMIs. Only the first call counts.
///
/// An NMI can strike while its CPU is inside the heap, so it may use only the heap's `try_` calls.
pub fn set_nmi_handler(handler: fn()) {
    NMI_HANDLER.call_once(|| handler);
}

/// Whether this CPU can read `address` now. It really tries, so a stale TLB entry counts.
///
/// # Safety
///
/// No device may be mapped there.
pub unsafe fn can_read(address: VirtAddr) -> bool {
    // SAFETY: the read has no effect, and `page_fault` recovers if it fails.
    unsafe { probe(address.as_u64()) }
}

/// If its first instruction faults, `page_fault` goes on at [`probe_failed`].
#[unsafe(naked)]
unsafe extern "C" fn probe(address: u64) -> bool {
    naked_asm!("mov al, [rdi]", "mov eax, 1", "ret")
}

extern "C" fn probe_failed() -> bool {
    false
}

extern "x86-interrupt" fn timer(_: InterruptStackFrame) {
    timer::tick();
    apic::end_of_interrupt();
}

extern "x86-interrupt" fn call(_: InterruptStackFrame) {
    smp::answer_calls();
    apic::end_of_interrupt();
}

extern "x86-interrupt" fn spurious(_: InterruptStackFrame) {}

extern "x86-interrupt" fn nmi(_: InterruptStackFrame) {
    NMI_HANDLER.get().expect("an NMI arrived, and nothing handles it")();
}

extern "x86-interrupt" fn divide_error(frame: InterruptStackFrame) {
    panic!("CPU exception: divide error, rip {:#x}", frame.instruction_pointer);
}

extern "x86-interrupt" fn invalid_opcode(frame: InterruptStackFrame) {
    panic!("CPU exception: invalid opcode, rip {:#x}", frame.instruction_pointer);
}

extern "x86-interrupt" fn general_protection_fault(frame: InterruptStackFrame, code: u64) {
    let rip = frame.instruction_pointer;
    panic!("CPU exception: general protection fault (code {code}), rip {rip:#x}");
}

extern "x86-interrupt" fn page_fault(mut frame: InterruptStackFrame, code: PageFaultErrorCode) {
    let (rip, address) = (frame.instruction_pointer, Cr2::read_raw());
    if rip == VirtAddr::from_ptr(probe as *const ()) {
        let instead = VirtAddr::from_ptr(probe_failed as *const ());
        // SAFETY: `probe` has done nothing yet, so this is as if its caller had called the other.
        return unsafe { frame.as_mut().update(|frame| frame.instruction_pointer = instead) };
    }
    let read_only = PageFaultErrorCode::CAUSED_BY_WRITE | PageFaultErrorCode::PROTECTION_VIOLATION;
    if code.contains(read_only) && address_space::on_write_fault(address) {
        return;
    }
    if code.is_empty() && page_cache::is_in_mapping(address) {
        // The heap evicts only while it may wait for other CPUs, which is while interrupts are on.
        if frame.cpu_flags.contains(RFlags::INTERRUPT_FLAG) {
            interrupts::enable();
        }
        if page_cache::on_fault(address) {
            return;
        }
    }
    let access =
        if code.contains(PageFaultErrorCode::CAUSED_BY_WRITE) { "writing" } else { "reading" };
    let what = HEAP.describe(address as usize);
    panic!("CPU exception: page fault {access} {address:#x}, rip {rip:#x}\n{what}");
}

extern "x86-interrupt" fn double_fault(frame: InterruptStackFrame, _code: u64) -> ! {
    thread::end_if_overflowed(Cr2::read_raw() as usize);
    let rip = frame.instruction_pointer;
    panic!("CPU exception: double fault, as after a stack overflow, rip {rip:#x}");
}
