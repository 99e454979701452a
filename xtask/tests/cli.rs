//! The command line as a user meets it. A wrong one must be refused before any set-up starts.

use std::process::{Command, Output};

fn xtask(args: &str) -> Output {
    let mut xtask = Command::new(env!("CARGO_BIN_EXE_xtask"));
    // With no programs in reach, a command that wrongly gets as far as set-up installs nothing.
    xtask.args(args.split(' ')).env_clear().env("PATH", "").output().expect("xtask starts")
}

#[test]
fn a_wrong_argument_is_named() {
    for (args, expected) in [
        ("rnu", "'rnu'"),
        ("run --eufi", "--eufi"),
        ("run --cpus 0", "1..=64"),
        ("run --memory 64", "such as 64M or 8G"),
        ("run --memory 1M", "from 32M to 512G"),
        ("run --memory 99999999999999999999G", "from 32M to 512G"),
        ("run --allocator slab", "linked-list"),
        ("run --scenario bug", "bugs"),
        ("run --gui", "needs a display"),
        ("run --option seed", "KEY=VALUE"),
        ("run --screenshot /no/such/folder/heap.png", "no such folder"),
        ("run --screenshot .", "is a folder"),
        ("run --ramdisk /no/such/file", "is not a file"),
        ("run --example grub", "multiboot2"),
        ("run --example uefi --scenario smp", "cannot be used with"),
        ("run --example riscv --uefi", "does not take --uefi"),
        ("run --example riscv32 --memory 32M", "64M or more"),
        ("run --example limine", "git clone"),
        ("run --example limine --limine /no/such/folder", "/no/such/folder/BOOTX64.EFI"),
        ("run --flamegraph serial.log", "must end in .svg"),
        ("run --example riscv --flamegraph a.svg", "does not take --flamegraph"),
        ("symbolize /no/such/kernel", "is not a file"),
        ("symbolize Cargo.toml --offset 4096", "such as 0x8000000000"),
        ("run --example uefi --gdb", "PDB"),
        ("run -- -batch", "--gdb"),
        ("run --gdb-socket Cargo.toml", "is no socket"),
        ("test kernal", "kernel"),
        ("test --filter a\nb", "control characters"),
        ("sanitize --only memory", "thread"),
        ("soak --seconds 0", "1..=604800"),
        ("bench --kernel --quick", "--quick"),
        ("bench --kernel --trace /no/such/file.rep", "/no/such/file.rep"),
        ("bench --kernel --trace Cargo.toml", "line 1"),
        ("cargo --in /no/such/folder run", "is not a folder"),
    ] {
        let output = xtask(args);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(expected), "{args}: {message}");
    }
}

#[test]
fn help_lists_the_flags() {
    for (args, expected) in [
        ("--help", &["run", "test", "bench", "soak", "miri", "sanitize", "c-lib", "--sudo"][..]),
        ("run --help", &["--uefi", "--allocator", "--cpus", "--memory", "--scenario", "--gui"]),
        ("test --help", &["--filter", "faults", "package"]),
        ("bench --kernel --help", &["--trace"]),
    ] {
        let output = xtask(args);
        let help = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success(), "{args}");
        assert!(expected.iter().all(|word| help.contains(word)), "{args}: {help}");
    }
}

#[test]
fn a_system_without_apt_is_told_what_to_install() {
    let output = xtask("run");
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success());
    assert!(
        message.contains("package manager") && message.contains("qemu-system-x86"),
        "{message}"
    );
}
