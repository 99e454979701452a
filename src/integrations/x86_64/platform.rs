//! The CPU's number, from a register that one instruction reads.

use core::arch::asm;
use core::arch::x86_64::{__cpuid_count, CpuidResult};
use core::sync::atomic::{AtomicU8, Ordering};

use ::x86_64::registers::model_specific::Msr;

use crate::Platform;

const IA32_TSC_AUX: u32 = 0xc000_0103;
/// The register's upper half on a registered CPU, which tells it from one that is not.
const TAG: u32 = 0x6b68_0000;
const INTERRUPT_FLAG: u64 = 1 << 9;

/// The instruction that reads the register, once a CPU is registered.
static READER: AtomicU8 = AtomicU8::new(0);
const RDPID: u8 = 1;
const RDTSCP: u8 = 2;

/// The [`Platform`] of an x86_64 kernel: `cli` and `sti`, and the CPU's number in `IA32_TSC_AUX`.
///
/// A CPU that has not called [`register_cpu`](Self::register_cpu) takes the shared path. To win back
/// other CPUs' caches, write a platform that calls this one and adds
/// [`on_other_cpus`](Platform::on_other_cpus).
#[derive(Debug)]
#[non_exhaustive]
pub struct X86Platform;

impl X86Platform {
    /// Gives the running CPU the number `id`. Returns false, and the CPU stays on the shared path,
    /// if it has neither `rdpid` nor `rdtscp`, as with QEMU's default model (use `-cpu max`).
    ///
    /// # Safety
    ///
    /// No other running CPU has this number, and all have the same instructions. The kernel does
    /// not write `IA32_TSC_AUX` itself.
    pub unsafe fn register_cpu(id: u16) -> bool {
        let reader = if cpuid(0).eax >= 7 && cpuid(7).ecx & (1 << 22) != 0 {
            RDPID
        } else if cpuid(0x8000_0001).edx & (1 << 27) != 0 {
            RDTSCP
        } else {
            return false;
        };
        // SAFETY: a CPU with either instruction has the register, and the caller leaves it to us.
        unsafe { Msr::new(IA32_TSC_AUX).write((TAG | u32::from(id)).into()) };
        READER.store(reader, Ordering::Relaxed);
        true
    }
}

// SAFETY: with interrupts off, nothing moves the closure to another CPU or runs beside it on this
// one but an NMI or a fault. `register_cpu` was promised that the numbers differ.
unsafe impl Platform for X86Platform {
    #[inline]
    fn cpu_id() -> usize {
        let aux: u64;
        // SAFETY: `register_cpu` found the instruction, which only reads.
        unsafe {
            match READER.load(Ordering::Relaxed) {
                RDPID => asm!("rdpid {}", out(reg) aux, options(nomem, nostack, preserves_flags)),
                RDTSCP => asm!(
                    "rdtscp",
                    out("rax") _,
                    out("rdx") _,
                    out("rcx") aux,
                    options(nomem, nostack, preserves_flags),
                ),
                _ => return usize::MAX,
            }
        }
        u16::try_from(aux as u32 ^ TAG).map_or(usize::MAX, usize::from)
    }

    #[inline]
    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        let flags: u64;
        // SAFETY: it only turns interrupts off. Without `nomem`, no access moves across it.
        unsafe { asm!("pushfq", "pop {}", "cli", out(reg) flags, options(preserves_flags)) };
        let result = f();
        if flags & INTERRUPT_FLAG != 0 {
            // SAFETY: they were on before.
            unsafe { asm!("sti", options(nostack, preserves_flags)) };
        }
        result
    }
}

// Newer compilers call the intrinsic safe.
#[allow(unused_unsafe)]
fn cpuid(leaf: u32) -> CpuidResult {
    // SAFETY: every x86_64 CPU has the instruction.
    unsafe { __cpuid_count(leaf, 0) }
}
