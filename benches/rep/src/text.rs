//! Turns the bytes of a file into lines of text, and never reads far past the size limit.

use std::io::{self, Read};

use flate2::read::MultiGzDecoder;

use crate::{Error, MAX_FILE_BYTES};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Unpacks and decodes a file. A byte that is not text becomes U+FFFD, which fails its own line.
pub fn decode(source: impl Read) -> Result<String, Error> {
    let mut bytes = read_bounded(source, Error::Io)?;
    if bytes.starts_with(&GZIP_MAGIC) {
        bytes = read_bounded(MultiGzDecoder::new(&bytes[..]), Error::Gzip)?;
    }
    Ok(match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    })
}

/// Splits at LF, CRLF and CR.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().flat_map(|line| line.split('\r'))
}

fn read_bounded(source: impl Read, wrap: fn(io::Error) -> Error) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(wrap)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Error::TooLarge);
    }
    Ok(bytes)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    // An odd byte at the end becomes a lone surrogate, and so U+FFFD.
    let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0xd800, unit));
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}
