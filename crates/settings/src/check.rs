//! The rules that a single value's type cannot express, and the reading of secrets from files.

use std::{
    collections::HashSet,
    net::Ipv6Addr,
    path::{Path, PathBuf},
    time::Duration,
};

use mcalert_model::{PublicId, Service};
use url::Url;

use crate::{
    Secret, Settings,
    text::{check_decoded, read_text},
};

/// The key at fault and the cause.
type Checked<T = ()> = Result<T, (String, String)>;

fn require(holds: bool, key: &str, cause: &str) -> Checked {
    if holds { Ok(()) } else { Err((key.to_owned(), cause.to_owned())) }
}

pub(crate) fn complete(settings: &mut Settings) -> Checked {
    if let Some(path) = &settings.database.url_file {
        settings.database.url = Some(read_secret("database.url_file", path)?);
    }
    if let Some(path) = &settings.admin.token_file {
        settings.admin.token = Some(read_secret("admin.token_file", path)?);
    }
    require(!settings.roles.is_empty(), "roles", "name at least one of participating and controlling")?;
    identities(settings)?;
    sip(settings)?;
    key_pair("admin", &settings.admin.tls_certificate, &settings.admin.tls_key)?;
    urls(settings)?;
    for (key, span) in [
        ("database.deadline", settings.database.deadline),
        ("sip.t1", settings.sip.t1),
        ("delivery.lease", settings.delivery.lease),
        ("telemetry.otlp_interval", settings.telemetry.otlp_interval),
    ] {
        require(span >= Duration::from_millis(1), key, "must be at least 1ms")?;
    }
    require(settings.auth.leeway <= Duration::from_secs(86_400), "auth.leeway", "must be at most 1d")
}

fn read_secret(key: &str, path: &Path) -> Checked<Secret> {
    let fail = |cause: &str| (key.to_owned(), format!("cannot use {}: {cause}", path.display()));
    let text = read_text(path).map_err(|cause| fail(&cause.to_string()))?;
    check_decoded(&text).map_err(fail)?;
    match text.trim() {
        "" => Err(fail("it is empty")),
        text if text.contains('\n') => Err(fail("it has more than one line")),
        text => Ok(Secret::new(text)),
    }
}

fn host(key: &str, text: &str) -> Checked {
    let name = text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let ipv6 = text.strip_prefix('[').and_then(|text| text.strip_suffix(']'));
    let holds = name || ipv6.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
    require(holds, key, "expected a host name such as mc.example.org, without scheme or port")
}

fn sip_uri(key: &str, text: &str) -> Checked {
    let holds = text.split_once(':').is_some_and(|(scheme, rest)| {
        ["sip", "sips"].iter().any(|known| known.eq_ignore_ascii_case(scheme))
            && !rest.is_empty()
            && rest.chars().all(|c| c.is_ascii_graphic() && !"<>\"".contains(c))
    });
    require(holds, key, "expected a URI that starts with sip: or sips:, without blanks or angle brackets")
}

fn identities(settings: &Settings) -> Checked {
    host("domain", &settings.domain)?;
    let mut domains = HashSet::new();
    for (index, remote) in settings.psi.remote_participating.iter().enumerate() {
        let key = |name: &str| format!("psi.remote_participating[{index}].{name}");
        host(&key("domain"), &remote.domain)?;
        require(domains.insert(remote.domain.to_ascii_lowercase()), &key("domain"), "is listed twice")?;
        for service in Service::ALL {
            sip_uri(&key(service.name()), &remote.psi(service))?;
        }
    }
    for (index, psi) in settings.psi.remote_controlling.iter().enumerate() {
        sip_uri(&format!("psi.remote_controlling[{index}]"), psi)?;
    }
    // The Request-URI alone says which function and service a request is for.
    let mut seen = HashSet::new();
    for service in Service::ALL {
        for (function, psi) in [
            ("participating", settings.participating_psi(service)),
            ("controlling", settings.controlling_psi(service)),
        ] {
            let key = format!("psi.{function}.{service}");
            sip_uri(&key, &psi)?;
            let id: PublicId = psi.parse().map_err(|cause| (key.clone(), format!("{cause}")))?;
            require(seen.insert(id), &key, "each function and service needs a PSI of its own")?;
        }
    }
    Ok(())
}

fn sip(settings: &Settings) -> Checked {
    let sip = &settings.sip;
    require(!sip.listen.is_empty(), "sip.listen", "name at least one address")?;
    key_pair("sip", &sip.tls_certificate, &sip.tls_key)?;
    for (index, entry) in sip.listen.iter().enumerate() {
        let key = format!("sip.listen[{index}]");
        let entry = entry.to_ascii_lowercase();
        let (transport, address) = entry.split_once(':').unwrap_or_default();
        let port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let holds = port && ["udp", "tcp", "tls"].contains(&transport);
        require(holds, &key, "expected udp, tcp or tls, an address and a port, such as udp:127.0.0.1:5060")?;
        require(
            transport != "tls" || sip.tls_key.is_some(),
            &key,
            "needs sip.tls_certificate and sip.tls_key",
        )?;
    }
    for (index, uri) in sip.outbound.iter().enumerate() {
        sip_uri(&format!("sip.outbound[{index}]"), uri)?;
    }
    let holds = !sip.tls_require_client_certificate || sip.tls_ca.is_some();
    require(holds, "sip.tls_require_client_certificate", "needs sip.tls_ca")
}

fn key_pair(section: &str, certificate: &Option<PathBuf>, key: &Option<PathBuf>) -> Checked {
    let (given, missing) =
        if key.is_some() { ("tls_key", "tls_certificate") } else { ("tls_certificate", "tls_key") };
    let holds = certificate.is_some() == key.is_some();
    require(holds, &format!("{section}.{given}"), &format!("needs {section}.{missing}"))
}

fn urls(settings: &Settings) -> Checked {
    if let Some(url) = &settings.database.url {
        let key = if settings.database.url_file.is_some() { "database.url_file" } else { "database.url" };
        let scheme = url.expose().split_once("://").unwrap_or_default().0.to_ascii_lowercase();
        require(scheme == "postgres" || scheme == "postgresql", key, "expected a postgres:// URL")?;
    }
    for (key, text) in [
        ("auth.jwks_url", &settings.auth.jwks_url),
        ("console.tile_url", &settings.console.tile_url),
        ("telemetry.otlp_endpoint", &settings.telemetry.otlp_endpoint),
    ] {
        let web = |text: &String| Url::parse(text).is_ok_and(|url| ["http", "https"].contains(&url.scheme()));
        require(text.as_ref().is_none_or(web), key, "expected an http:// or https:// URL")?;
    }
    settings.console.tile_url.as_deref().map_or(Ok(()), tile_url)
}

fn tile_url(text: &str) -> Checked {
    let key = "console.tile_url";
    let filled = text.replace("{-y}", "{y}");
    let places = ["{z}", "{x}", "{y}"];
    require(places.iter().all(|place| filled.contains(place)), key, "needs {z}, {x} and {y} in it")?;
    let rest = places.iter().fold(filled.replace("{r}", ""), |rest, place| rest.replace(place, ""));
    require(
        !rest.contains('{'),
        key,
        "only {z}, {x}, {y}, {-y} and {r} are filled in; for {s}, name one host",
    )?;
    // The host goes into the console's Content-Security-Policy, whose grammar has no IPv6 addresses.
    let plain = |host: &str| host.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c));
    let named = Url::parse(text).is_ok_and(|url| url.host_str().is_some_and(plain));
    require(named, key, "the host must be a name or an IPv4 address")
}
