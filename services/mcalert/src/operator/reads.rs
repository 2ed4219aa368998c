//! The everyday reads. Each is one list of the API, with its filters as options.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use chrono::{DateTime, TimeDelta, Utc};
use mcalert_model::Service;
use reqwest::{Certificate, Client, Url, redirect::Policy};
use serde_json::{Value, json};

use super::{Config, table};

const PAGE: usize = 1000;
const TIMEOUT: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
#[command(next_help_heading = "Connection and output")]
pub(crate) struct Common {
    #[command(flatten)]
    config: Config,
    /// The API, such as https://mcalert.example.org [default: admin.listen of the settings]
    #[arg(long, env = "MCALERT_SERVER", value_name = "URL")]
    server: Option<Url>,
    /// An API token [default: admin.token of the settings]
    #[arg(long, env = "MCALERT_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A file with the token; wins over --token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Certificates to trust in place of the system's, as PEM
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The most items to show [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
    /// Write a JSON array with every field, in place of a table
    #[arg(long)]
    json: bool,
}

/// Declares the subcommands: route, columns, and options that are named like the route's parameters.
macro_rules! reads {
    ($($(#[$about:meta])* $name:ident $route:literal $columns:literal {
        $($(#[$option:meta])* $field:ident: $type:ty,)*
    })+) => {
        #[derive(clap::Subcommand)]
        pub(crate) enum Command {
            $($(#[$about])* $name {
                $($(#[$option])* $field: $type,)*
                #[command(flatten)]
                common: Common,
            },)+
        }

        impl Command {
            fn into_parts(self) -> (Common, &'static str, &'static str, Value) {
                match self {
                    $(Self::$name { $($field,)* common } => {
                        (common, $route, $columns, json!({$(stringify!($field): $field),*}))
                    })+
                }
            }
        }
    };
}

reads! {
    /// List alerts, newest first
    Alerts "alerts" "id service user group state raised_at delivery.total delivery.delivered delivery.pending delivery.failed" {
        #[arg(long, value_parser = ["active", "cancelled"])] state: Option<String>,
        #[arg(long)] service: Option<Service>,
        #[arg(long)] user: Option<String>,
        #[arg(long)] group: Option<String>,
        /// A time such as 2026-01-31T08:00:00Z, or an age such as 2h
        #[arg(long, value_parser = time)] since: Option<DateTime<Utc>>,
    }
    /// List who received an alert, and who did not
    Deliveries "alerts/{alert}/deliveries" "user identity kind state attempts last_status updated_at" {
        /// The alert's ID
        alert: String,
        #[arg(long, value_parser = ["raise", "cancel"])] kind: Option<String>,
        /// One or more of pending, delivered, handed_over, failed, unbound, superseded and released, split by commas
        #[arg(long)] state: Option<String>,
    }
    /// List users
    Users "users" "id services organization emergency_group disabled rights" {
        #[arg(long)] service: Option<Service>,
        /// Text that the ID contains
        #[arg(long)] search: Option<String>,
    }
    /// List groups
    Groups "groups" "id services allow_alerts disabled members" {
        #[arg(long)] service: Option<Service>,
        /// Text that the ID contains
        #[arg(long)] search: Option<String>,
    }
    /// List functional aliases
    Aliases "aliases" "id services max_holders users" {
        #[arg(long)] service: Option<Service>,
        /// Text that the ID contains
        #[arg(long)] search: Option<String>,
    }
    /// List areas
    Areas "areas" "id services kind group geometry.type radius_m valid_until" {
        #[arg(long)] service: Option<Service>,
        #[arg(long)] group: Option<String>,
        /// West,south,east,north in degrees
        #[arg(long, allow_hyphen_values = true)] bbox: Option<String>,
    }
    /// List authorised clients
    Bindings "bindings" "service user client_id identity authorised_at expires_at" {
        #[arg(long)] service: Option<Service>,
        #[arg(long)] user: Option<String>,
        /// A public identity of the client
        #[arg(long)] identity: Option<String>,
    }
    /// List affiliations
    Affiliations "affiliations" "service group user client_id status since" {
        #[arg(long)] service: Option<Service>,
        #[arg(long)] user: Option<String>,
        #[arg(long)] group: Option<String>,
    }
    /// List the last position of each client
    Positions "positions" "service user lat lon accuracy_m speed_kmh measured_at" {
        #[arg(long)] service: Option<Service>,
        #[arg(long)] user: Option<String>,
        #[arg(long)] group: Option<String>,
        /// West,south,east,north in degrees
        #[arg(long, allow_hyphen_values = true)] bbox: Option<String>,
    }
    /// List which clients are in areas
    AreaStates "area-states" "service user kind group inside acknowledged since" {
        #[arg(long)] service: Option<Service>,
        #[arg(long)] user: Option<String>,
        #[arg(long)] group: Option<String>,
    }
    /// List refused SIP requests with their reasons, newest first
    Refusals "refusals" "at method service identity status reason" {
        #[arg(long)] service: Option<Service>,
        /// Text that the identity or the reason contains
        #[arg(long)] search: Option<String>,
        /// A time such as 2026-01-31T08:00:00Z, or an age such as 2h
        #[arg(long, value_parser = time)] since: Option<DateTime<Utc>>,
    }
    /// Read the audit log, newest first
    Audit "audit" "at actor action target" {
        #[arg(long)] actor: Option<String>,
        #[arg(long)] target: Option<String>,
        /// A time such as 2026-01-31T08:00:00Z, or an age such as 2h
        #[arg(long, value_parser = time)] since: Option<DateTime<Utc>>,
    }
}

fn time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let ago =
        || Utc::now().checked_sub_signed(TimeDelta::from_std(humantime::parse_duration(text).ok()?).ok()?);
    text.parse().ok().or_else(ago).ok_or("expected a time such as 2026-01-31T08:00:00Z, or an age such as 2h")
}

pub(super) async fn run(command: Command) -> anyhow::Result<()> {
    let (common, route, columns, options) = command.into_parts();
    let (mut url, token) = common.destination()?;
    let client = common.client(&url)?;
    let segments = route.split('/').map(|part| match part {
        "{alert}" => options["alert"].as_str().unwrap_or_default(),
        _ => part,
    });
    url.path_segments_mut()
        .map_err(|()| anyhow!("--server has no path"))?
        .pop_if_empty()
        .push("v1")
        .extend(segments);
    for (name, value) in options.as_object().into_iter().flatten().filter(|(name, _)| *name != "alert") {
        url.query_pairs_mut().extend_pairs(value.as_str().map(|value| (name, value)));
    }

    let (limit, mut items) = (common.limit.map_or(usize::MAX, |limit| limit as usize), Vec::new());
    let mut cursor = None::<String>;
    while items.len() < limit {
        let request = client.get(url.clone()).bearer_auth(&token).query(&[("cursor", &cursor)]);
        let sent = request.query(&[("limit", PAGE.min(limit - items.len()))]).send().await;
        let unreachable = || format!("cannot reach the server at {}", url.origin().ascii_serialization());
        let response = sent.map_err(reqwest::Error::without_url).with_context(unreachable)?;
        let status = response.status();
        let mut page: Value = response.json().await.unwrap_or_default();
        match (page.get_mut("items").map(Value::take), page["detail"].as_str()) {
            (Some(Value::Array(more)), _) => items.extend(more),
            (_, Some(detail)) => bail!("the server answered {status}: {detail}"),
            _ => bail!("the answer ({status}) is not from the API: check --server"),
        }
        let Some(next) = page["next"].as_str() else { break };
        cursor = Some(next.to_owned());
    }
    table::show(&items, columns, common.json)
}

impl Common {
    fn destination(&self) -> anyhow::Result<(Url, String)> {
        let from_file = self.token_file.as_ref().map(|path| {
            std::fs::read_to_string(path)
                .with_context(|| format!("cannot read the token from {}", path.display()))
        });
        let (mut server, mut token) = (self.server.clone(), from_file.transpose()?.or(self.token.clone()));
        if self.config.config.is_some() || server.is_none() {
            let admin = self
                .config
                .load()
                .context("name the server with --server, or its settings with --config")?
                .admin;
            let host = match admin.listen {
                SocketAddr::V4(any) if any.ip().is_unspecified() => Ipv4Addr::LOCALHOST.into(),
                SocketAddr::V6(any) if any.ip().is_unspecified() => Ipv6Addr::LOCALHOST.into(),
                address => address.ip(),
            };
            let scheme = if admin.tls_certificate.is_some() { "https" } else { "http" };
            server =
                server.or(format!("{scheme}://{}", SocketAddr::new(host, admin.listen.port())).parse().ok());
            token = token.or(admin.token.map(|token| token.expose().to_owned()));
        }
        let server = server.filter(|server| matches!(server.scheme(), "http" | "https"));
        let token = token
            .context("give a token in MCALERT_TOKEN or --token-file; `mcalert tokens create` makes one")?;
        let token = token.trim_start_matches('\u{feff}').trim().to_owned();
        Ok((server.context("--server must start with http:// or https://")?, token))
    }

    fn client(&self, server: &Url) -> anyhow::Result<Client> {
        let mut builder = Client::builder().timeout(TIMEOUT).redirect(Policy::none());
        if self.server.is_none() || matches!(server.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
            builder = builder.no_proxy();
        }
        if let Some(path) = &self.ca_file {
            let pem = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            let roots = Certificate::from_pem_bundle(&pem).unwrap_or_default();
            ensure!(!roots.is_empty(), "{} holds no PEM certificate", path.display());
            builder = builder.tls_certs_only(roots);
        } else if server.scheme() == "http" {
            // Plain HTTP must work on a system that has no certificates.
            builder = builder.tls_certs_only([]);
        }
        builder.build().context("cannot set up the HTTP client")
    }
}
