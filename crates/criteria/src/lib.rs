//! Who takes part in an ad hoc group emergency alert. No I/O and no clock.
//!
//! TS 24.379 12.1A leaves the meaning of criteria to local policy, so the whole language is a local choice;
//! `docs/railways.md` is its manual. Text is read into [`Criteria`]. Given the presets, the areas and the
//! alert's place, those become a [`Selector`], which says where to look ([`Sources`]) and whom to take.

mod frmcs;
mod parse;
mod selector;
mod sources;
mod term;
#[cfg(test)]
mod tests;

pub use selector::{Details, Scene, Selector, Subject};
pub use sources::Sources;
pub use term::{Criteria, Names};

/// Why criteria were refused. It never quotes a coordinate, since refusals are logged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unreadable(String);

type Result<T, E = Unreadable> = std::result::Result<T, E>;

fn fault<T>(reason: impl Into<String>) -> Result<T> {
    Err(Unreadable(reason.into()))
}
