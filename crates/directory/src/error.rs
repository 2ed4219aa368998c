//! Why a directory was refused.

use std::fmt;

/// The first fault of a directory, for example `users[2] "sip:bob@example.org": rights[0]: unknown right`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", entry.as_ref().map(|entry| format!("{entry}: ")).unwrap_or_default())]
pub struct DirectoryError {
    /// None when the fault is in the document as a whole.
    pub entry: Option<EntryRef>,
    pub cause: String,
}

/// An entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EntryRef {
    /// `users`, `groups`, `aliases`, `areas` or `presets`.
    pub list: String,
    /// Counted from 0.
    pub index: usize,
    /// None when it cannot be read.
    pub id: Option<String>,
}

impl DirectoryError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self { entry: None, cause: shortened(&cause.to_string(), 600) }
    }

    pub(crate) fn at(list: &str, index: usize, id: Option<&str>, cause: impl fmt::Display) -> Self {
        let entry = EntryRef { list: list.to_owned(), index, id: id.map(|id| shortened(id, 200)) };
        Self { entry: Some(entry), ..Self::new(cause) }
    }
}

/// Messages quote the input, which may be huge or hold line breaks, and they end up in logs.
fn shortened(text: &str, most: usize) -> String {
    let printable = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    let mut short: String = text.chars().take(most).map(printable).collect();
    if text.chars().nth(most).is_some() {
        short.push_str("...");
    }
    short
}

impl fmt::Display for EntryRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}[{}]", self.list, self.index)?;
        self.id.iter().try_for_each(|id| write!(f, " \"{id}\""))
    }
}
