//! A server as a child process, and a temporary directory for it. Neither outlives this process,
//! however it ends.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, BufRead, BufReader},
    net::{IpAddr, SocketAddr, TcpListener, UdpSocket},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

/// Enough for `initdb` and the migrations on a slow, busy machine.
const PATIENCE: Duration = Duration::from_secs(180);

/// An address that is free for both UDP and TCP, which SIP needs on one port (RFC 3261 18.2.1). The port is
/// below those that the kernel hands out, so a restarted server finds it still free.
pub fn free_port(ip: IpAddr) -> io::Result<SocketAddr> {
    const FIRST: u32 = 10_000;
    const COUNT: u32 = 22_000;
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| rand::random_range(0..COUNT).into());
    for _ in 0..1000 {
        let address = SocketAddr::new(ip, (FIRST + NEXT.fetch_add(1, Ordering::Relaxed) % COUNT) as u16);
        match TcpListener::bind(address).and_then(|_| UdpSocket::bind(address)) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            bound => return bound.map(|_| address),
        }
    }
    Err(io::ErrorKind::AddrInUse.into())
}

/// A shell that runs a script once a pipe from this process closes, which the kernel sees to even after
/// `kill -9`. Dropping the tether calls that off.
#[derive(Debug)]
struct Tether(Child);

impl Tether {
    fn new(script: &str, argument: impl AsRef<OsStr>) -> io::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &format!("read -r _; {script}"), "mcalert-tether"]).arg(argument);
        // In a group of its own, Ctrl-C does not end it before its time.
        shell.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        shell.spawn().map(Self)
    }
}

impl Drop for Tether {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A temporary directory that is removed when dropped, or else when this process ends.
#[derive(Debug)]
pub struct Scratch {
    directory: TempDir,
    _tether: Tether,
}

impl Scratch {
    pub fn new(prefix: &str) -> io::Result<Self> {
        // A Postgres in it needs its files to shut down.
        const REMOVE: &str = r#"n=0
            while [ $n -lt 30 ] && [ -n "$(find "$1" -name postmaster.pid)" ]; do sleep 1; n=$((n + 1)); done
            rm -rf -- "$1""#;
        let private = fs::Permissions::from_mode(0o700);
        let directory = tempfile::Builder::new().prefix(prefix).permissions(private).tempdir()?;
        Ok(Self { _tether: Tether::new(REMOVE, directory.path())?, directory })
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }
}

/// Where a server says that it listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ready {
    /// Each listener's transport (`udp`, `tcp` or `tls`) and address.
    pub sip: Vec<(String, SocketAddr)>,
    pub admin: SocketAddr,
}

impl Ready {
    /// Reads `mcalert ready sip=udp:ADDR,tcp:ADDR admin=ADDR`.
    fn parse(line: &str) -> Option<Self> {
        let fields = line.strip_prefix("mcalert ready ")?.split_whitespace();
        let field = |name| fields.clone().find_map(|field| field.strip_prefix(name));
        let listener = |text: &str| {
            let (transport, address) = text.split_once(':')?;
            Some((transport.to_owned(), address.parse().ok()?))
        };
        let sip = field("sip=")?.split(',').map(listener).collect::<Option<_>>()?;
        Some(Self { sip, admin: field("admin=")?.parse().ok()? })
    }

    pub fn address(&self, transport: &str) -> Option<SocketAddr> {
        self.sip.iter().find(|(name, _)| name == transport).map(|&(_, address)| address)
    }
}

/// A running `mcalert serve`. Dropping it kills the process.
#[derive(Debug)]
pub struct ServerProcess {
    process: Process,
    pub ready: Ready,
}

#[derive(Debug)]
struct Process {
    child: Child,
    /// Gone once the child is reaped, since its ID may then become another process's.
    tether: Option<Tether>,
}

impl ServerProcess {
    /// `program serve --config FILE`, unaffected by any `MCALERT_` variable of this process.
    pub fn command(program: &Path, config: &Path) -> Command {
        let mut command = Command::new(program);
        command.args(["serve", "--config"]).arg(config);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"MCALERT_"))
        {
            command.env_remove(name);
        }
        command
    }

    /// Runs the command with its standard error appended to `log`, and returns once the server serves.
    pub async fn start(mut command: Command, log: &Path) -> Result<Self> {
        let file = File::options().create(true).append(true).open(log);
        command.stderr(file.with_context(|| format!("cannot open {}", log.display()))?);
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut child = command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let output = child.stdout.take().context("standard output is not a pipe")?;
        let mut process = Process { child, tether: None };
        process.tether = Some(Tether::new(r#"kill -KILL "$1""#, process.child.id().to_string())?);

        let (sender, receiver) = tokio::sync::oneshot::channel();
        thread::spawn(move || {
            let mut lines = BufReader::new(output).lines().map_while(Result::ok);
            let _ = sender.send(lines.find_map(|line| Ready::parse(&line)));
            lines.for_each(drop);
        });
        let outcome = match timeout(PATIENCE, receiver).await {
            Ok(Ok(Some(ready))) => return Ok(Self { process, ready }),
            Ok(_) => format!("ended before it was ready ({})", process.wait().await?),
            Err(_) => format!("was not ready after {PATIENCE:?}"),
        };
        bail!("the server {outcome}:\n{}", fs::read_to_string(log).unwrap_or_default().trim_end())
    }

    pub fn id(&self) -> u32 {
        self.process.child.id()
    }

    /// Does nothing once the process has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            let _ = kill(Pid::from_raw(self.id().cast_signed()), signal);
        }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.exit_status()
    }

    /// `kill -9`. The process is gone when this returns.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends SIGTERM and waits for the process to end.
    pub async fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM);
        self.process.wait().await
    }
}

impl Process {
    fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().ok().flatten()?;
        self.tether = None;
        Some(status)
    }

    async fn wait(&mut self) -> Result<ExitStatus> {
        let ended = async {
            loop {
                match self.exit_status() {
                    Some(status) => break status,
                    None => sleep(Duration::from_millis(20)).await,
                }
            }
        };
        timeout(PATIENCE, ended).await.context("the server did not end")
    }

    fn kill(&mut self) {
        let _ = self.child.kill();
        self.tether = None;
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
