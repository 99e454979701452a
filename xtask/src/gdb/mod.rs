//! Boots a kernel stopped, with gdb attached and kheap's commands loaded.
//!
//! QEMU waits for gdb on a Unix socket, in a folder that only the user can enter. It opens no port.

use std::ffi::OsString;
use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use runner_options::Machine;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;
use tempfile::TempDir;

use crate::kernel;
use crate::setup::{self, Setup, Tool};
use crate::shell::{Shell, repo};

const SOCKET: &str = "gdb";
const POLL: Duration = Duration::from_millis(20);
/// How long a machine gets to end by itself, once gdb has.
const GRACE: Duration = Duration::from_secs(5);

/// The flags of `cargo xtask run` for gdb.
#[derive(Args)]
#[command(next_help_heading = "Debugger")]
pub struct Flags {
    /// Boot stopped, with gdb attached and kheap's commands loaded
    #[arg(long, conflicts_with = "gdb_socket")]
    pub gdb: bool,

    /// Further arguments for gdb, such as -ex 'break main'
    #[arg(last = true, value_name = "GDB ARGUMENTS", requires = "gdb")]
    pub arguments: Vec<OsString>,
}

/// A kernel, and the command that boots it.
pub struct Target {
    pub kernel: PathBuf,
    pub boot: Command,
    /// The files that it boots from, which are deleted with this value.
    pub _files: Option<TempDir>,
}

/// One boot under gdb.
pub struct Session {
    /// The machine to boot. It waits for gdb.
    pub machine: Machine,
    folder: TempDir,
}

impl Flags {
    /// Hands the terminal to gdb, on the kernel that `target` builds. Returns whether gdb ended well.
    pub fn run(
        &self,
        setup: Setup,
        machine: &Machine,
        target: impl FnOnce(&Machine) -> Result<Target>,
    ) -> Result<bool> {
        let session = Session::new(machine)?;
        let target = target(&session.machine)?;
        setup.tools(&[Tool::Gdb])?;
        // Ctrl-C is meant for gdb, which shares the terminal. The other two must end the machine too.
        let must_end = Arc::new(AtomicBool::new(false));
        flag::register(SIGINT, Arc::default())?;
        flag::register(SIGHUP, must_end.clone())?;
        flag::register(SIGTERM, must_end.clone())?;
        session.attach(target, &Shell::Terminal, |gdb| {
            let (mut gdb, start) =
                (Shell::Terminal.spawn(gdb.args(&self.arguments))?, Instant::now());
            while !must_end.load(Relaxed) && start.elapsed() < session.machine.time_limit() {
                if let Some(status) = gdb.try_wait()? {
                    return Ok(status.success());
                }
                sleep(POLL);
            }
            gdb.kill()?;
            gdb.wait()?;
            bail!("the session was ended after {} s", start.elapsed().as_secs())
        })
    }
}

impl Target {
    /// A kernel that the demo's runner boots.
    pub fn of_runner(kernel: PathBuf, machine: &Machine) -> Self {
        Self { boot: kernel::boot(kernel.clone(), machine), kernel, _files: None }
    }
}

/// Makes `cargo` write what gdb needs to show variables. The usual builds have only line tables.
pub fn with_variables(cargo: &mut Command) -> &mut Command {
    cargo.env("CARGO_PROFILE_DEV_DEBUG", "full")
}

impl Session {
    pub fn new(machine: &Machine) -> Result<Self> {
        let folder = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir();
        let folder = folder.context("cannot make a temporary folder")?;
        let gdb_socket = Some(folder.path().join(SOCKET));
        Ok(Self { machine: Machine { gdb_socket, ..machine.clone() }, folder })
    }

    /// Boots `target`, and lets `drive` run gdb on it. The kernel prints to `shell`. Afterwards the machine is off.
    pub fn attach<T>(
        &self,
        mut target: Target,
        shell: &Shell,
        drive: impl FnOnce(&mut Command) -> Result<T>,
    ) -> Result<T> {
        let socket = self.folder.path().join(SOCKET);
        // In a process group of its own, the machine does not get the terminal's Ctrl-C.
        let child = shell.spawn(target.boot.stdin(Stdio::null()).process_group(0))?;
        let mut machine = Running { child, socket: &socket };
        while !socket.exists() {
            ensure!(
                machine.child.try_wait()?.is_none(),
                "the machine ended before gdb could attach"
            );
            sleep(POLL);
        }
        let mut gdb = Command::new(setup::gdb().context("no gdb was found")?);
        gdb.env("KHEAP_GDB_SOCKET", &socket).args(["-quiet", "-iex", "set debuginfod enabled off"]);
        gdb.arg("-se").arg(&target.kernel);
        gdb.arg("-x").arg(repo("gdb/kheap.py")).arg("-x").arg(repo("xtask/src/gdb/start.py"));
        drive(&mut gdb)
    }
}

/// A machine, which is switched off when this is dropped.
struct Running<'a> {
    child: Child,
    socket: &'a Path,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        // gdb leaves a machine running. This is its packet "kill", at which QEMU ends, and then the runner.
        let stream = UnixStream::connect(self.socket);
        let _gone_already = stream.as_ref().map(|mut stream| stream.write_all(b"$k#6b"));
        let start = Instant::now();
        while start.elapsed() < GRACE && matches!(self.child.try_wait(), Ok(None)) {
            sleep(POLL);
        }
        // Both fail only if the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
