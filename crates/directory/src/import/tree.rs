//! Finding things in 3GPP documents, whatever their namespace, order, letter case or release.

use std::{fmt::Display, str::FromStr};

use mcalert_bodies::xml::Element;
use mcalert_model::IdError;

use super::{report::Fault, text};

/// The elements at a path such as `list/entry`. Releases differ in what they put inside `anyExt`, so
/// each step looks there too.
pub(super) fn all<'a>(root: &'a Element, path: &str) -> Vec<&'a Element> {
    fn step<'a>(parent: &'a Element, name: &str, found: &mut Vec<&'a Element>) {
        for child in parent.elements() {
            if child.is(name) {
                found.push(child);
            } else if child.is("anyExt") {
                step(child, name, found);
            }
        }
    }
    path.split('/').fold(vec![root], |parents, name| {
        let mut found = Vec::new();
        parents.into_iter().for_each(|parent| step(parent, name, &mut found));
        found
    })
}

pub(super) fn first<'a>(root: &'a Element, path: &str) -> Option<&'a Element> {
    all(root, path).into_iter().next()
}

pub(super) fn required<'a>(parent: &'a Element, path: &str) -> Result<&'a Element, Fault> {
    first(parent, path).ok_or_else(|| fault(parent, format!("<{path}> is missing")))
}

pub(super) fn attribute<'a>(element: &'a Element, name: &str) -> Option<&'a str> {
    element.attributes().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

pub(super) fn fault(element: &Element, cause: impl Display) -> Fault {
    Fault::at(element.line(), format!("<{}>: {cause}", element.name()))
}

/// The element's text, read by `parse`.
pub(super) fn value<T>(element: &Element, parse: fn(&str) -> Result<T, String>) -> Result<T, Fault> {
    parse(element.text()).map_err(|cause| fault(element, cause))
}

/// Whether any element at the path is true. An absent right is false, and rules combine by OR.
pub(super) fn any_true(root: &Element, path: &str) -> Result<bool, Fault> {
    all(root, path).into_iter().try_fold(false, |any, element| Ok(value(element, text::boolean)? || any))
}

/// Whether an element that counts by its presence is there. Some writers put `false` in it.
pub(super) fn flag(root: &Element, path: &str) -> bool {
    first(root, path).is_some_and(|element| text::boolean(element.text()) != Ok(false))
}

/// The ID that an element gives: in `uri-entry`, in the attribute `uri` or `id`, or as its text.
pub(super) fn id<T: FromStr<Err = IdError>>(element: &Element) -> Result<T, Fault> {
    let text = first(element, "uri-entry")
        .map(Element::text)
        .or_else(|| attribute(element, "uri"))
        .or_else(|| attribute(element, "id"))
        .unwrap_or(element.text());
    text.parse().map_err(|error| fault(element, error))
}

/// The IDs of a list's entries, or None when there is no such list.
pub(super) fn id_list<T: FromStr<Err = IdError>>(
    root: &Element,
    path: &str,
) -> Result<Option<Vec<T>>, Fault> {
    first(root, path).map(|_| all(root, &format!("{path}/entry")).into_iter().map(id).collect()).transpose()
}
