//! Every name that differs between MCPTT, MCVideo and MCData only by the service's own name.

use mcalert_model::Service;

pub(crate) const PIDF: &str = "urn:ietf:params:xml:ns:pidf";

pub(crate) struct Names {
    pub info_type: &'static str,
    pub location_type: &'static str,
    pub command_type: &'static str,
    pub info_namespace: &'static str,
    pub location_namespace: &'static str,
    pub affiliation_namespace: &'static str,
    pub alias_namespace: &'static str,
    pub info_root: &'static str,
    pub params: &'static str,
    pub uri: &'static str,
    pub string: &'static str,
    pub boolean: &'static str,
    pub reporting_uri: &'static str,
    pub signalling_event: &'static str,
}

macro_rules! names {
    ($service:literal, $capitalised:literal) => {
        &Names {
            info_type: concat!("application/vnd.3gpp.", $service, "-info+xml"),
            location_type: concat!("application/vnd.3gpp.", $service, "-location-info+xml"),
            command_type: concat!("application/vnd.3gpp.", $service, "-affiliation-command+xml"),
            info_namespace: concat!("urn:3gpp:ns:", $service, "Info:1.0"),
            location_namespace: concat!("urn:3gpp:ns:", $service, "LocationInfo:1.0"),
            affiliation_namespace: concat!("urn:3gpp:ns:", $service, "PresInfo:1.0"),
            alias_namespace: concat!("urn:3gpp:ns:", $service, "PresInfoFA:1.0"),
            info_root: concat!($service, "info"),
            params: concat!($service, "-Params"),
            uri: concat!($service, "URI"),
            string: concat!($service, "String"),
            boolean: concat!($service, "Boolean"),
            reporting_uri: concat!($service, "-reporting-uri"),
            signalling_event: concat!($capitalised, "SignallingEvent"),
        }
    };
}

impl Names {
    pub(crate) const ALL: [&'static Self; 3] =
        [names!("mcptt", "Mcptt"), names!("mcvideo", "Mcvideo"), names!("mcdata", "Mcdata")];

    pub(crate) const fn of(service: Service) -> &'static Self {
        service.pick(Self::ALL)
    }
}
