//! The bodies through the crate's public interface, with xmllint as the independent judge.

// Helpers outside `#[test]` functions fail a test in the same way.
#![allow(clippy::unwrap_used)]

mod arbitrary;
mod dialects;
mod info;
mod location;
mod properties;
mod samples;
mod schemas;
mod support;
mod xml;
