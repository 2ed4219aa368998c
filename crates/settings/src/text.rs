//! Small text files, as editors and shells on any system save them.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

const MAX_BYTES: u64 = 1 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Bytes that are neither become U+FFFD, so that
/// a comment in a legacy code page does no harm; the caller refuses that character in a value.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    let unmarked = match bytes[..] {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    Ok(unmarked.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
}

pub(crate) fn check_decoded(text: &str) -> Result<(), &'static str> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        Err("the text is not UTF-8; save it as UTF-8")
    } else {
        Ok(())
    }
}
