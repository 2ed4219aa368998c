//! The targets of a request, as a resource list (RFC 4826).

use mcalert_model::Service;

use crate::{BodyError, value, xml::Writer};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ResourceList {
    /// The URI of each entry, as written.
    pub entries: Vec<String>,
}

impl ResourceList {
    /// Joins all lists, nested ones too. References to other documents are not followed.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let root = value::root(bytes, "resource-lists")?;
        let entries = root.descendants().filter(|element| element.is("entry")).map(|entry| {
            value::attribute(entry, "uri").ok_or_else(|| value::fault("entry", entry, "has no uri"))
        });
        Ok(Self { entries: entries.collect::<Result<_, _>>()? })
    }

    /// The same in every service.
    pub fn to_xml(&self, _: Service) -> String {
        Writer::document("resource-lists", &[("xmlns", Some("urn:ietf:params:xml:ns:resource-lists"))], |w| {
            w.element("list", &[], |w| {
                self.entries.iter().for_each(|uri| w.empty("entry", &[("uri", Some(uri))]));
            });
        })
    }
}
