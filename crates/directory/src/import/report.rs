//! Faults and warnings, each with its file and line.

use std::fmt;

use mcalert_bodies::BodyError;
use serde::Serialize;

use crate::DirectoryError;

const MAX_WARNINGS: usize = 1000;

/// Why nothing was imported, shown as `users.csv, line 7: unknown right "x"`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{}: {cause}", place(file, *line))]
pub struct ImportError {
    pub file: String,
    /// Counted from 1. None when the fault is in the file as a whole.
    pub line: Option<usize>,
    pub cause: String,
}

/// Something that was imported but may not be what was meant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[schema(as = ImportWarning)]
pub struct Warning {
    pub file: String,
    pub line: Option<usize>,
    pub message: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", place(&self.file, self.line), self.message)
    }
}

fn place(file: &str, line: Option<usize>) -> String {
    line.map_or_else(|| file.to_owned(), |line| format!("{file}, line {line}"))
}

/// Input that is quoted in a message is cut short, and its control characters are escaped.
fn printable(text: impl fmt::Display) -> String {
    DirectoryError::new(text).cause
}

/// A fault whose file the caller knows.
#[derive(Debug)]
pub(super) struct Fault {
    line: Option<usize>,
    cause: String,
}

impl Fault {
    pub(super) fn at(line: impl Into<Option<usize>>, cause: impl fmt::Display) -> Self {
        Self { line: line.into(), cause: printable(cause) }
    }

    pub(super) fn whole(cause: impl fmt::Display) -> Self {
        Self::at(None, cause)
    }

    pub(super) fn in_file(self, file: &str) -> ImportError {
        ImportError { file: printable(file), line: self.line, cause: self.cause }
    }
}

impl From<BodyError> for Fault {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Malformed { line, cause } => {
                Self::at(line, format!("the XML is not well-formed: {cause}"))
            }
            other => Self::whole(other),
        }
    }
}

/// Keeps the first warnings and counts the rest.
#[derive(Clone, Debug, Default)]
pub(super) struct Warnings {
    kept: Vec<Warning>,
    dropped: usize,
}

impl Warnings {
    pub(super) fn add(&mut self, file: &str, line: Option<usize>, message: impl fmt::Display) {
        if self.kept.len() < MAX_WARNINGS {
            self.kept.push(Warning { file: printable(file), line, message: printable(message) });
        } else {
            self.dropped += 1;
        }
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        let room = other.kept.len().min(MAX_WARNINGS - self.kept.len());
        self.kept.extend_from_slice(&other.kept[..room]);
        self.dropped += other.dropped + other.kept.len() - room;
    }

    pub(super) fn into_list(mut self) -> Vec<Warning> {
        if let Some(last) = self.kept.last().filter(|_| self.dropped > 0) {
            let message = format!("{} more warnings are not shown", self.dropped);
            self.kept.push(Warning { file: last.file.clone(), line: None, message });
        }
        self.kept
    }
}
