//! From bytes to text: a byte-order mark decides, then the first character, then the declaration
//! (XML 1.0 appendix F). Nothing is guessed: bytes that do not fit are an error.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::BodyError;

/// No real declaration is longer, with the blank lines that some senders put before it.
const DECLARATION_BYTES: usize = 256;

/// Applies the `charset` parameter of a MIME part, for any `parse` to read the result. It ranks
/// below a byte-order mark and above the declaration (RFC 7303 3.2). A label that is unknown or does
/// not fit the bytes is ignored, and so are those of Unicode, which the bytes themselves reveal.
pub fn with_charset<'a>(bytes: &'a [u8], charset: Option<&str>) -> Cow<'a, [u8]> {
    charset
        .and_then(|label| Encoding::for_label_no_replacement(label.as_bytes()))
        .filter(|encoding| encoding.output_encoding() != UTF_8 && Encoding::for_bom(bytes).is_none())
        .and_then(|encoding| encoding.decode_without_bom_handling_and_without_replacement(bytes))
        // The mark overrules a declaration that is no longer true.
        .map_or(Cow::Borrowed(bytes), |text| Cow::Owned(format!("\u{feff}{text}").into_bytes()))
}

pub(super) fn to_text(bytes: &[u8]) -> Result<Cow<'_, str>, BodyError> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        // UTF-32, whose little-endian mark begins like that of UTF-16.
        (_, [0, 0, ..] | [_, _, 0, 0, ..]) => {
            return Err(BodyError::UnknownEncoding);
        }
        (Some(marked), _) => marked,
        (None, [0, ..]) => (UTF_16BE, 0),
        (None, [_, 0, ..]) => (UTF_16LE, 0),
        (None, _) => (declared(bytes)?, 0),
    };
    let bytes = &bytes[mark..];
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        let (lossy, _) = encoding.decode_without_bom_handling(bytes);
        let line = lossy.chars().take_while(|&c| c != '\u{fffd}').filter(|&c| c == '\n').count() + 1;
        BodyError::Encoding { encoding: encoding.name(), line }
    })
}

fn declared(bytes: &[u8]) -> Result<&'static Encoding, BodyError> {
    let Some(label) = label(&bytes[..bytes.len().min(DECLARATION_BYTES)]) else { return Ok(UTF_8) };
    let encoding = Encoding::for_label_no_replacement(label).ok_or(BodyError::UnknownEncoding)?;
    // The declaration was legible byte by byte, so a claim of UTF-16 is left over from a conversion.
    Ok(encoding.output_encoding())
}

fn label(head: &[u8]) -> Option<&[u8]> {
    let declaration = head.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&b| b == b'>').next()?;
    let start = declaration.windows(8).position(|word| word == b"encoding")?;
    declaration[start..].split(|b| b"\"'".contains(b)).nth(1)
}
