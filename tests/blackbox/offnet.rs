//! Off-network nodes and a gateway, each in a network namespace of its own, joined by a bridge that loses packets.

use std::{fs::File, os::fd::AsRawFd, process::Stdio};

use mcalert_tests::*;
use nix::sched::{CloneFlags, setns, unshare};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
};

const GROUP_ADDRESS: &str = "239.255.88.9:8809";
/// Two in three, starting with the first: an alert gets through only by being repeated.
const LOSS: &str = "nft 'add table ip radio; add chain ip radio loss { type filter hook input priority 0; }; \
                    add rule ip radio loss udp dport 8809 numgen inc mod 3 != 2 counter drop'";

/// It has no name, so it ends with its last process and leaves nothing on the machine.
struct Namespace(File);

impl Namespace {
    fn new() -> std::io::Result<Self> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net").map(Self)
        };
        std::thread::spawn(make).join().expect("the thread does not panic")
    }

    /// The sockets and processes that `work` makes are in the namespace.
    fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let runtime = tokio::runtime::Handle::current();
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("the namespace is ours");
            let _context = runtime.enter();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().expect("the work does not panic"))
    }

    fn shell(&self, script: &str) -> String {
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
        let output =
            self.enter(|| std::process::Command::new("sh").args(["-ec", &script]).output().expect("sh runs"));
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// A new namespace with the address 10.9.0.`host` on this one's bridge.
    fn attach(&self, host: usize) -> Self {
        let other = Self::new().expect("a further namespace can be made");
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.shell(&format!(
            "ip link add name port{host} type veth peer name radio netns {path}; ip link set port{host} master air up"
        ));
        other.shell(&format!(
            "ip link set lo up; ip address add 10.9.0.{host}/24 dev radio; ip link set radio up; {LOSS}"
        ));
        other
    }
}

struct Station {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Station {
    async fn start(namespace: &Namespace, host: usize, arguments: &str) -> Self {
        let mut command = Command::new(binary());
        command.arg("offnet").args(arguments.split(' ')).args(["--interface", &format!("10.9.0.{host}")]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        let mut child = namespace.enter(|| command.spawn().expect("the binary runs"));
        let mut station =
            Self { lines: BufReader::new(child.stdout.take().expect("it is a pipe")).lines(), child };
        station.expect("ready").await;
        station
    }

    async fn type_in(&mut self, line: &str) {
        let input = self.child.stdin.as_mut().expect("it is a pipe");
        input.write_all(format!("{line}\n").as_bytes()).await.expect("the node reads its input");
    }

    async fn expect(&mut self, event: &str) -> Value {
        loop {
            let line = tokio::time::timeout(patience(), self.lines.next_line()).await;
            let Ok(Ok(Some(line))) = line else { panic!("no {event} came: {line:?}") };
            let line: Value = serde_json::from_str(&line).expect("each line is JSON");
            if line["event"] == event {
                return line;
            }
            println!("{line}");
        }
    }
}

#[tokio::test]
async fn an_alert_crosses_a_lossy_radio_and_a_gateway_to_a_client_on_the_network() {
    let air = match Namespace::new() {
        Ok(air) => air,
        Err(error) => return skip(&format!("cannot make a network namespace, which takes root: {error}")),
    };
    air.shell("ip link add air type bridge mcast_snooping 0; ip link set air up");
    let hosts = [1, 2, 3, 4].map(|host| air.attach(host));
    let world = Setup::new().start().await;
    // The gateway's uplink, and the only way out of any of the namespaces.
    let listener = hosts[3].enter(|| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    listener.set_nonblocking(true).unwrap();
    let api = world.api().base.trim_start_matches("http://").parse().unwrap();
    let uplink = Link::from_listener(listener.try_into().unwrap(), api);

    let (group, spool) = (fire(), temp_dir());
    let dispatcher = world.join(Service::Mcdata, "dispatcher", &[fire()]).await;
    let arguments = format!(
        "gateway --name engine-1 --server http://{} --token {ADMIN_TOKEN} --spool {} --channel mcdata,{GROUP_ADDRESS},{group}",
        uplink.address,
        spool.path().display()
    );
    let mut gateway = Station::start(&hosts[3], 4, &arguments).await;
    let mut nodes = Vec::new();
    for (index, name) in ["alice", "bob", "carol"].into_iter().enumerate() {
        let arguments = format!(
            "node --service mcdata --user {} --group {group} --address {GROUP_ADDRESS} --tfe2 300ms --location 48.8584,2.2945",
            user(name)
        );
        nodes.push(Station::start(&hosts[index], index + 1, &arguments).await);
    }

    nodes[0].type_in("raise").await;
    for node in &mut nodes[1..] {
        assert_eq!(node.expect("alert").await["user"], user("alice").as_str());
    }
    gateway.expect("relayed").await;
    let notice = dispatcher.next(Kind::Raise).await;
    assert_near(&notice, 48.8584, 2.2945);
    assert_eq!((notice.info.calling_user, notice.info.unverified), (Some(user("alice")), true));
    assert_eq!(world.active_alerts(Service::Mcdata).await[0]["relayed_by"], "engine-1");

    // A cancel is sent only once, so it needs a clear channel.
    for host in &hosts[1..] {
        let rules = host.shell("nft list table ip radio; nft delete table ip radio");
        assert!(rules.contains("packets") && !rules.contains("packets 0 "), "{rules}");
    }
    nodes[0].type_in("cancel").await;
    for node in &mut nodes[1..] {
        node.expect("cancel").await;
    }
    dispatcher.next(Kind::Cancel).await;
    world.assert_no(Kind::Raise, &[&dispatcher]).await;
}
