//! From bytes to text, code pages included, and from offsets to lines.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1254};

use super::{Document, report::Fault};

/// Takes a WHATWG label, or a Windows number such as `1250` or `cp932`.
pub(super) fn code_page(label: &str) -> Result<&'static Encoding, Fault> {
    let label = label.trim().to_ascii_lowercase();
    let known = match label.trim_start_matches("windows-").trim_start_matches("cp") {
        "932" => "shift_jis".into(),
        "936" => "gbk".into(),
        "949" => "euc-kr".into(),
        "950" => "big5".into(),
        number => format!("windows-{number}"),
    };
    let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    find(&label).or_else(|| find(&known)).ok_or_else(|| {
        Fault::whole(format!("--encoding {label:?} is unknown: expected a name such as windows-1252"))
    })
}

/// Unicode is recognised first, so that one `--encoding` serves a mixed set of files.
pub(super) fn decode<'a>(
    bytes: &'a [u8],
    code_page: Option<&'static Encoding>,
    document: &mut Document,
) -> Result<Cow<'a, str>, Fault> {
    let error = match crate::decode(bytes) {
        Ok(text) => return Ok(text),
        Err(error) => error,
    };
    if Encoding::for_bom(bytes).is_some() || bytes.contains(&0) {
        return Err(Fault::whole(error));
    }
    if let Some(encoding) = code_page {
        let (text, malformed) = encoding.decode_without_bom_handling(bytes);
        if malformed {
            let line = Lines::new(text.as_bytes()).at(text.find('\u{fffd}').unwrap_or_default());
            return Err(Fault::at(line, format!("the text is not {}: check --encoding", encoding.name())));
        }
        return Ok(text);
    }
    let first = Encoding::utf8_valid_up_to(bytes);
    let Some(doubt) = first_doubt(bytes) else {
        let message = "the text is not UTF-8 and was read as windows-1252; --encoding chooses another";
        document.warn(Lines::new(bytes).at(first), message);
        return Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0);
    };
    // A whole word of UTF-8 is no accident.
    if !bytes[..first].is_ascii() && bytes[..first].last().is_some_and(u8::is_ascii) {
        let cause = "the file starts as UTF-8, but this line is not: type it again, or check --encoding";
        return Err(Fault::at(Lines::new(bytes).at(first), cause));
    }
    let at = doubt.max(first);
    let in_word = |byte: &&u8| !byte.is_ascii() || byte.is_ascii_alphabetic();
    let start = at - bytes[..at].iter().rev().take(20).take_while(in_word).count();
    let word = &bytes[start..at + bytes[at..].iter().take(20).take_while(in_word).count()];
    let readings = [WINDOWS_1252, WINDOWS_1250, WINDOWS_1251]
        .map(|encoding| format!("{:?} in {}", encoding.decode_without_bom_handling(word).0, encoding.name()));
    if looks_western(bytes) {
        let message =
            format!("the text is not UTF-8 and was read as {}; --encoding chooses another", readings[0]);
        document.warn(Lines::new(bytes).at(at), message);
        return Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0);
    }
    let cause = format!(
        "the text is not {} and its code page is ambiguous ({}): save it as UTF-8, or name it with --encoding",
        UTF_8.name(),
        readings.join(", ")
    );
    Err(Fault::at(Lines::new(bytes).at(at), cause))
}

/// Whether the letters' neighbours suit Western languages best, as in `Genève` but not in `Hasièi`.
fn looks_western(bytes: &[u8]) -> bool {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    for line in bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.is_ascii()).take(1000) {
        detector.feed(line, false);
    }
    detector.feed(b"\n", true);
    detector.guess(None, Utf8Detection::Deny) == WINDOWS_1252
}

/// The first byte whose meaning depends on the code page. There is none if the Western, Central
/// European and Turkish pages agree on every byte, and accented letters stand in Latin words.
fn first_doubt(bytes: &[u8]) -> Option<usize> {
    let high: Vec<u8> = (0x80..=0xff).collect();
    let [western, central, turkish] = [WINDOWS_1252, WINDOWS_1250, WINDOWS_1254]
        .map(|encoding| encoding.decode_without_bom_handling(&high).0.chars().collect::<Vec<_>>());
    let mut offset = 0;
    for run in bytes.chunk_by(|a, b| a.is_ascii() == b.is_ascii()) {
        let neighbours = [bytes[..offset].last(), bytes.get(offset + run.len())];
        let in_latin_word = neighbours.into_iter().flatten().any(u8::is_ascii_alphabetic);
        let doubtful = |&byte: &u8| {
            let index = usize::from(byte & 0x7f);
            let c = western[index];
            c != central[index] || c != turkish[index] || (c.is_alphabetic() && !in_latin_word)
        };
        if !run.is_ascii() && (run.len() > 2 || run.iter().any(doubtful)) {
            return Some(offset);
        }
        offset += run.len();
    }
    None
}

/// Finds line numbers, in one pass when offsets ascend. A line ends in LF, CRLF or CR.
pub(super) struct Lines<'a> {
    bytes: &'a [u8],
    offset: usize,
    line: usize,
}

impl<'a> Lines<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: 0, line: 1 }
    }

    pub(super) fn at(&mut self, offset: usize) -> usize {
        if offset < self.offset {
            *self = Self::new(self.bytes);
        }
        let bytes = self.bytes;
        let ends_line =
            |&i: &usize| bytes[i] == b'\n' || (bytes[i] == b'\r' && bytes.get(i + 1) != Some(&b'\n'));
        self.line += (self.offset..offset.min(bytes.len())).filter(ends_line).count();
        self.offset = offset;
        self.line
    }

    /// The line on which a slice of the text starts.
    pub(super) fn of(&mut self, part: &str) -> usize {
        self.at(part.as_ptr().addr().saturating_sub(self.bytes.as_ptr().addr()))
    }
}

/// Also trims the invisible characters that come with copying and pasting.
pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'..='\u{200f}'))
}

/// A header or property name in snake case.
pub(super) fn key(text: &str) -> String {
    trim(text).to_lowercase().replace([' ', '-', '\u{a0}'], "_")
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match trim(text).to_ascii_lowercase().as_str() {
        "true" | "yes" | "1" => Ok(true),
        "false" | "no" | "0" => Ok(false),
        _ => Err(format!("expected true or false, not {text:?}")),
    }
}

/// A limit, or None for an empty text. Spreadsheets write 8 as 8.0.
pub(super) fn limit(text: &str) -> Result<Option<u32>, String> {
    match text.strip_suffix(".0").unwrap_or(text).parse::<i32>() {
        Ok(number @ 1..) => Ok(Some(number.unsigned_abs())),
        _ if text.is_empty() => Ok(None),
        _ => Err(format!("expected a whole number from 1 to {}, not {text:?}", i32::MAX)),
    }
}

/// A name on one line, or None for an empty text.
pub(super) fn name(text: &str) -> Option<String> {
    let lines = text.split(['\r', '\n', '\t']).map(trim).filter(|line| !line.is_empty());
    Some(lines.collect::<Vec<_>>().join(" ")).filter(|name| !name.is_empty())
}

/// The words of a list of rights or services.
pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || "|,;".contains(c)).filter(|word| !word.is_empty())
}
