//! Links the C library into programs and a kernel with the system's `cc`, and runs them.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::Run;
use crate::c_lib::{self, Options};
use crate::setup::{Target, Tool};
use crate::shell::{Shell, command, repo};

pub const TOOLS: &[Tool] = &[Tool::CCompiler, Tool::Clang, Tool::Sqlite, Tool::Qemu];
pub const TARGETS: &[Target] = &[Target::X86_64];

const LIMIT: Duration = Duration::from_secs(120);
const STRICT: &str = "-std=c11 -O1 -Wall -Wextra -Wpedantic -Werror";
const FREESTANDING: &str = "-ffreestanding -nostdlib -static -no-pie -fno-pie -fno-stack-protector \
    -mno-red-zone -mgeneral-regs-only -Wl,--build-id=none -Texamples/c-kernel/kernel.ld \
    examples/c-kernel/boot.S examples/c-kernel/kernel.c";
const MACHINE: &str = "-accel tcg -m 64M -nic none -display none -monitor none -serial stdio \
    -no-reboot -device isa-debug-exit,iobase=0xf4,iosize=4";
/// What QEMU exits with when the kernel writes 0x10 to the exit device.
const QEMU_SUCCESS: i32 = 33;

/// The plain library comes last, so that it is the one that stays in the folder.
pub fn all(run: &Run<'_>) {
    let (hosted, sqlite) = (("hosted", "-pthread -lm"), ("sqlite", "-lsqlite3"));
    let hardened = Options { hardened: true, zero_on_free: true };
    test(run, "C, hardened", hardened, &[hosted, sqlite, ("hardened", "")]);
    test(run, "C", Options::default(), &[hosted, sqlite]);
}

/// Each of `programs` is the name of a file in `c-lib/tests`, and the libraries that it needs.
fn test(run: &Run<'_>, title: &str, options: Options, programs: &[(&str, &str)]) {
    let build = |shell: &Shell| c_lib::build(shell, run.toolchain(), options);
    if !run.report.step(&format!("{title}: build the library"), build) {
        return;
    }
    run.report.step(&format!("{title}: symbols and instructions"), |shell| inspect(run, shell));
    for (name, libraries) in programs {
        run.report.step(&format!("{title}: {name}"), |shell| {
            let program = link(shell, name, &format!("c-lib/tests/{name}.c"), libraries)?;
            let (status, output) = shell.capture(&mut command(program), Some(LIMIT))?;
            shell.say(output.trim_end());
            ensure!(status.success(), "the program failed ({status})");
            Ok(())
        });
    }
    run.report.step(&format!("{title}: freestanding kernel"), |shell| {
        let kernel = link(shell, "kernel", FREESTANDING, "")?;
        let mut qemu = command("qemu-system-x86_64");
        qemu.args(MACHINE.split_whitespace()).arg("-kernel").arg(kernel);
        let (status, output) = shell.capture(&mut qemu, Some(LIMIT))?;
        shell.say(output.trim_end());
        ensure!(status.code() == Some(QEMU_SUCCESS), "the kernel failed ({status})");
        Ok(())
    });
}

/// Compiles `sources` and links them with the library, ahead of `libraries`.
fn link(shell: &Shell, name: &str, sources: &str, libraries: &str) -> Result<PathBuf> {
    let folder = repo("target/c-tests");
    std::fs::create_dir_all(&folder)?;
    let mut cc = command("cc");
    cc.args(STRICT.split(' ')).args(sources.split_whitespace());
    cc.args(["-Itarget/c", "target/c/libkheap.a"]).args(libraries.split_whitespace());
    shell.run(cc.arg("-o").arg(folder.join(name)))?;
    Ok(folder.join(name))
}

/// Checks the whole archive, not only the paths that the kernel runs.
fn inspect(run: &Run<'_>, shell: &Shell) -> Result<()> {
    let objdump = |flags: &[&str]| {
        let mut objdump = run.toolchain().llvm_tool("llvm-objdump", &c_lib::folder())?;
        shell.read(objdump.args(flags).arg("libkheap.a"))
    };
    let header = std::fs::read_to_string(c_lib::folder().join("kheap.h"))?;
    let mut declared: BTreeSet<_> = c_lib::functions(&header).collect();
    let count = declared.len();
    for line in objdump(&["--syms"])?.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        ensure!(!words.contains(&"*UND*"), "the library needs a symbol from outside: {line}");
        if let [_, "g" | "w", .., name] = words[..] {
            ensure!(declared.remove(name), "{name} is not in the header");
        }
    }
    ensure!(declared.is_empty(), "the library lacks {declared:?}");

    let code = objdump(&["--disassemble", "--no-show-raw-insn"])?;
    for line in code.lines() {
        ensure!(
            !["%xmm", "%ymm", "%mm", "%st"].iter().any(|name| line.contains(name)),
            "not an integer instruction: {line}"
        );
        let mut operands = line.split_whitespace().map(|word| word.trim_end_matches(','));
        let below_stack = operands.any(|word| word.starts_with('-') && word.ends_with("(%rsp)"));
        ensure!(!below_stack, "a use of the red zone: {line}");
    }
    shell.say(format!("{count} functions, no other symbol in or out, no SSE, no red zone"));
    Ok(())
}
