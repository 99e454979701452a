//! Boot options, so that one kernel binary serves many kinds of run.
//!
//! The runner writes them as `key=value` lines into a file on QEMU's firmware configuration
//! device (`fw_cfg`). Beside those given with `--option`, it always passes `cpus`, `memory` (in
//! bytes), `uefi`, `gui`, `screenshot`, `filter` and `skip`.

use core::str::FromStr;

use spin::Once;
use x86_64::instructions::port::Port;

const FILE_NAME: &[u8] = b"opt/kernel/options\0";
/// Options are read before there is a heap, into a buffer of this size.
const MAX_LEN: usize = 4096;

/// The value of the option `key`.
pub fn get(key: &str) -> Option<&'static str> {
    static FILE: Once<([u8; MAX_LEN], usize)> = Once::new();
    let (bytes, len) = FILE.call_once(read_file);
    let text = str::from_utf8(&bytes[..*len]).expect("boot options are UTF-8");
    text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
}

/// The value of the option `key` as a number or the like. Panics if it is not one.
pub fn parse<T: FromStr>(key: &str) -> Option<T> {
    let text = get(key)?;
    Some(text.parse().unwrap_or_else(|_| panic!("bad value {text:?} for the boot option {key}")))
}

/// Whether the option `key` is `true`.
pub fn flag(key: &str) -> bool {
    parse(key).unwrap_or(false)
}

fn read_file() -> ([u8; MAX_LEN], usize) {
    const SIGNATURE: u16 = 0x00;
    const DIRECTORY: u16 = 0x19;

    let mut bytes = [0; MAX_LEN];
    select(SIGNATURE);
    if read() != *b"QEMU" {
        return (bytes, 0);
    }
    select(DIRECTORY);
    for _ in 0..u32::from_be_bytes(read()) {
        let len = u32::from_be_bytes(read()) as usize;
        let item = u16::from_be_bytes(read());
        let (_reserved, name) = (read::<2>(), read::<56>());
        if name.starts_with(FILE_NAME) {
            assert!(len <= MAX_LEN, "the boot options are longer than {MAX_LEN} bytes");
            select(item);
            bytes[..len].fill_with(|| read::<1>()[0]);
            return (bytes, len);
        }
    }
    (bytes, 0)
}

/// Moves to the start of one of the device's items.
fn select(item: u16) {
    // SAFETY: this is the selector port of `fw_cfg`; writing it touches no memory.
    unsafe { Port::new(0x510).write(item) };
}

/// Reads the next `N` bytes of the selected item.
fn read<const N: usize>() -> [u8; N] {
    // SAFETY: this is the data port of `fw_cfg`; reading it touches no memory.
    core::array::from_fn(|_| unsafe { Port::new(0x511).read() })
}
