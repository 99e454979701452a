//! The firmware's ACPI tables, which say what CPUs and timers the machine has.

use alloc::vec::Vec;
use core::ptr::NonNull;

use acpi::madt::{Madt, MadtEntry};
use acpi::{AcpiHandler, AcpiTables, HpetInfo, PhysicalMapping};
use bootloader_api::BootInfo;
use x86_64::PhysAddr;

use crate::paging;

/// What the kernel needs from the tables.
pub struct Devices {
    /// The address of each CPU's interrupt controller on the bus between them.
    pub apic_ids: Vec<u8>,
    /// Where each CPU finds the registers of its own interrupt controller.
    pub local_apic: PhysAddr,
    /// The registers of the clock.
    pub hpet: PhysAddr,
}

/// Reads the tables.
///
/// # Safety
///
/// `boot` must come from the bootloader.
pub unsafe fn read(boot: &BootInfo) -> Devices {
    const ENABLED: u32 = 1;

    let root = boot.rsdp_addr.into_option().expect("the firmware has ACPI tables");
    // SAFETY: the bootloader found the root table there.
    let tables = unsafe { AcpiTables::from_rsdp(Mapped, root as usize) }.expect("valid tables");
    let madt = tables.find_table::<Madt>().expect("a table of interrupt controllers");
    let apic_ids = madt.get().entries().filter_map(|entry| match entry {
        MadtEntry::LocalApic(cpu) if cpu.flags & ENABLED != 0 => Some(cpu.apic_id),
        _ => None,
    });
    Devices {
        apic_ids: apic_ids.collect(),
        local_apic: PhysAddr::new(madt.get().local_apic_address.into()),
        hpet: PhysAddr::new(HpetInfo::new(&tables).expect("an HPET").base_address as u64),
    }
}

/// All physical memory is mapped already, so there is nothing to map or unmap.
#[derive(Clone)]
struct Mapped;

impl AcpiHandler for Mapped {
    unsafe fn map_physical_region<T>(&self, start: usize, size: usize) -> PhysicalMapping<Self, T> {
        let address = paging::virtual_address(PhysAddr::new(start as u64));
        let pointer = NonNull::new(address.as_mut_ptr()).expect("the upper half is not null");
        // SAFETY: the bootloader mapped these bytes at that address, for good.
        unsafe { PhysicalMapping::new(start, pointer, size, size, Self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}
