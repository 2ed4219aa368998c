//! From a SIP URI's host to addresses, by SRV and address records (RFC 3263 4, without NAPTR).

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::proto::rr::rdata::SRV;

use crate::config::{Config, Listen, Transport};
use crate::route::Destination;

const QUERY_TIMEOUT: Duration = Duration::from_secs(1);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);
/// The most addresses used of one destination.
const MAX_ADDRESSES: usize = 16;

pub(crate) struct Dns {
    servers: Vec<SocketAddr>,
    listening: Vec<Listen>,
    /// Made when first needed: most endpoints know only addresses.
    resolver: OnceLock<Option<TokioResolver>>,
}

impl Dns {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            servers: config.name_servers.clone(),
            listening: config.listen.clone(),
            resolver: OnceLock::new(),
        }
    }

    /// The addresses of a destination, best first; none if DNS has none or does not answer.
    pub(crate) async fn locate(&self, destination: &Destination) -> Vec<(Transport, SocketAddr)> {
        if let Some(place) = destination.literal() {
            return vec![place];
        }
        let Some(resolver) = self.resolver.get_or_init(|| self.build()) else { return Vec::new() };
        let mut places = Vec::new();
        if tokio::time::timeout(LOOKUP_TIMEOUT, collect(resolver, destination, &mut places)).await.is_err() {
            tracing::debug!(host = %destination.host, "a DNS lookup was cut short");
        }
        // A peer could not reach our Via or Contact in an address family that we do not listen on.
        let is_our_family = |(_, address): &(Transport, SocketAddr)| {
            self.listening.iter().any(|listen| listen.address.is_ipv4() == address.is_ipv4())
        };
        if places.iter().any(is_our_family) {
            places.retain(is_our_family);
        }
        places.truncate(MAX_ADDRESSES);
        places
    }

    fn build(&self) -> Option<TokioResolver> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        // Without system settings, the hosts file still works.
        let system = self.servers.is_empty().then(TokioResolver::builder_tokio).and_then(Result::ok);
        let mut builder = system.unwrap_or_else(|| {
            let config = ResolverConfig::from_name_servers(self.servers.iter().map(server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        });
        let options = builder.options_mut();
        options.timeout = QUERY_TIMEOUT;
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        builder.build().inspect_err(|error| tracing::error!(%error, "cannot set up DNS for SIP")).ok()
    }
}

async fn collect(
    resolver: &TokioResolver,
    destination: &Destination,
    places: &mut Vec<(Transport, SocketAddr)>,
) {
    let host = destination.host.to_string();
    if destination.port.is_none() {
        // Local choice: where both are offered, TCP, which most of our requests need for their size.
        for transport in destination.transport.map_or(vec![Transport::Tcp, Transport::Udp], |only| vec![only])
        {
            let services = services(resolver, transport, &host).await;
            for service in services.iter().filter(|service| !service.target.is_root()).take(MAX_ADDRESSES) {
                places.extend(addresses(resolver, &service.target.to_ascii(), transport, service.port).await);
            }
            if !services.is_empty() {
                return;
            }
        }
    }
    let transport = destination.transport.unwrap_or(Transport::Udp);
    places.extend(
        addresses(resolver, &host, transport, destination.port.unwrap_or(transport.default_port())).await,
    );
}

/// SRV records by priority and, within one, in a random order that favours weight (RFC 2782).
async fn services(resolver: &TokioResolver, transport: Transport, host: &str) -> Vec<SRV> {
    let service = match transport {
        Transport::Udp => "_sip._udp",
        Transport::Tcp => "_sip._tcp",
        Transport::Tls => "_sips._tcp",
    };
    let Ok(lookup) = resolver.srv_lookup(format!("{service}.{host}")).await else { return Vec::new() };
    // The least of exponential draws falls to each record in proportion to its rate.
    let draw = |record: &SRV| -(1.0 - rand::random::<f64>()).ln() / f64::from(record.weight).max(0.01);
    let mut drawn: Vec<_> = (lookup.answers().iter())
        .filter_map(|record| if let RData::SRV(record) = &record.data { Some(record) } else { None })
        .map(|record| (draw(record), record.clone()))
        .collect();
    drawn.sort_by(|(a, first), (b, second)| first.priority.cmp(&second.priority).then(a.total_cmp(b)));
    drawn.into_iter().map(|(_, record)| record).collect()
}

/// IPv4 first.
async fn addresses(
    resolver: &TokioResolver,
    host: &str,
    transport: Transport,
    port: u16,
) -> Vec<(Transport, SocketAddr)> {
    let lookup =
        resolver.lookup_ip(host).await.inspect_err(|error| tracing::debug!(host, %error, "no address"));
    let mut ips: Vec<_> = lookup.map(|found| found.iter().collect()).unwrap_or_default();
    ips.sort_by_key(std::net::IpAddr::is_ipv6);
    ips.into_iter().map(|ip| (transport, SocketAddr::new(ip, port))).collect()
}
