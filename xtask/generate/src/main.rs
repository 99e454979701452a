//! Prints a file that is generated from the source: `header CRATE_FOLDER` or `api RUSTDOC_JSON`.

#![forbid(unsafe_code)]

use std::env;
use std::io::{Write, stdout};
use std::path::Path;

use anyhow::{Error, Result, bail};

fn main() -> Result<()> {
    let args: Vec<_> = env::args_os().skip(1).collect();
    match &args[..] {
        [what, folder] if what == "header" => header(folder.as_ref()),
        [what, json] if what == "api" => api(json.as_ref()),
        _ => bail!("expected `header CRATE_FOLDER` or `api RUSTDOC_JSON`"),
    }
}

fn header(folder: &Path) -> Result<()> {
    let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).map_err(Error::msg)?;
    let builder = cbindgen::Builder::new().with_config(config);
    builder.with_src(folder.join("src/lib.rs")).generate()?.write(stdout());
    Ok(())
}

fn api(json: &Path) -> Result<()> {
    // Blanket implementations follow from the rest. Auto traits stay: losing `Sync` breaks users.
    let api = public_api::Builder::from_rustdoc_json(json).omit_blanket_impls(true).build()?;
    let unstable = ["core::marker::Freeze for", "core::marker::UnsafeUnpin for"];
    for item in api.items().map(ToString::to_string) {
        if !unstable.iter().any(|name| item.contains(name)) {
            writeln!(stdout(), "{item}")?;
        }
    }
    Ok(())
}
