//! Saves the screen through QEMU's machine protocol (QMP), on a socket in the run's folder.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

/// The socket's name inside the folder.
pub const SOCKET: &str = "monitor.sock";
const PICTURE: &str = "screen.png";

/// Writes the screen of the QEMU that runs in `folder` to `file`, as a PNG.
pub fn screenshot(folder: &Path, file: &Path) -> Result<()> {
    let socket = UnixStream::connect(folder.join(SOCKET)).context("cannot reach QEMU's monitor")?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    let mut monitor = BufReader::new(socket);
    call(&mut monitor, "qmp_capabilities", json!({}))?;
    call(&mut monitor, "screendump", json!({ "filename": PICTURE, "format": "png" }))
        .context("cannot save the screen, which takes QEMU 7.1 or later")?;
    fs::write(file, fs::read(folder.join(PICTURE))?)
        .with_context(|| format!("cannot write {}", file.display()))
}

/// Sends a command and waits for its answer, past the greeting and any notices.
fn call(monitor: &mut BufReader<UnixStream>, command: &str, arguments: Value) -> Result<()> {
    let request = json!({ "execute": command, "arguments": arguments });
    monitor.get_mut().write_all(format!("{request}\n").as_bytes())?;
    for line in monitor.lines() {
        let answer: Value = serde_json::from_str(&line?)?;
        if let Some(error) = answer.get("error") {
            bail!("QEMU refused {command}: {}", error["desc"]);
        }
        if answer.get("return").is_some() {
            return Ok(());
        }
    }
    bail!("QEMU closed its monitor")
}
