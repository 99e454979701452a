//! The local APIC: each CPU's own interrupt controller. It has a timer, and signals other CPUs.
//!
//! Every CPU finds its own at the same address.

use spin::Once;
use x86_64::instructions::interrupts::without_interrupts;
use x86_64::instructions::port::Port;
use x86_64::structures::paging::PhysFrame;
use x86_64::{PhysAddr, VirtAddr};

use crate::{interrupts, paging};

const ID: u64 = 0x20;
const END_OF_INTERRUPT: u64 = 0xb0;
const SPURIOUS: u64 = 0xf0;
const COMMAND: u64 = 0x300;
const DESTINATION: u64 = 0x310;
const TIMER: u64 = 0x320;
const TIMER_START: u64 = 0x380;
const TIMER_NOW: u64 = 0x390;

static BASE: Once<VirtAddr> = Once::new();

/// Silences the PC's older interrupt controllers, and turns on the first CPU's APIC.
///
/// # Safety
///
/// The APIC's registers must be at `base`.
pub unsafe fn init(base: PhysAddr) {
    for mask_port in [0x21, 0xa1] {
        // SAFETY: this masks every line of one 8259, and touches no memory.
        unsafe { Port::new(mask_port).write(0xff_u8) };
    }
    BASE.call_once(|| paging::virtual_address(base));
    enable();
}

/// Turns on this CPU's APIC.
pub fn enable() {
    const ENABLE: u32 = 1 << 8;
    write(SPURIOUS, ENABLE | u32::from(interrupts::SPURIOUS));
    set_timer(0);
}

/// This CPU's address, for [`send`].
pub fn id() -> u8 {
    (read(ID) >> 24) as u8
}

/// Lets the next interrupt in. The handler of each one that came through the APIC calls it.
pub fn end_of_interrupt() {
    write(END_OF_INTERRUPT, 0);
}

/// Interrupts this CPU every `period` ticks of its timer. A period of 0 stops the timer.
pub fn set_timer(period: u32) {
    const PERIODIC: u32 = 1 << 17;
    write(TIMER, PERIODIC | u32::from(interrupts::TIMER));
    write(TIMER_START, period);
}

/// The ticks that are left of the timer's period.
pub fn timer_left() -> u32 {
    read(TIMER_NOW)
}

/// Raises the interrupt `vector` on the CPU with the address `id`.
pub fn send(id: u8, vector: u8) {
    command(id, vector.into());
}

/// Raises an NMI, which arrives even while interrupts are off.
pub fn send_nmi(id: u8) {
    command(id, 0b100 << 8);
}

/// Resets a CPU, which then waits for [`send_startup`].
///
/// # Safety
///
/// The CPU must not be running the kernel.
pub unsafe fn send_init(id: u8) {
    command(id, 0b101 << 8);
}

/// Starts a waiting CPU in real mode, at the first byte of `code`. A running CPU ignores it.
///
/// # Safety
///
/// The frame must hold code that is fit for that.
pub unsafe fn send_startup(id: u8, code: PhysFrame) {
    let number = u8::try_from(code.start_address().as_u64() >> 12).expect("a frame below 1 MiB");
    command(id, 0b110 << 8 | u32::from(number));
}

fn command(id: u8, command: u32) {
    const PENDING: u32 = 1 << 12;
    const ASSERT: u32 = 1 << 14;
    // A handler that sent a signal between the two writes would redirect this one.
    without_interrupts(|| {
        write(DESTINATION, u32::from(id) << 24);
        write(COMMAND, ASSERT | command);
        while read(COMMAND) & PENDING != 0 {
            core::hint::spin_loop();
        }
    });
}

fn read(offset: u64) -> u32 {
    // SAFETY: `init` was told where the registers are, and reading one has no effect.
    unsafe { register(offset).read_volatile() }
}

fn write(offset: u64, value: u32) {
    // SAFETY: `init` was told where the registers are, and the APIC touches no memory.
    unsafe { register(offset).write_volatile(value) }
}

fn register(offset: u64) -> *mut u32 {
    (*BASE.get().expect("the APIC is set up") + offset).as_mut_ptr()
}
