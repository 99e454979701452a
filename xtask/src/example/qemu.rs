//! Runs QEMU on an example's files, and judges what the kernel prints.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use runner_options::Machine;

use super::disk::{FILES, ISO, KERNEL};
use super::{ALL_IS_WELL, Example};
use crate::setup::uefi_firmware;
use crate::shell::{Shell, command};

/// What QEMU exits with when a kernel writes 0x10 to the exit device of a PC.
const PC_SUCCESS: i32 = 33;
const EVERY_MACHINE: &str = "-accel tcg -nodefaults -nic none -display none -no-reboot";
/// The file that the serial port writes to.
const SERIAL: &str = "serial.txt";

/// Boots the files in `folder`. Shows what the kernel prints, and returns that if all was well.
pub fn run(shell: &Shell, example: Example, folder: &Path, machine: &Machine) -> Result<String> {
    let (mut qemu, success) = machine_for(example, machine)?;
    qemu.current_dir(folder).args(["-serial", &format!("file:{SERIAL}")]);
    let status = shell.capture(&mut qemu, Some(machine.time_limit())).map(|(status, _)| status);
    // There is no file if QEMU refused its arguments.
    let output = fs::read(folder.join(SERIAL)).unwrap_or_default();
    let output = without_escapes(&String::from_utf8_lossy(&output));

    let is_well = status.as_ref().is_ok_and(|status| status.code() == Some(success))
        && output.contains(ALL_IS_WELL);
    // What the firmware and the boot loader print is of interest only if something went wrong.
    let start = ["kheap has", "kheap on"].iter().find_map(|first| output.find(first));
    shell.say(output[start.filter(|_| is_well).unwrap_or(0)..].trim());
    let status = status?;
    ensure!(is_well, "the kernel did not pass its last check (QEMU's {status})");
    Ok(output)
}

/// The command that boots the files in `folder`, with the serial port as its output.
pub fn live(example: Example, folder: &Path, machine: &Machine) -> Result<Command> {
    let (mut qemu, _) = machine_for(example, machine)?;
    qemu.current_dir(folder).args(["-serial", "stdio"]);
    Ok(qemu)
}

/// QEMU's command, and the status with which it ends if the kernel succeeds.
fn machine_for(example: Example, machine: &Machine) -> Result<(Command, i32)> {
    const PC: &str = "-device isa-debug-exit,iobase=0xf4,iosize=4";
    let (processor, flags, success) = match example {
        Example::Multiboot2 => ("x86_64", format!("{PC} -cdrom {ISO}"), PC_SUCCESS),
        Example::Starter | Example::Limine | Example::Uefi => {
            let disk = format!("-drive if=virtio,format=raw,readonly=on,file=fat:{FILES}");
            ("x86_64", format!("{PC} {disk}"), PC_SUCCESS)
        }
        Example::Riscv => ("riscv64", format!("-machine virt -kernel {KERNEL}"), 0),
        Example::Riscv32 => ("riscv32", format!("-machine virt -bios none -kernel {KERNEL}"), 0),
        Example::Aarch64 => ("aarch64", format!("-machine virt -kernel {KERNEL}"), 0),
    };
    let mut qemu = command(format!("qemu-system-{processor}"));
    qemu.args(EVERY_MACHINE.split(' ')).args(flags.split(' ')).args(machine.qemu_args_for_gdb());

    let cpus = if example == Example::Riscv32 { 2 } else { machine.cpus };
    qemu.args(["-smp", &cpus.to_string(), "-m", &machine.memory.to_string()]);
    // The board's default CPU has only 32 bits.
    let default_model = (example == Example::Aarch64).then_some("cortex-a72");
    if let Some(model) = machine.cpu_model.as_deref().or(default_model) {
        qemu.args(["-cpu", model]);
    }
    if matches!(example, Example::Limine | Example::Uefi) {
        qemu.arg("-bios").arg(uefi_firmware().context("no UEFI firmware was found")?);
    }
    Ok((qemu, success))
}

/// Drops carriage returns, and terminal commands such as "clear the screen".
fn without_escapes(text: &str) -> String {
    let mut pieces = text.split("\x1b[");
    let first = pieces.next().unwrap_or_default();
    let is_last_of_command = |c: char| c.is_ascii_alphabetic();
    let rest =
        pieces.map(|piece| piece.split_once(is_last_of_command).map_or("", |(_, rest)| rest));
    [first].into_iter().chain(rest).collect::<String>().replace('\r', "")
}

#[cfg(test)]
mod tests {
    use super::without_escapes;

    #[test]
    fn only_the_text_of_the_firmware_is_kept() {
        assert_eq!(without_escapes("a\x1b[2J\x1b[01;01Hb [1]\r\n\x1b[0"), "ab [1]\n");
    }
}
