//! Builds the boot disk, in a temporary folder that also holds the other files of a run.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bootloader::{BootConfig, DiskImageBuilder};
use object::build::elf::Builder;
use runner_options::Machine;
use tempfile::TempDir;

/// The disk's name inside the folder.
pub const DISK: &str = "disk.img";

/// Makes a folder with a [`DISK`] that boots `kernel`. Dropping the result deletes it.
pub fn build(kernel: &Path, machine: &Machine) -> Result<TempDir> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let stripped = folder.path().join("kernel");
    fs::write(&stripped, without_debug_info(kernel)?)?;

    let mut config = BootConfig::default();
    config.frame_buffer_logging = false;
    // A bootloader that cannot load the kernel says why, and is silent otherwise.
    config.log_level = bootloader_boot_config::LevelFilter::Error;

    let mut builder = DiskImageBuilder::new(stripped);
    builder.set_boot_config(&config);
    if let Some(ramdisk) = &machine.ramdisk {
        builder.set_ramdisk(ramdisk.clone());
    }

    let disk = folder.path().join(DISK);
    if machine.uefi { builder.create_uefi_image(&disk) } else { builder.create_bios_image(&disk) }
        .context("cannot build the boot disk")?;
    Ok(folder)
}

/// The bootloader copies the whole file, at about a second a megabyte, and most of that would be
/// debug information, which only the runner reads.
fn without_debug_info(kernel: &Path) -> Result<Vec<u8>> {
    let name = kernel.display();
    let file = fs::read(kernel).with_context(|| format!("cannot read the kernel {name}"))?;
    let mut elf =
        Builder::read64(&*file).with_context(|| format!("{name} is not a 64-bit ELF file"))?;
    for section in &mut elf.sections {
        section.delete = section.name.starts_with(b".debug_");
    }
    let mut stripped = Vec::new();
    elf.write(&mut stripped).with_context(|| format!("cannot strip {name}"))?;
    Ok(stripped)
}
