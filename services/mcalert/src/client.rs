//! `mcalert client`: a simulated client that reads commands on standard input and prints an event a line.

pub(crate) mod command;
pub(crate) mod terminal;

use std::{
    io::IsTerminal,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use mcalert_client::{AlertState, Client, Core, Device, Event, Observer, Outcome, warning_of};
use mcalert_directory::{Announce, Directory, User};
use mcalert_model::{ClientId, Service, UserId};
use mcalert_sip::{Listen, Transport};
use tokio::time::{Instant, sleep, timeout};

use self::{
    command::{Command, Session},
    terminal::say,
};

const REGISTRATION_S: u32 = 600;
/// How long leaving may take when the server has gone.
const FAREWELL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(after_help = "Type `help` at the running client for its commands.")]
pub(crate) struct Args {
    /// The SIP core to send through: IP:PORT, udp:IP:PORT or tcp:IP:PORT
    #[arg(long, value_name = "ADDRESS", value_parser = next_hop)]
    core: Listen,
    /// The user's MC service ID
    #[arg(long, value_name = "URI")]
    user: UserId,
    /// A file that holds the user's access token
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,
    /// mcptt, mcvideo or mcdata
    #[arg(long, default_value = "mcptt")]
    service: Service,
    /// A group to affiliate to at the start; may be repeated
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<String>,
    /// A directory file, whose entry for the user is the profile
    #[arg(long, value_name = "FILE")]
    directory: Option<PathBuf>,
    /// visual, audible or silent [default: as the profile says]
    #[arg(long)]
    announce: Option<Announce>,
    /// The public user identity [default: the user's ID]
    #[arg(long, value_name = "URI")]
    identity: Option<String>,
    /// [default: a new UUID URN]
    #[arg(long, value_name = "ID")]
    client_id: Option<ClientId>,
    /// The participating function [default: sip:<service>-pf@<the domain of the user's ID>]
    #[arg(long, value_name = "URI")]
    psi: Option<String>,
    /// Where to receive SIP [default: a free port on the way to the core]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Send no REGISTER: for when --core is the server itself, whose sip.outbound names --listen
    #[arg(long)]
    no_register: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let stopped = terminal::stop_signal()?;
    let token = mcalert_settings::read_text(&args.token_file)
        .with_context(|| format!("cannot read the token in {}", args.token_file.display()))?;
    let mut profile = profile(args.directory.as_deref(), &args.user, args.service)?;
    profile.announce = args.announce.unwrap_or(profile.announce);
    let core = Core::bind(args.listen.map_or_else(|| source_towards(args.core.address), Ok)?).await?;
    core.set_servers(vec![args.core]);
    let client = Client::new(&core, device(&args)?, profile, Arc::new(Printer));
    let session = Session { client, token: token.trim().to_owned() };
    let contact = (!args.no_register).then(|| core.uri(args.core.transport).replace(";lr", ""));
    let register = async |expires| match &contact {
        Some(contact) => {
            insist("registration", core.send(session.client.register(contact, expires, None)).await)
        }
        None => Ok(()),
    };

    register(REGISTRATION_S).await.with_context(|| format!("cannot use the core at {}", args.core))?;
    let stay_registered = async {
        loop {
            sleep(Duration::from_secs((REGISTRATION_S / 2).into())).await;
            register(REGISTRATION_S).await.unwrap_or_else(|error| eprintln!("{error:#}"));
        }
    };
    let result = tokio::select! {
        result = converse(&session, args.groups) => result,
        () = stopped => Ok(()),
        never = stay_registered => never,
        never = report_periodically(&session.client) => never,
    };
    let _ = timeout(FAREWELL, async {
        if session.client.state().etag.is_some() {
            let _ = session.client.log_off().await;
        }
        register(0).await
    })
    .await;
    result
}

async fn converse(session: &Session, groups: Vec<String>) -> Result<()> {
    let client = &session.client;
    insist("service authorisation", client.authorise(&session.token).await)?;
    if !groups.is_empty() {
        let mut wanted = Vec::from_iter(client.state().groups);
        for name in &groups {
            wanted.push(session.id(name)?);
        }
        insist("affiliation", client.affiliate(&wanted).await)?;
    }
    say(format_args!("ready user={} client={}", client.user, client.client_id));
    let mut lines = terminal::lines();
    while let Some(line) = lines.recv().await {
        let done = match Command::parse(&line) {
            Ok(Command::Quit) => break,
            Ok(command) => session.perform(command).await.map(drop),
            Err(error) => Err(error),
        };
        done.unwrap_or_else(|error| eprintln!("{error:#}"));
    }
    // A script that ends with a cancel should see its receipt.
    let deadline = Instant::now() + FAREWELL;
    while client.state().alert == AlertState::CancelPending && Instant::now() < deadline {
        sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// Follows the configuration's periodic trigger, once the client has a position.
async fn report_periodically(client: &Client) -> ! {
    let mut waited = 0;
    loop {
        sleep(Duration::from_secs(1)).await;
        waited += 1;
        let period = client.triggers().and_then(|triggers| triggers.period_s);
        let mut position = client.state().position;
        if position.is_usable() && period.is_some_and(|period| waited >= period.get()) {
            (position.time, waited) = (Some(chrono::Utc::now()), 0);
            let _ = client.report(position).await;
        }
    }
}

/// An error unless the answer was 2xx.
pub(crate) fn insist(what: &str, outcome: Outcome) -> Result<()> {
    let response = outcome.with_context(|| format!("{what} got no answer"))?;
    let cause = warning_of(&response).unwrap_or_else(|| response.reason());
    ensure!(
        (200..300).contains(&response.status()),
        "{what} was refused with {}: {cause}",
        response.status()
    );
    Ok(())
}

struct Printer;

impl Observer for Printer {
    fn event(&self, event: Event) {
        match &event {
            Event::Alert(alert) if std::io::stdout().is_terminal() => match alert.announce {
                Announce::Audible => say(format_args!("\x07\x1b[1;7m{event}\x1b[0m")),
                Announce::Visual => say(format_args!("\x1b[1;7m{event}\x1b[0m")),
                Announce::Silent => say(event),
            },
            _ => say(event),
        }
    }
}

fn next_hop(text: &str) -> Result<Listen> {
    let hop = text
        .parse()
        .map(|address| Listen { transport: Transport::Tcp, address })
        .or_else(|_| text.parse())?;
    ensure!(hop.transport != Transport::Tls, "the simulated client speaks only UDP and TCP");
    Ok(hop)
}

/// Connecting a UDP socket sends nothing, but makes the kernel choose our address.
fn source_towards(peer: SocketAddr) -> Result<SocketAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(peer).with_context(|| format!("there is no route to {peer}"))?;
    Ok(SocketAddr::new(socket.local_addr()?.ip(), 0))
}

fn device(args: &Args) -> Result<Device> {
    let mut device = match (command::domain_of(args.user.as_str()), &args.psi) {
        (_, Some(psi)) => Device { psi: psi.clone(), ..Device::new(args.service, args.user.clone(), "") },
        (Some(domain), None) => Device::new(args.service, args.user.clone(), domain),
        (None, None) => bail!("{} has no domain, so --psi is needed", args.user),
    };
    device.identity = args.identity.clone().unwrap_or(device.identity);
    device.client_id = args.client_id.clone().unwrap_or(device.client_id);
    Ok(device)
}

fn profile(directory: Option<&Path>, user: &UserId, service: Service) -> Result<User> {
    let Some(path) = directory else { return Ok(User::new(user.clone())) };
    let read = || anyhow::Ok(Directory::from_json(&std::fs::read(path)?)?);
    let mut users = read().with_context(|| format!("cannot read {}", path.display()))?.users.into_iter();
    let entry = users.find(|entry| entry.id == *user && entry.services.contains(&service));
    entry.with_context(|| format!("{} has no entry for {user} in {service}", path.display()))
}
