//! Links the C library into programs and kernels, for each CPU, and runs them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::Run;
use crate::c_lib::{self, Options, Triple};
use crate::generate;
use crate::setup::{Target, Tool};
use crate::shell::{Shell, command, repo};

pub const TOOLS: &[Tool] =
    &[Tool::CCompiler, Tool::Clang, Tool::Sqlite, Tool::Qemu, Tool::QemuRiscv, Tool::QemuArm];
pub const TARGETS: &[Target] = &[Target::X86_64, c_lib::I686, c_lib::RISCV64GC, c_lib::AARCH64];

const LIMIT: Duration = Duration::from_secs(120);
const STRICT: &str = "-std=c11 -O1 -Wall -Wextra -Wpedantic -Werror";
const FREESTANDING: &str = "-ffreestanding -fno-pie -fno-stack-protector";
const X86_64_KERNEL: &str = "-nostdlib -static -no-pie -mno-red-zone -mgeneral-regs-only \
    -Wl,--build-id=none -Texamples/c-kernel/kernel.ld \
    examples/c-kernel/boot.S examples/c-kernel/kernel.c";
const EVERY_MACHINE: &str =
    "-accel tcg -m 64M -nodefaults -nic none -display none -serial stdio -no-reboot";
const PC: &str = "qemu-system-x86_64 -device isa-debug-exit,iobase=0xf4,iosize=4";

/// The tests in `c-lib/tests` that need no C library, and so run on every CPU.
const PORTABLE: [&str; 2] = ["physical", "stack"];
/// What such a test prints last as a kernel, and what an example does.
const PASSED: &str = "the test passed";
const ALL_IS_WELL: &str = "every byte is back";

/// A CPU other than the host's.
struct Cpu {
    triple: &'static str,
    /// Clang's flags for a kernel.
    flags: &'static str,
    /// QEMU, with a board that starts a kernel which is linked for `load_address`.
    board: &'static str,
    load_address: &'static str,
    /// Whether an instruction and its operands use only the integer registers.
    is_integer: fn(&str, &str) -> bool,
}

const I686: Cpu = Cpu {
    triple: "i686-unknown-none",
    flags: "--target=i686-elf -mgeneral-regs-only",
    board: PC,
    load_address: "0x100000",
    is_integer: is_integer_on_x86,
};
const RISCV64: Cpu = Cpu {
    triple: "riscv64gc-unknown-none-elf",
    flags: "--target=riscv64-elf -march=rv64gc -mabi=lp64d -mcmodel=medany -mno-relax",
    board: "qemu-system-riscv64 -machine virt -bios none",
    load_address: "0x80000000",
    is_integer: |name, _| name.starts_with("fence") || !name.starts_with(['f', 'v']),
};
const AARCH64: Cpu = Cpu {
    triple: "aarch64-unknown-none",
    flags: "--target=aarch64-elf -mgeneral-regs-only -mstrict-align",
    board: "qemu-system-aarch64 -machine virt -cpu cortex-a72",
    load_address: "0x40200000",
    is_integer: |_, operands| {
        let is_vector = |word: &str| {
            let number = word.strip_prefix(['b', 'h', 's', 'd', 'q', 'v']);
            number.is_some_and(|number| number.parse::<u8>().is_ok())
        };
        !operands.split([' ', ',', '.', '{']).any(is_vector)
    },
};

/// The x87's instructions, whose names start with an `f`, need not name a register.
fn is_integer_on_x86(name: &str, operands: &str) -> bool {
    !name.starts_with('f') && !["%xmm", "%ymm", "%mm"].iter().any(|it| operands.contains(it))
}

pub fn all(run: &Run<'_>) {
    run.report.step("C: the header is current", generate::check_c_header);
    let (hosted, sqlite) = (("hosted", "-pthread -lm"), ("sqlite", "-lsqlite3"));
    let [physical, stack] = PORTABLE.map(|name| (name, ""));
    // The plain library comes last, so that it is the one that stays in the folder.
    let hardened = Options { zero_on_free: true, ..Options::default() };
    on_x86_64(run, "C, hardened", &hardened, &[hosted, sqlite, physical, stack, ("hardened", "")]);
    on_x86_64(run, "C", &Options::default(), &[hosted, sqlite, physical, stack]);

    on_another_cpu(run, &I686);
    on_another_cpu(run, &AARCH64);
    if on_another_cpu(run, &RISCV64) {
        run.report.step("C: kernel on four RISC-V harts", |shell| {
            let file = |name| repo("examples/c-kernel-riscv").join(name);
            let sources = ["boot.S", "kernel.c"].map(file);
            let kernel = RISCV64.link(run, shell, "kernel", &sources, &file("kernel.ld"))?;
            let machine = "qemu-system-riscv64 -machine virt -smp 4";
            boot(shell, machine, &kernel, &["4 CPUs", ALL_IS_WELL])
        });
    }
}

/// Each of `programs` is the name of a file in `c-lib/tests`, and the libraries that it needs.
fn on_x86_64(run: &Run<'_>, title: &str, options: &Options, programs: &[(&str, &str)]) {
    if !build(run, title, options, is_integer_on_x86) {
        return;
    }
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
        let kernel = link(shell, "kernel", &format!("{FREESTANDING} {X86_64_KERNEL}"), "")?;
        boot(shell, PC, &kernel, &[ALL_IS_WELL])
    });
}

/// Runs the portable tests as kernels. Returns whether the library was built.
fn on_another_cpu(run: &Run<'_>, cpu: &Cpu) -> bool {
    let title = format!("C, {}", cpu.triple);
    if !build(run, &title, &cpu.options(), cpu.is_integer) {
        return false;
    }
    for name in PORTABLE {
        run.report.step(&format!("{title}: {name}"), |shell| {
            let file = |name: &str| repo("c-lib/tests").join(name);
            let sources = [file("board.c"), file(&format!("{name}.c"))];
            let kernel = cpu.link(run, shell, name, &sources, &file("board.ld"))?;
            boot(shell, cpu.board, &kernel, &[PASSED])
        });
    }
    true
}

/// Builds the library and inspects it. Returns whether it was built.
fn build(
    run: &Run<'_>,
    title: &str,
    options: &Options,
    is_integer: fn(&str, &str) -> bool,
) -> bool {
    let build = |shell: &Shell| c_lib::build(shell, run.toolchain(), options);
    let is_built = run.report.step(&format!("{title}: build the library"), build);
    if is_built {
        run.report.step(&format!("{title}: symbols and instructions"), |shell| {
            inspect(run, shell, &options.folder(), is_integer)
        });
    }
    is_built
}

/// Compiles `sources` with the system's `cc`, and links them with the library, ahead of `libraries`.
fn link(shell: &Shell, name: &str, sources: &str, libraries: &str) -> Result<PathBuf> {
    let folder = repo("target/c-tests");
    std::fs::create_dir_all(&folder)?;
    let mut cc = command("cc");
    cc.args(STRICT.split(' ')).args(sources.split_whitespace());
    cc.args(["-Itarget/c", "target/c/libkheap.a"]).args(libraries.split_whitespace());
    shell.run(cc.arg("-o").arg(folder.join(name)))?;
    Ok(folder.join(name))
}

impl Cpu {
    fn options(&self) -> Options {
        let triple = Triple::parse(self.triple).expect("the library is built for each of these");
        Options { target: Some(triple), ..Options::default() }
    }

    /// Compiles `sources` with Clang, which knows every CPU, and links them with the whole library.
    fn link(
        &self,
        run: &Run<'_>,
        shell: &Shell,
        name: &str,
        sources: &[PathBuf],
        script: &Path,
    ) -> Result<PathBuf> {
        let (library, folder) = (self.options().folder(), repo("target/c-tests").join(self.triple));
        std::fs::create_dir_all(&folder)?;
        let mut clang = command("clang");
        clang.args([STRICT, FREESTANDING, self.flags].iter().flat_map(|flags| flags.split(' ')));
        shell.run(clang.current_dir(&folder).arg("-I").arg(&library).arg("-c").args(sources))?;

        let objects = sources.iter().filter_map(|source| source.file_name());
        shell.run(
            run.toolchain()
                .llvm_tool("rust-lld", &folder)?
                .args(["-flavor", "gnu", "-o", name])
                .arg(format!("--defsym=load_address={}", self.load_address))
                .arg("-T")
                .arg(script)
                .args(objects.map(|source| Path::new(source).with_extension("o")))
                .arg(library.join("libkheap.a")),
        )?;
        Ok(folder.join(name))
    }
}

/// Boots `kernel`, which must print each of `expected`. `machine` is QEMU and its board.
fn boot(shell: &Shell, machine: &str, kernel: &Path, expected: &[&str]) -> Result<()> {
    let (program, board) = machine.split_once(' ').expect("each machine has flags");
    let mut qemu = command(program);
    qemu.args(board.split(' ')).args(EVERY_MACHINE.split(' ')).arg("-kernel").arg(kernel);
    let (status, output) = shell.capture(&mut qemu, Some(LIMIT))?;
    // OpenSBI's banner is of no interest. Its last line names the register MEDELEG.
    let after_banner = output.split_once("MEDELEG").and_then(|(_, rest)| rest.split_once('\n'));
    shell.say(after_banner.map_or(&output[..], |(_, rest)| rest).trim_end());
    // A PC's exit device turns the kernel's 0x10 into 33.
    let success = if machine == PC { 33 } else { 0 };
    ensure!(status.code() == Some(success), "the kernel failed ({status})");
    for text in expected {
        ensure!(output.contains(text), "the kernel did not print {text:?}");
    }
    Ok(())
}

/// Checks the whole archive in `folder`, not only the paths that the tests run.
fn inspect(
    run: &Run<'_>,
    shell: &Shell,
    folder: &Path,
    is_integer: fn(&str, &str) -> bool,
) -> Result<()> {
    let objdump = |flags: &[&str]| {
        let mut objdump = run.toolchain().llvm_tool("llvm-objdump", folder)?;
        shell.read(objdump.args(flags).arg("libkheap.a"))
    };
    let header = std::fs::read_to_string(folder.join("kheap.h"))?;
    let mut declared: BTreeSet<_> = c_lib::exports(&header).collect();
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
    let mut instructions = 0;
    for line in code.lines().filter(|line| line.starts_with(' ')) {
        let mut columns = line.split('\t').skip(1);
        let (name, operands) = (columns.next().unwrap_or(""), columns.next().unwrap_or(""));
        let is_known = !name.is_empty() && name != "<unknown>";
        ensure!(is_known && is_integer(name, operands), "not an integer instruction: {line}");
        let mut operands = operands.split(", ");
        let below_stack = operands.any(|word| word.starts_with('-') && word.contains("(%rsp)"));
        ensure!(!below_stack, "a use of the red zone: {line}");
        instructions += 1;
    }
    ensure!(instructions > count, "the disassembly was not understood");
    shell.say(format!(
        "{count} exports, no other symbol in or out; {instructions} instructions, all on integers"
    ));
    Ok(())
}
