//! Drives gdb against two kernels that hang with the heap's lock held, and checks each answer.
//!
//! The demo is optimised and has no debug information on its variables. The kernel in `tests/hung` is
//! not optimised and has all of it. Both plant the same things, and print their statistics beforehand.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use runner_options::Machine;

use super::Run;
use crate::example::Example;
use crate::gdb::{Session, Target};
use crate::kernel::{self, Demo, Scenario};
use crate::shell::{Shell, repo};

const LIMIT: Duration = Duration::from_secs(120);
const PAST_THE_LOCK: &str = "The heap's lock is held";
/// Stands for the statistics that the kernel has printed itself.
const OWN_STATS: &str = "<stats>";

/// A command, and the texts that its output must have. It must not have one that starts with `!`.
type Step = (&'static str, &'static [&'static str]);

const ANSWERS: &[Step] = &[
    ("kheap whois 0xffffffffffffffff", &["0xffffffffffffffff is not the heap's"]),
    ("set language c", &[]),
    ("set $suspects = (unsigned long *) &SUSPECTS", &[]),
    ("kheap stats", &[OWN_STATS]),
    ("kheap slabs", &["inode 7 7 600 0"]),
    ("kheap frames", &["shared-memory 1 4 no", "Node 0, zone"]),
    ("kheap leaks", &["4200 bytes in 7 blocks", "from cache \"inode\" 0x"]),
    ("kheap validate", &["The heap is sound."]),
    ("kheap whois $suspects[0] + 8", &["8 bytes into a live block of 600 bytes", "\"inode\""]),
    ("kheap whois $suspects[1]", &["a freed block of 48 bytes", "allocated at 0x", "freed at 0x"]),
    ("kheap whois $suspects[2]", &["the start of a live frame", "2 owners, tag \"shared-memory\""]),
    ("kheap whois no_such_thing", &["is no address"]),
];

const RUN_TO_THE_HANG: &[Step] = &[
    ("tbreak hang", &[]),
    ("continue", &["hang"]),
    ("with scheduler-locking on -- stepi 100", &[]),
];

/// Around other steps, these show that no command has changed the selected CPU, or any CPU's registers.
const NOTE_STATE: &[Step] = &[(
    "python state = lambda: [gdb.selected_thread().num, \
     *re.findall(r'(?m)^\\w+ +0x\\w+', run('thread apply all info registers'))]; before = state()",
    &[],
)];
const COMPARE_STATE: &[Step] = &[(
    "python print('unchanged:', state() == before, len(before) > 30)",
    &["unchanged: True True"],
)];

const ON_X86_64: &[&[Step]] = &[
    &[("kheap validate", &["The heap is sound.", "!lock"])],
    RUN_TO_THE_HANG,
    // The last CPU sleeps, so the commands must choose another. A breakpoint must not stop their calls.
    &[("thread 3", &[]), ("break kheap_debug", &[])],
    NOTE_STATE,
    ANSWERS,
    &[("kheap stats", &[PAST_THE_LOCK]), ("kheap leaks", &["hang.rs:"])],
    // No interrupt comes to wake that CPU. The attempt must leave no trace.
    &[
        ("python select_cpu, WAKING_SECONDS = lambda: None, 0.2", &[]),
        ("kheap stats", &["no interrupt came"]),
    ],
    COMPARE_STATE,
];

const ON_RISCV: &[&[Step]] = &[
    &[
        ("print hung::HEAP", &["$1 = kheap::Checked (see `kheap stats`"]),
        (
            "python while '[halted' not in gdb.selected_thread().details: \
             threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start(); gdb.execute('continue')",
            &[],
        ),
    ],
    NOTE_STATE,
    ANSWERS,
    &[("kheap stats", &["!lock"]), ("kheap leaks", &["hung::main at src/main.rs:"])],
    COMPARE_STATE,
    RUN_TO_THE_HANG,
    &[
        ("kheap stats", &[PAST_THE_LOCK, "total"]),
        ("kheap slabs", &[PAST_THE_LOCK, "inode 7 7 600 0"]),
        ("kheap frames", &[PAST_THE_LOCK, "Node 0, zone"]),
        ("kheap leaks", &[PAST_THE_LOCK, "4200 bytes in 7 blocks"]),
        (
            "kheap validate",
            &["heap bug: overflow", "the first byte after a live block", "is corrupt"],
        ),
        ("kheap whois $suspects[2]", &[PAST_THE_LOCK, "2 owners"]),
    ],
];

pub fn all(run: &Run<'_>) {
    if run.has_runner() {
        run.report.step("gdb on x86_64", |shell| {
            let session = session(3)?;
            let machine = session.machine.clone();
            let demo = Demo { allocator: None, scenario: Some(Scenario::Hang), machine };
            let mut cargo = kernel::cargo(shell, run.toolchain())?;
            drive(shell, &session, demo.target(shell, &mut cargo, &demo.machine)?, ON_X86_64)
        });
    }
    run.report.step("gdb on RISC-V", |shell| {
        let mut cargo = run.toolchain().cargo(shell, Example::Riscv.target())?;
        let kernel = kernel::build(
            shell,
            cargo.current_dir(repo("tests/hung")).args(["build", "--locked"]),
        )?;
        let session = session(1)?;
        let target = Example::Riscv.target_for_gdb(shell, kernel, &session.machine, None)?;
        drive(shell, &session, target, ON_RISCV)
    });
}

fn session(cpus: u8) -> Result<Session> {
    let memory = "64M".parse().expect("a valid size");
    Session::new(&Machine {
        cpus,
        memory,
        timeout: Some(LIMIT.as_secs() as u32),
        ..Machine::default()
    })
}

/// Runs the steps in one gdb, and checks what each has printed.
fn drive(shell: &Shell, session: &Session, target: Target, steps: &[&[Step]]) -> Result<()> {
    const MARK: &str = "(step) ";
    let (serial, steps) = (tempfile::NamedTempFile::new()?, steps.concat());
    let answers = session.attach(target, &Shell::log(serial.path())?, |gdb| {
        gdb.args(["-nx", "-batch"]);
        for (command, _) in &steps {
            // An error is part of the step's output.
            let line = serde_json::to_string(command)?;
            let code = format!("try: gdb.execute({line})\nexcept Exception as error: print(error)");
            gdb.args(["-ex", &format!("echo {MARK}\\n")]);
            gdb.args(["-ex", &format!("python exec({})", serde_json::to_string(&code)?)]);
        }
        Ok(shell.capture(gdb, Some(LIMIT))?.1)
    });
    let serial = fs::read_to_string(serial)?;
    shell.say(&serial);
    let answers = answers?;

    let stats = serial.find("\nlive ").and_then(|start| serial[start..].split_once("\nrefusals"));
    let stats = in_one_line(stats.context("the kernel printed no statistics")?.0);
    let mut answers = answers.split(MARK).skip(1);
    for (command, texts) in steps {
        let answer = answers.next().with_context(|| format!("gdb ended before `{command}`"))?;
        shell.say(format!("(gdb) {command}{}", answer.trim_end()));
        let answer = in_one_line(answer);
        for text in texts.iter().map(|&text| if text == OWN_STATS { &stats } else { text }) {
            match text.strip_prefix('!') {
                Some(word) => {
                    ensure!(!answer.split(' ').any(|it| it == word), "`{command}` said {word:?}")
                }
                None => ensure!(answer.contains(text), "`{command}` did not say {text:?}"),
            }
        }
    }
    Ok(())
}

fn in_one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
