//! Builds the tree in one pass, without recursion, and stops at the first limit passed.

use std::{borrow::Cow, sync::Arc};

use quick_xml::{
    Error, Reader, XmlVersion,
    errors::IllFormedError,
    escape::resolve_xml_entity,
    events::{BytesRef, BytesStart, Event},
    name::PrefixDeclaration,
};

use super::{Element, Limits, is_forbidden};
use crate::BodyError;

/// These two bound the linear searches for an attribute and for a prefix.
const MAX_ATTRIBUTES: usize = 64;
const MAX_NAMESPACES: usize = 128;

const BAD_REFERENCE: &str = "an ampersand starts no known reference; write it as &amp;";

pub(super) fn tree(text: &str, limits: Limits) -> Result<Element, BodyError> {
    // Senders written in C may count the string's terminator into the body.
    let text = text.trim_end_matches('\0');
    let mut reader = Reader::from_str(text);
    let mut tree = Tree { limits, line: 1, ..Tree::default() };
    let mut counted = 0;
    loop {
        let position = reader.buffer_position() as usize;
        let passed = text.as_bytes().get(counted..position).unwrap_or_default();
        tree.line += passed.iter().filter(|&&b| b == b'\n').count();
        counted = position;
        match reader.read_event().map_err(|error| tree.malformed(cause(&error)))? {
            Event::Start(tag) => tree.open(&tag)?,
            Event::Empty(tag) => {
                tree.open(&tag)?;
                tree.close();
            }
            Event::End(_) => tree.close(),
            Event::Text(text) => tree.text(&text.xml10_content())?,
            Event::CData(text) => tree.text(&text.xml10_content())?,
            Event::GeneralRef(reference) => tree.reference(&reference)?,
            Event::DocType(_) => return Err(BodyError::Dtd),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Eof => return tree.finish(),
        }
    }
}

/// The library's own messages quote the input.
fn cause(error: &Error) -> &'static str {
    match error {
        Error::IllFormed(IllFormedError::MismatchedEndTag { .. } | IllFormedError::UnmatchedEndTag(_)) => {
            "an end tag matches no start tag"
        }
        Error::IllFormed(IllFormedError::UnclosedReference) | Error::Escape(_) => BAD_REFERENCE,
        _ => "a tag, comment or declaration is incomplete",
    }
}

#[derive(Default)]
struct Tree {
    limits: Limits,
    line: usize,
    elements: usize,
    /// Each open element, with the number of namespaces declared outside it.
    open: Vec<(Element, usize)>,
    /// Prefix and name of the namespaces in scope, innermost last.
    namespaces: Vec<(Box<str>, Arc<str>)>,
    root: Option<Element>,
}

impl Tree {
    fn open(&mut self, tag: &BytesStart<'_>) -> Result<(), BodyError> {
        if self.root.is_some() {
            return Err(self.malformed("there is a second root element"));
        }
        self.elements += 1;
        within(self.elements, self.limits.elements, "elements")?;
        within(self.open.len() + 1, self.limits.depth, "levels of nesting")?;
        let outer = self.namespaces.len();
        let attributes = self.attributes(tag)?;
        let (prefix, name) = tag.name().0.split_once(':').unwrap_or(("", tag.name().0));
        if name.is_empty() {
            return Err(self.malformed("a tag has no name; write a less-than sign as &lt;"));
        }
        let declared = self.namespaces.iter().rfind(|(known, _)| **known == *prefix);
        let element = Element {
            name: name.into(),
            namespace: declared.map(|(_, name)| name).filter(|name| !name.is_empty()).cloned(),
            attributes,
            children: Vec::new(),
            text: String::new(),
            line: self.line,
        };
        self.open.push((element, outer));
        Ok(())
    }

    /// Also brings the tag's namespace declarations into scope.
    fn attributes(&mut self, tag: &BytesStart<'_>) -> Result<Vec<super::Attribute>, BodyError> {
        let mut attributes = Vec::new();
        for (index, attribute) in tag.attributes().enumerate() {
            within(index + 1, MAX_ATTRIBUTES, "attributes on an element")?;
            let attribute =
                attribute.map_err(|_| self.malformed("an attribute is repeated or lacks a quoted value"))?;
            let value = attribute
                .normalized_value_with(XmlVersion::Implicit1_0, 1, resolve_xml_entity)
                .map_err(|_| self.malformed(BAD_REFERENCE))?;
            let value = legal(&value);
            let value = value.trim();
            let (key, prefix) = match attribute.key.as_namespace_binding() {
                Some(PrefixDeclaration::Default) => ("xmlns", Some("")),
                Some(PrefixDeclaration::Named(prefix)) => ("xmlns", Some(prefix)),
                None => (attribute.key.local_name().into_inner(), None),
            };
            self.namespaces.extend(prefix.map(|prefix| (prefix.into(), value.into())));
            attributes.push((key.into(), value.into()));
        }
        within(self.namespaces.len(), MAX_NAMESPACES, "namespaces in scope")?;
        Ok(attributes)
    }

    fn close(&mut self) {
        let Some((element, outer)) = self.open.pop() else { return };
        self.namespaces.truncate(outer);
        match self.open.last_mut() {
            Some((parent, _)) => {
                // Most parents have one child, and a vector would start with room for four.
                if parent.children.is_empty() {
                    parent.children.reserve_exact(1);
                }
                parent.children.push(element);
            }
            None => self.root = Some(element),
        }
    }

    fn text(&mut self, text: &str) -> Result<(), BodyError> {
        let blank = text.trim_ascii_start().is_empty();
        match self.open.last_mut() {
            Some((element, _)) if blank && element.text.is_empty() => {}
            Some((element, _)) => element.text.push_str(&legal(text)),
            None if blank => {}
            None => return Err(self.malformed("there is text outside the root element")),
        }
        Ok(())
    }

    fn reference(&mut self, reference: &BytesRef<'_>) -> Result<(), BodyError> {
        match (reference.resolve_char_ref(), resolve_xml_entity(reference)) {
            (Ok(Some(c)), _) => self.text(c.encode_utf8(&mut [0; 4])),
            (_, Some(text)) => self.text(text),
            _ => Err(self.malformed(BAD_REFERENCE)),
        }
    }

    fn finish(mut self) -> Result<Element, BodyError> {
        let cause = if self.open.is_empty() { "there is no element" } else { "it ends inside an element" };
        self.root.take().ok_or_else(|| self.malformed(cause))
    }

    fn malformed(&self, cause: &'static str) -> BodyError {
        BodyError::Malformed { line: self.line, cause }
    }
}

fn within(count: usize, limit: usize, what: &'static str) -> Result<(), BodyError> {
    if count > limit { Err(BodyError::Limit { what, limit }) } else { Ok(()) }
}

/// Replaces what XML cannot carry. Postgres would refuse a NUL, and with it the whole alert.
fn legal(text: &str) -> Cow<'_, str> {
    if text.contains(is_forbidden) { text.replace(is_forbidden, "\u{fffd}").into() } else { text.into() }
}
