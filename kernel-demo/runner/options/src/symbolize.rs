//! The arguments of `symbolize`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Parser;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::{existing_file, flag, new_file};

/// Adds function, file and line to the code addresses in a kernel's log
#[derive(Parser, Clone, Debug)]
pub struct Symbolize {
    /// The kernel's ELF file, from the build that wrote the log
    #[arg(value_parser = PathBufValueParser::new().try_map(existing_file))]
    pub kernel: PathBuf,

    /// The log [default: standard input]
    #[arg(value_parser = PathBufValueParser::new().try_map(existing_file))]
    pub log: Option<PathBuf>,

    /// Draw the last list of folded stacks in the log
    #[arg(long, value_name = "FILE.svg", value_parser = PathBufValueParser::new().try_map(new_picture))]
    pub flamegraph: Option<PathBuf>,

    /// How far above the addresses in its file the kernel ran [default: what the log says, or 0]
    #[arg(long, value_name = "0xHEX", value_parser = hexadecimal)]
    pub offset: Option<u64>,

    /// Show the functions of kheap and the standard library too
    #[arg(long)]
    pub all_frames: bool,
}

impl Symbolize {
    /// The command-line arguments that parse back into `self`.
    pub fn to_args(&self) -> Vec<OsString> {
        // The paths are absolute, so none starts with a dash.
        let mut args = vec![self.kernel.clone().into()];
        args.extend(self.log.clone().map(OsString::from));
        args.extend(self.flamegraph.iter().map(|file| flag("flamegraph", file)));
        args.extend(self.offset.map(|offset| flag("offset", format!("{offset:#x}"))));
        args.extend(self.all_frames.then(|| "--all-frames".into()));
        args
    }
}

/// The ending keeps a slip such as `--flamegraph serial.log` from overwriting the log.
pub(crate) fn new_picture(file: PathBuf) -> Result<PathBuf, String> {
    let is_svg = file.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("svg"));
    if is_svg { new_file(file) } else { Err("its name must end in .svg".into()) }
}

fn hexadecimal(text: &str) -> Result<u64, String> {
    let digits = text.strip_prefix("0x").map(|digits| digits.replace('_', ""));
    let number = digits.and_then(|digits| u64::from_str_radix(&digits, 16).ok());
    number.ok_or_else(|| "expected a number such as 0x8000000000".into())
}
