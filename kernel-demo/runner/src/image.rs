//! Builds the boot disk, in a temporary folder that also holds the other files of a run.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bootloader::{BootConfig, DiskImageBuilder};
use runner_options::Machine;
use tempfile::TempDir;

/// The disk's name inside the folder.
pub const DISK: &str = "disk.img";

/// Makes a folder with a [`DISK`] that boots `kernel`. Dropping the result deletes it.
pub fn build(kernel: &Path, machine: &Machine) -> Result<TempDir> {
    let mut magic = Vec::new();
    File::open(kernel)
        .and_then(|file| file.take(4).read_to_end(&mut magic))
        .with_context(|| format!("cannot read the kernel {}", kernel.display()))?;
    ensure!(
        magic == b"\x7fELF",
        "{} is not an ELF file",
        kernel.display()
    );

    let mut config = BootConfig::default();
    config.frame_buffer_logging = false;
    // A bootloader that cannot load the kernel says why, and is silent otherwise.
    config.log_level = bootloader_boot_config::LevelFilter::Error;

    let mut builder = DiskImageBuilder::new(kernel.into());
    builder.set_boot_config(&config);
    if let Some(ramdisk) = &machine.ramdisk {
        ensure!(
            ramdisk.is_file(),
            "the ramdisk {} is not a file",
            ramdisk.display()
        );
        builder.set_ramdisk(ramdisk.clone());
    }

    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let disk = folder.path().join(DISK);
    if machine.uefi {
        builder.create_uefi_image(&disk)
    } else {
        builder.create_bios_image(&disk)
    }
    .context("cannot build the boot disk")?;
    Ok(folder)
}
