//! Tells bodies apart, by MIME type and by namespace.

use mcalert_model::Service;

use crate::{names::Names, xml};

/// A MIME type that this crate reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Info(Service),
    /// Without a service for `vnd.3gpp.location-info+xml`, which some peers send; see [`service_of`].
    Location(Option<Service>),
    Presence,
    Settings,
    AffiliationCommand(Service),
    ResourceLists,
    Filter,
}

impl Kind {
    /// The kind of a Content-Type value, whatever its letter case and parameters.
    pub fn of(content_type: &str) -> Option<Self> {
        let wanted = content_type.split(';').next()?.trim();
        let per_service = |s| [Self::Location(Some(s)), Self::Info(s), Self::AffiliationCommand(s)];
        let common =
            [Self::Presence, Self::Settings, Self::ResourceLists, Self::Filter, Self::Location(None)];
        let mut all = Service::ALL.into_iter().flat_map(per_service).chain(common);
        all.find(|kind| kind.content_type().eq_ignore_ascii_case(wanted))
    }

    pub const fn content_type(self) -> &'static str {
        match self {
            Self::Info(service) => Names::of(service).info_type,
            Self::Location(Some(service)) => Names::of(service).location_type,
            Self::Location(None) => "application/vnd.3gpp.location-info+xml",
            Self::Presence => "application/pidf+xml",
            Self::Settings => "application/poc-settings+xml",
            Self::AffiliationCommand(service) => Names::of(service).command_type,
            Self::ResourceLists => "application/resource-lists+xml",
            Self::Filter => "application/simple-filter+xml",
        }
    }
}

/// The service of an info, location or presence body: that of the first element in a service's
/// namespace, or else of the first such namespace declared.
pub fn service_of(bytes: &[u8]) -> Option<Service> {
    let root = xml::parse(bytes).ok()?;
    let used = root.descendants().filter_map(xml::Element::namespace);
    let declared = root.descendants().flat_map(xml::Element::declarations);
    used.chain(declared).find_map(|namespace| {
        Service::ALL.into_iter().find(|&service| {
            let n = Names::of(service);
            [n.info_namespace, n.location_namespace, n.affiliation_namespace, n.alias_namespace]
                .contains(&namespace)
        })
    })
}
