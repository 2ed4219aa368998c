//! The `[sip]` settings, as the SIP layer takes them.

use anyhow::Context;
use mcalert_sip::{Config, Limits, Tls};

pub(crate) fn config(sip: &mcalert_settings::Sip) -> anyhow::Result<Config> {
    let defaults = Config::default();
    let tls = sip.tls_certificate.clone().zip(sip.tls_key.clone()).map(|(certificate, key)| Tls {
        certificate,
        key,
        ca: sip.tls_ca.clone(),
        require_client_certificate: sip.tls_require_client_certificate,
    });
    Ok(Config {
        listen: sip
            .listen
            .iter()
            .map(|listen| listen.parse())
            .collect::<Result<_, _>>()
            .context("sip.listen")?,
        outbound: sip.outbound.clone(),
        advertise: sip.advertise.clone(),
        trusted_peers: Some(sip.trusted_peers.clone()),
        tls,
        limits: Limits {
            message_bytes: sip.max_message_bytes.unwrap_or(defaults.limits.message_bytes),
            connections: sip.max_connections.unwrap_or(defaults.limits.connections),
            ..defaults.limits
        },
        t1: sip.t1,
        udp_rate: sip.udp_rate.unwrap_or(defaults.udp_rate),
        ..defaults
    })
}
