//! Runs other programs, with their output on the terminal or in a log file.
//!
//! Arguments go to the program as they are; no shell sees them.

use std::env;
use std::ffi::OsStr;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// A path inside the checkout.
pub fn repo(path: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is in the checkout").join(path)
}

/// A command that starts in the checkout, without what `cargo run` added to the environment.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(repo(""));
    for (name, _) in env::vars_os() {
        let from_cargo = ["CARGO_PKG_", "CARGO_MANIFEST_"];
        if name.to_str().is_some_and(|name| from_cargo.iter().any(|start| name.starts_with(start)))
        {
            command.env_remove(name);
        }
    }
    command
}

/// The project's own, stable Cargo.
pub fn cargo() -> Command {
    command(env::var_os("CARGO").unwrap_or("cargo".into()))
}

/// Makes `command`, and what it starts, look for programs in `folder` first.
pub fn put_on_path<'a>(command: &'a mut Command, folder: &Path) -> &'a mut Command {
    let own = command.get_envs().find(|(name, _)| *name == "PATH").and_then(|(_, path)| path);
    let rest = own.map(OsStr::to_owned).or_else(|| env::var_os("PATH")).unwrap_or_default();
    let mut path = folder.as_os_str().to_owned();
    path.extend([":".into(), rest]);
    command.env("PATH", path)
}

/// What `command` prints, if it can be started and succeeds.
pub fn probe(command: &mut Command) -> Option<String> {
    let output = command.stdin(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into())
}

/// Runs `work`, and says every half minute that it is still going.
pub fn with_progress<T>(what: &str, work: impl FnOnce() -> T) -> T {
    let (finished, ticks) = channel::<()>();
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(move || {
            while ticks.recv_timeout(Duration::from_secs(30)) == Err(RecvTimeoutError::Timeout) {
                eprintln!("    ... {what}, {} s so far", start.elapsed().as_secs());
            }
        });
        let _finished = finished;
        work()
    })
}

/// Where the output of commands goes.
pub enum Shell {
    /// Straight to the user.
    Terminal,
    /// To a file, so that steps that run side by side do not mix their lines.
    Log(File),
}

impl Shell {
    /// A shell that writes to a new file at `path`.
    pub fn log(path: &Path) -> Result<Self> {
        fs::create_dir_all(path.parent().expect("a log is in a folder"))?;
        Ok(Self::Log(
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
        ))
    }

    /// Writes a line of the caller's own.
    pub fn say(&self, line: impl Display) {
        // A full disk or a closed pipe is no reason to stop the work that is being described.
        let _ = match self {
            Self::Terminal => writeln!(std::io::stdout(), "{line}"),
            Self::Log(file) => writeln!(&*file, "{line}"),
        };
    }

    /// Runs `command` and returns how it ended.
    pub fn status(&self, command: &mut Command) -> Result<ExitStatus> {
        Ok(self.spawn(command)?.wait()?)
    }

    /// Starts `command`.
    pub fn spawn(&self, command: &mut Command) -> Result<Child> {
        if let Self::Log(file) = self {
            command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file.try_clone()?);
        }
        command.spawn().with_context(|| cannot_start(command))
    }

    /// Runs `command`, which must succeed.
    pub fn run(&self, command: &mut Command) -> Result<()> {
        let status = self.status(command)?;
        ensure!(status.success(), "`{}` failed ({status})", show(command));
        Ok(())
    }

    /// Runs `command`, which must succeed, and returns its standard output.
    pub fn read(&self, command: &mut Command) -> Result<String> {
        let (status, output) = self.capture(command, None)?;
        if !status.success() {
            self.say(output);
            bail!("`{}` failed ({status})", show(command));
        }
        Ok(output)
    }

    /// Runs `command` for at most `limit`, and returns how it ended and its standard output.
    pub fn capture(
        &self,
        command: &mut Command,
        limit: Option<Duration>,
    ) -> Result<(ExitStatus, String)> {
        let mut sink = tempfile::tempfile()?;
        command.stdin(Stdio::null()).stdout(sink.try_clone()?);
        if let Self::Log(file) = self {
            command.stderr(file.try_clone()?);
        }
        let mut child = command.spawn().with_context(|| cannot_start(command))?;
        let start = Instant::now();
        let status = loop {
            let status = child.try_wait()?;
            if status.is_some() {
                break status;
            }
            if limit.is_some_and(|limit| start.elapsed() > limit) {
                child.kill()?;
                child.wait()?;
                break None;
            }
            thread::sleep(Duration::from_millis(20));
        };

        let mut bytes = Vec::new();
        sink.rewind()?;
        sink.read_to_end(&mut bytes)?;
        let output = String::from_utf8_lossy(&bytes).into_owned();
        let Some(status) = status else {
            self.say(output);
            bail!("`{}` did not end in {} s", show(command), start.elapsed().as_secs());
        };
        Ok((status, output))
    }
}

fn cannot_start(command: &Command) -> String {
    format!("cannot start {}", command.get_program().display())
}

/// A command as a person would type it.
fn show(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_name().unwrap_or_default();
    let words = std::iter::once(program).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}
