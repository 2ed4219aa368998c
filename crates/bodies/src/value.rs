//! What the readers of all bodies share: the root, and values in their several spellings.

use std::str::FromStr;

use chrono::{DateTime, Datelike, NaiveDateTime, SecondsFormat, Timelike, Utc};

use crate::{
    BodyError,
    xml::{self, Element},
};

/// Reads a body whose root must have this name.
pub(crate) fn root(bytes: &[u8], expected: &'static str) -> Result<Element, BodyError> {
    let root = in_clear(bytes)?;
    if root.is(expected) { Ok(root) } else { Err(BodyError::Root { expected }) }
}

/// Reads a body, unless any part of it is encrypted: that part must not pass for absent.
pub(crate) fn in_clear(bytes: &[u8]) -> Result<Element, BodyError> {
    let root = xml::parse(bytes)?;
    if root.find(&is_encrypted).is_some() { Err(BodyError::Encrypted) } else { Ok(root) }
}

/// An element is marked or replaced; a URI in an attribute carries the cipher's parameters.
fn is_encrypted(element: &Element) -> bool {
    element.is("EncryptedData")
        || element.attributes().any(|(key, value)| match key {
            "type" => value.eq_ignore_ascii_case("Encrypted"),
            _ => value.contains(';') && value.contains(";iv=") && value.contains(";key-id="),
        })
}

/// The value of a wrapped or plain element: the text of its child if it has one, else its own.
pub(crate) fn text(element: &Element) -> Option<&str> {
    element.elements().find_map(text).or_else(|| Some(element.text()).filter(|text| !text.is_empty()))
}

pub(crate) fn parsed<T: FromStr>(element: &Element) -> Option<T> {
    text(element)?.parse().ok()
}

/// The value of the first child with this name.
pub(crate) fn child<T: FromStr>(parent: &Element, name: &str) -> Option<T> {
    parsed(parent.child(name)?)
}

/// An empty attribute counts as absent.
pub(crate) fn attribute<T: FromStr>(element: &Element, name: &str) -> Option<T> {
    element.attribute(name).filter(|value| !value.is_empty())?.parse().ok()
}

/// The children with this name, whether directly below the parent or in its `anyExt`.
pub(crate) fn extended<'a>(parent: &'a Element, name: &'a str) -> impl Iterator<Item = &'a Element> {
    parent.children(name).chain(parent.children("anyExt").flat_map(move |ext| ext.children(name)))
}

/// The first readable value among [`extended`].
pub(crate) fn extension<T: FromStr>(parent: &Element, name: &str) -> Option<T> {
    extended(parent, name).find_map(parsed)
}

/// The first element with this name, at any depth.
pub(crate) fn anywhere<'a>(root: &'a Element, name: &str) -> Option<&'a Element> {
    root.find(&|element| element.is(name))
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    let spellings = [("true", true), ("1", true), ("false", false), ("0", false)];
    spellings.into_iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| value)
}

pub(crate) fn flag(element: &Element) -> Option<bool> {
    boolean(text(element)?)
}

/// An `xs:dateTime`. Local choice: one without a zone is in UTC.
pub(crate) fn time(text: &str) -> Option<DateTime<Utc>> {
    let zoned = DateTime::parse_from_rfc3339(text).or_else(|_| text.parse()).map(|time| time.to_utc());
    let time = zoned.or_else(|_| text.parse::<NaiveDateTime>().map(|time| time.and_utc())).ok()?;
    writable(time)
}

pub(crate) fn time_text(time: DateTime<Utc>) -> Option<String> {
    Some(writable(time)?.to_rfc3339_opts(SecondsFormat::AutoSi, true))
}

/// `xs:dateTime` has no leap second, and RFC 3339 has only years of four digits.
fn writable(time: DateTime<Utc>) -> Option<DateTime<Utc>> {
    time.with_nanosecond(time.nanosecond().min(999_999_999)).filter(|time| (1..=9999).contains(&time.year()))
}

pub(crate) fn fault(name: &'static str, element: &Element, fault: &'static str) -> BodyError {
    BodyError::Value { name, line: element.line(), fault }
}

/// Defines an enumeration whose values are words on the wire.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$variant_meta])* $variant),+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The word on the wire.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),+
                }
            }

            /// The value that a word stands for, in any letter case.
            pub fn of(word: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|value| value.as_str().eq_ignore_ascii_case(word))
            }
        }
    };
}
pub(crate) use words;
