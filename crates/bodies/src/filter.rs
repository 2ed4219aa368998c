//! The subscription filter (RFC 4661) that selects one client's or user's tuple (TS 24.379 9.3.2).
//!
//! No XPath is evaluated: the only expression understood is a test of a tuple's `id`.

use mcalert_model::Service;

use crate::{
    BodyError,
    names::{Names, PIDF},
    value,
    xml::{Element, Writer},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    /// As written. Empty when the filter selects by something else, or not at all.
    pub tuple_ids: Vec<String>,
}

impl Filter {
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let root = value::root(bytes, "filter-set")?;
        let flag = |filter: &Element, name| filter.attribute(name).and_then(value::boolean);
        let includes = root
            .children("filter")
            .filter(|filter| flag(filter, "enabled") != Some(false) && flag(filter, "remove") != Some(true))
            .flat_map(Element::descendants)
            .filter(|element| element.is("include"));
        let mut tuple_ids = Vec::new();
        for include in includes {
            let Some((_, mut rest)) = include.text().split_once("tuple") else { continue };
            while let Some((_, test)) = rest.split_once("@id") {
                let (id, after) = literal(test)
                    .ok_or_else(|| value::fault("include", include, "compares id to no string"))?;
                tuple_ids.push(id);
                rest = after;
            }
        }
        Ok(Self { tuple_ids })
    }

    pub fn to_xml(&self, service: Service) -> String {
        Writer::document("filter-set", &[("xmlns", Some("urn:ietf:params:xml:ns:simple-filter"))], |w| {
            w.element("ns-bindings", &[], |w| {
                let own = format!("{service}PI10");
                for (prefix, urn) in [("pidf", PIDF), (&own, Names::of(service).affiliation_namespace)] {
                    w.empty("ns-binding", &[("prefix", Some(prefix)), ("urn", Some(urn))]);
                }
            });
            w.element("filter", &[("id", Some("tuples"))], |w| {
                w.group("what", |w| {
                    for id in &self.tuple_ids {
                        let id = id.replace('"', "\"\"");
                        w.plain("include", Some(format!("//pidf:presence/pidf:tuple[@id=\"{id}\"]")));
                    }
                });
            });
        })
    }
}

/// Reads `= "text"` and returns the text and what follows. A doubled quote is one, as in XPath 2.0.
fn literal(test: &str) -> Option<(String, &str)> {
    let quoted = test.trim_start().strip_prefix('=')?.trim_start();
    let quote = quoted.chars().next().filter(|c| matches!(c, '"' | '\''))?;
    let (mut text, mut rest) = (String::new(), quoted);
    while let Some(inside) = rest.strip_prefix(quote) {
        let (piece, after) = inside.split_once(quote)?;
        text.push_str(piece);
        text.extend(after.starts_with(quote).then_some(quote));
        rest = after;
    }
    Some((text, rest))
}
