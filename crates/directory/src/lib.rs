//! Users, groups, aliases and areas, and the files they come in.

mod document;
mod entry;
mod error;
pub mod import;
#[cfg(test)]
mod tests;
mod text;
mod user;

pub use document::Directory;
pub use entry::{Alias, Group, Preset};
pub use error::{DirectoryError, EntryRef};
pub use text::decode;
pub use user::{Announce, Right, User};
