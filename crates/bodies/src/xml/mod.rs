//! A bounded element tree, matched by local name.
//!
//! Peers use any prefix, the wrong namespace or none, so a namespace is reported but never needed.
//! Names match in any letter case, which the 3GPP schemas themselves mix (`Longitude`, `longitude`).
//! A DTD is refused, so no entity is ever expanded or fetched.

mod decode;
mod read;
mod write;

use std::{borrow::Cow, sync::Arc};

use crate::BodyError;
pub use decode::with_charset;
pub(crate) use write::Writer;

/// What a document may cost. Past any of these it is refused with [`BodyError::Limit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub bytes: usize,
    /// Levels of nesting; the root is the first.
    pub depth: usize,
    pub elements: usize,
}

impl Limits {
    /// For the body of a SIP message.
    pub const BODY: Self = Self { bytes: 1 << 20, depth: 32, elements: 32_768 };
    /// For a group document or user profile that an operator imports.
    pub const DOCUMENT: Self = Self { bytes: 64 << 20, depth: 64, elements: 2_000_000 };
}

impl Default for Limits {
    fn default() -> Self {
        Self::BODY
    }
}

/// Local name and value.
type Attribute = (Box<str>, Box<str>);

/// An element with all that it contains.
#[derive(Clone, Debug, PartialEq)]
pub struct Element {
    name: Box<str>,
    namespace: Option<Arc<str>>,
    attributes: Vec<Attribute>,
    children: Vec<Element>,
    text: String,
    line: usize,
}

/// Reads a document within [`Limits::BODY`] and returns its root.
pub fn parse(bytes: &[u8]) -> Result<Element, BodyError> {
    parse_with(bytes, Limits::BODY)
}

/// Reads a document in UTF-8, UTF-16 or the encoding it declares, and returns its root.
pub fn parse_with(bytes: &[u8], limits: Limits) -> Result<Element, BodyError> {
    if bytes.len() > limits.bytes {
        return Err(BodyError::Limit { what: "bytes", limit: limits.bytes });
    }
    read::tree(&decode::to_text(bytes)?, limits)
}

impl Element {
    /// The name without its prefix.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether this is the element's local name.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// `None` also when the prefix was never declared.
    pub fn namespace(&self) -> Option<&str> {
        self.namespace.as_deref()
    }

    /// The trimmed value of the attribute with this local name.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Local names and trimmed values. Every namespace declaration is named `xmlns`.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.attributes.iter().map(|(key, value)| (&**key, &**value))
    }

    /// The first child with this local name.
    pub fn child(&self, name: &str) -> Option<&Element> {
        self.elements().find(|child| child.is(name))
    }

    /// Every child with this local name.
    pub fn children<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Element> {
        self.elements().filter(move |child| child.is(name))
    }

    /// Every child, in document order.
    pub fn elements(&self) -> std::slice::Iter<'_, Element> {
        self.children.iter()
    }

    /// The element's own text, trimmed.
    pub fn text(&self) -> &str {
        self.text.trim()
    }

    /// The line on which the element starts, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }

    /// The first that passes the test, of this element and all below it.
    pub fn find(&self, test: &impl Fn(&Element) -> bool) -> Option<&Element> {
        if test(self) { Some(self) } else { self.elements().find_map(|child| child.find(test)) }
    }

    /// This element and all below it, in document order.
    pub fn descendants(&self) -> impl Iterator<Item = &Element> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let next = pending.pop()?;
            pending.extend(next.elements().rev());
            Some(next)
        })
    }

    /// The namespaces that this element declares, used or not.
    pub fn declarations(&self) -> impl Iterator<Item = &str> {
        self.attributes().filter(|(key, _)| *key == "xmlns").map(|(_, value)| value)
    }
}

/// Makes text safe as element content or as an attribute value in either kind of quotes.
/// A character that XML cannot carry becomes U+FFFD.
pub fn escape(text: &str) -> Cow<'_, str> {
    // Tabs and line ends are escaped because a reader would normalise them (XML 1.0 2.11, 3.3.3).
    let replacement = |c| match c {
        '&' => Some("&amp;"),
        '<' => Some("&lt;"),
        '>' => Some("&gt;"),
        '"' => Some("&quot;"),
        '\'' => Some("&apos;"),
        '\t' => Some("&#9;"),
        '\n' => Some("&#10;"),
        '\r' => Some("&#13;"),
        c if is_forbidden(c) => Some("\u{fffd}"),
        _ => None,
    };
    if text.chars().all(|c| replacement(c).is_none()) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        match replacement(c) {
            Some(replacement) => escaped.push_str(replacement),
            None => escaped.push(c),
        }
    }
    Cow::Owned(escaped)
}

/// Outside the `Char` production of XML 1.0 2.2.
fn is_forbidden(c: char) -> bool {
    matches!(c, '\0'..='\u{8}' | '\u{b}' | '\u{c}' | '\u{e}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}')
}
