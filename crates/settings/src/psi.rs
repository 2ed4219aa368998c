//! Public service identities: this server's, and those of the functions it works with.

use mcalert_model::Service;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Settings;

/// Public service identities that differ from the defaults, and those of other servers.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Psi {
    /// The participating function's PSIs, in place of `sip:<service>-pf@<domain>`.
    pub participating: ServicePsis,
    /// The controlling function's PSIs, in place of `sip:<service>-cf@<domain>`.
    pub controlling: ServicePsis,
    /// The participating functions that serve the users of other domains. Each is believed about who is
    /// calling.
    pub remote_participating: Vec<RemoteParticipating>,
    /// The PSIs of further controlling functions. Their notices are believed and passed on to clients.
    pub remote_controlling: Vec<String>,
}

/// One function's PSI for each service.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ServicePsis {
    /// The SIP URI for MCPTT.
    pub mcptt: Option<String>,
    /// The SIP URI for MCVideo.
    pub mcvideo: Option<String>,
    /// The SIP URI for MCData.
    pub mcdata: Option<String>,
}

/// The participating function of another domain.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RemoteParticipating {
    /// The host part of the IDs of the users it serves.
    pub domain: String,
    /// Its MCPTT PSI, if not `sip:mcptt-pf@<that domain>`.
    pub mcptt: Option<String>,
    /// Its MCVideo PSI, if not `sip:mcvideo-pf@<that domain>`.
    pub mcvideo: Option<String>,
    /// Its MCData PSI, if not `sip:mcdata-pf@<that domain>`.
    pub mcdata: Option<String>,
}

impl ServicePsis {
    fn psi(&self, service: Service, function: &str, domain: &str) -> String {
        written_or_default([&self.mcptt, &self.mcvideo, &self.mcdata], service, function, domain)
    }
}

impl RemoteParticipating {
    pub fn psi(&self, service: Service) -> String {
        written_or_default([&self.mcptt, &self.mcvideo, &self.mcdata], service, "pf", &self.domain)
    }
}

fn written_or_default(row: [&Option<String>; 3], service: Service, function: &str, domain: &str) -> String {
    service.pick(row).clone().unwrap_or_else(|| format!("sip:{service}-{function}@{domain}"))
}

impl Settings {
    pub fn participating_psi(&self, service: Service) -> String {
        self.psi.participating.psi(service, "pf", &self.domain)
    }

    pub fn controlling_psi(&self, service: Service) -> String {
        self.psi.controlling.psi(service, "cf", &self.domain)
    }

    /// Whether `psi` is any spelling of [`Self::controlling_psi`].
    pub fn is_own_controlling_psi(&self, service: Service, psi: &str) -> bool {
        psi.parse::<mcalert_model::PublicId>() == self.controlling_psi(service).parse()
    }

    /// The PSI that serves the users of `domain`, if `psi.remote_participating` lists that domain.
    pub fn remote_participating_psi(&self, service: Service, domain: &str) -> Option<String> {
        let mut remotes = self.psi.remote_participating.iter();
        remotes.find(|remote| remote.domain.eq_ignore_ascii_case(domain)).map(|remote| remote.psi(service))
    }
}
