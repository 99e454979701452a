//! The interrupt descriptor table. Every CPU exception becomes a panic that says where it struck.

use spin::Once;
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::{InterruptDescriptorTable, InterruptStackFrame, PageFaultErrorCode};

use crate::gdt;

/// Loads the table on this CPU. All CPUs share it.
pub fn init() {
    static IDT: Once<InterruptDescriptorTable> = Once::new();
    IDT.call_once(table).load();
}

fn table() -> InterruptDescriptorTable {
    let mut idt = InterruptDescriptorTable::new();
    idt.divide_error.set_handler_fn(divide_error);
    idt.invalid_opcode.set_handler_fn(invalid_opcode);
    idt.general_protection_fault
        .set_handler_fn(general_protection_fault);
    idt.page_fault.set_handler_fn(page_fault);
    // An exception that has no handler of its own arrives here too.
    let entry = idt.double_fault.set_handler_fn(double_fault);
    // SAFETY: `gdt` gives each CPU a stack at this index, and no other handler uses it.
    unsafe { entry.set_stack_index(gdt::DOUBLE_FAULT_STACK) };
    idt
}

extern "x86-interrupt" fn divide_error(frame: InterruptStackFrame) {
    panic!(
        "CPU exception: divide error, rip {:#x}",
        frame.instruction_pointer
    );
}

extern "x86-interrupt" fn invalid_opcode(frame: InterruptStackFrame) {
    panic!(
        "CPU exception: invalid opcode, rip {:#x}",
        frame.instruction_pointer
    );
}

extern "x86-interrupt" fn general_protection_fault(frame: InterruptStackFrame, code: u64) {
    let rip = frame.instruction_pointer;
    panic!("CPU exception: general protection fault (code {code}), rip {rip:#x}");
}

extern "x86-interrupt" fn page_fault(frame: InterruptStackFrame, code: PageFaultErrorCode) {
    let (rip, address) = (frame.instruction_pointer, Cr2::read_raw());
    let access = if code.contains(PageFaultErrorCode::CAUSED_BY_WRITE) {
        "writing"
    } else {
        "reading"
    };
    panic!("CPU exception: page fault {access} {address:#x}, rip {rip:#x}");
}

extern "x86-interrupt" fn double_fault(frame: InterruptStackFrame, _code: u64) -> ! {
    let rip = frame.instruction_pointer;
    panic!("CPU exception: double fault, as after a stack overflow, rip {rip:#x}");
}
