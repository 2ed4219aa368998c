//! The request that another user affiliate or de-affiliate, in negotiated mode (TS 24.379 F.4).

use mcalert_model::{GroupId, Service};

use crate::{BodyError, value, xml::Writer};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct AffiliationCommand {
    pub affiliate: Vec<GroupId>,
    pub deaffiliate: Vec<GroupId>,
}

impl AffiliationCommand {
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let root = value::root(bytes, "command-list")?;
        let groups = |names: &[&str]| -> Result<Vec<GroupId>, BodyError> {
            root.elements()
                .filter(|command| names.iter().any(|name| command.is(name)))
                .flat_map(|command| command.children("group"))
                .map(|group| {
                    value::parsed(group).ok_or_else(|| value::fault("group", group, "is not a usable ID"))
                })
                .collect()
        };
        Ok(Self {
            affiliate: groups(&["affiliate"])?,
            deaffiliate: groups(&["de-affiliate", "deaffiliate"])?,
        })
    }

    /// The same in every service; only the MIME type differs.
    pub fn to_xml(&self, _: Service) -> String {
        Writer::document("command-list", &[("xmlns", Some("urn:3gpp:ns:affiliationCommand:1.0"))], |w| {
            for (name, groups) in [("affiliate", &self.affiliate), ("de-affiliate", &self.deaffiliate)] {
                w.group(name, |w| groups.iter().for_each(|group| w.plain("group", Some(group))));
            }
        })
    }
}
