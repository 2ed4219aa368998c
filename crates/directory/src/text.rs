//! From a file's bytes to its text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::DirectoryError;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page is refused, since
/// nothing says which one it is.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, DirectoryError> {
    let (encoding, mark) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(DirectoryError::new("the text is UTF-32 or binary: save it as UTF-8"));
        }
        // Every format read here starts with an ASCII character.
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    };
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if malformed {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        let name = encoding.name();
        return Err(DirectoryError::new(format!("line {line} is not valid {name}: save the file as UTF-8")));
    }
    Ok(text)
}
