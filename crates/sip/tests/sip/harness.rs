//! Endpoints under test, and bare sockets that play their peers.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use mcalert_sip::{
    Batch, Config, Endpoint, Gate, Incoming, Message, Outcome, Request, Response, SendError, Target, Template,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

/// A T1 so long that no timer fires during a test.
pub(crate) const NEVER: Duration = Duration::from_secs(60);

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(50), future).await.expect("waited in vain")
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

static REGISTRY: LazyLock<prometheus::Registry> = LazyLock::new(|| {
    let registry = prometheus::Registry::new();
    let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone()).build().unwrap();
    let provider = opentelemetry_sdk::metrics::SdkMeterProvider::builder().with_reader(exporter).build();
    opentelemetry::global::set_meter_provider(provider);
    registry
});

/// A counter's sum over all the endpoints of this process.
pub(crate) fn counted(name: &str) -> f64 {
    let families = REGISTRY.gather();
    let metrics =
        families.iter().filter(|family| family.name() == name).flat_map(|family| family.get_metric());
    metrics.map(|metric| metric.get_counter().get_value()).sum()
}

pub(crate) fn listening(listen: &str) -> Config {
    LazyLock::force(&REGISTRY);
    Config { listen: vec![listen.parse().unwrap()], t1: NEVER, ..Config::default() }
}

pub(crate) fn on(transport: &str) -> Config {
    listening(&format!("{transport}:127.0.0.1:0"))
}

/// Settings that send through these addresses.
pub(crate) fn through(transport: &str, core: &[SocketAddr]) -> Config {
    let outbound = core.iter().map(|address| format!("sip:{address};transport={transport};lr")).collect();
    Config { outbound, ..on(transport) }
}

/// An endpoint whose requests the test answers.
pub(crate) struct Node {
    pub(crate) endpoint: Endpoint,
    pub(crate) incoming: UnboundedReceiver<Incoming>,
}

impl Node {
    pub(crate) async fn start(config: Config) -> Self {
        let (sender, incoming) = unbounded_channel();
        let endpoint = Endpoint::bind(config, move |request| drop(sender.send(request))).await.unwrap();
        Self { endpoint, incoming }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        address(&self.endpoint)
    }

    pub(crate) async fn next(&mut self) -> Incoming {
        soon(self.incoming.recv()).await.unwrap()
    }
}

pub(crate) fn address(endpoint: &Endpoint) -> SocketAddr {
    endpoint.local_addresses()[0].address
}

/// An endpoint that answers everything with one status, by which tests tell endpoints apart.
pub(crate) async fn answering(config: Config, status: u16) -> Endpoint {
    Endpoint::bind(config, move |incoming| incoming.respond(Response::new(status))).await.unwrap()
}

pub(crate) async fn sender(config: Config) -> Endpoint {
    answering(config, 200).await
}

pub(crate) fn message() -> Request {
    Request::new("MESSAGE", "sip:bob@example.test")
}

pub(crate) async fn status(endpoint: &Endpoint, request: Request) -> Result<u16, SendError> {
    soon(endpoint.request(request)).await.map(|response| response.status())
}

/// A request as a peer would send it. `id` makes its branch and Call-ID.
pub(crate) fn wire(method: &str, id: &str) -> Request {
    with_via(method, id, &format!("SIP/2.0/UDP client.test;rport;branch=z9hG4bK{id}"))
}

pub(crate) fn with_via(method: &str, id: &str, via: &str) -> Request {
    Request::new(method, "sip:pf@example.test")
        .with_header("Via", via)
        .with_header("From", "<sip:alice@example.test>;tag=a")
        .with_header("To", "<sip:pf@example.test>")
        .with_header("Call-ID", id)
        .with_header("CSeq", format!("1 {method}"))
}

pub(crate) fn text(request: &Request) -> String {
    String::from_utf8(request.to_bytes()).unwrap()
}

pub(crate) fn answer(request: &Request, status: u16) -> Vec<u8> {
    let copy = |response: Response, name| response.with_header(name, request.header(name).unwrap());
    ["Via", "From", "To", "Call-ID", "CSeq"].into_iter().fold(Response::new(status), copy).to_bytes()
}

pub(crate) fn as_request(bytes: impl AsRef<[u8]>) -> Request {
    match Message::parse(bytes.as_ref()).unwrap() {
        Message::Request(request) => request,
        other => panic!("not a request: {other:?}"),
    }
}

pub(crate) fn as_response(bytes: impl AsRef<[u8]>) -> Response {
    match Message::parse(bytes.as_ref()).unwrap() {
        Message::Response(response) => response,
        other => panic!("not a response: {other:?}"),
    }
}

pub(crate) struct Udp(pub(crate) UdpSocket);

impl Udp {
    pub(crate) async fn new() -> Self {
        Self::at("127.0.0.1:0").await
    }

    pub(crate) async fn at(address: &str) -> Self {
        Self(UdpSocket::bind(address).await.unwrap())
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub(crate) async fn send(&self, bytes: impl AsRef<[u8]>, to: SocketAddr) {
        self.0.send_to(bytes.as_ref(), to).await.unwrap();
    }

    pub(crate) async fn read(&self) -> Vec<u8> {
        let mut buffer = Vec::with_capacity(1 << 16);
        soon(self.0.recv_buf(&mut buffer)).await.unwrap();
        buffer
    }

    pub(crate) async fn ask(&self, bytes: impl AsRef<[u8]>, to: SocketAddr) -> Response {
        self.send(bytes, to).await;
        as_response(self.read().await)
    }

    /// The datagrams that have arrived and not been read.
    pub(crate) fn unread(self) -> Vec<Vec<u8>> {
        let (socket, mut buffer) = (self.0.into_std().unwrap(), [0; 4096]);
        std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())).collect()
    }
}

/// A port that refuses connections until it is told to listen, and that nobody else can take meanwhile.
pub(crate) fn closed_port() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

pub(crate) fn open_port() -> (TcpListener, SocketAddr) {
    let (socket, address) = closed_port();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    (socket.listen(8).unwrap(), address)
}

/// A UDP socket and a closed TCP port with the same number.
pub(crate) async fn twin_ports() -> (Udp, TcpSocket) {
    loop {
        let (tcp, address) = closed_port();
        if let Ok(udp) = UdpSocket::bind(address).await {
            return (Udp(udp), tcp);
        }
    }
}

pub(crate) struct Tcp(pub(crate) BufReader<TcpStream>);

impl Tcp {
    pub(crate) async fn connect(to: SocketAddr) -> Self {
        Self::connect_from("127.0.0.1:0", to).await
    }

    pub(crate) async fn connect_from(from: &str, to: SocketAddr) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(from.parse().unwrap()).unwrap();
        Self(BufReader::new(soon(socket.connect(to)).await.unwrap()))
    }

    pub(crate) async fn accept(listener: &TcpListener) -> Self {
        Self(BufReader::new(soon(listener.accept()).await.unwrap().0))
    }

    pub(crate) async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        soon(self.0.write_all(bytes.as_ref())).await.unwrap();
    }

    /// The next message, or `None` if the connection ends first.
    pub(crate) async fn read(&mut self) -> Option<Vec<u8>> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            soon(self.0.read_line(&mut head)).await.ok().filter(|count| *count > 0)?;
        }
        let mut body = vec![0; head.rsplit_once("Content-Length:").unwrap().1.trim().parse().unwrap()];
        soon(self.0.read_exact(&mut body)).await.ok()?;
        Some([head.into_bytes(), body].concat())
    }

    pub(crate) async fn request(&mut self) -> Request {
        as_request(self.read().await.unwrap())
    }

    pub(crate) async fn ask(&mut self, bytes: impl AsRef<[u8]>) -> Response {
        self.send(bytes).await;
        as_response(self.read().await.unwrap())
    }
}

/// A batch to `sip:NAME-0@example.test` and so on, and its outcomes.
pub(crate) fn batch(name: &str, count: u64) -> (Batch, Outcomes) {
    let (sender, receiver) = unbounded_channel();
    let template = Template {
        method: "MESSAGE".into(),
        headers: vec![
            ("From".into(), "<sip:pf@example.test>".into()),
            ("Content-Type".into(), "text/xml".into()),
        ],
        body_before: b"<to>".to_vec(),
        body_after: b"</to>".to_vec(),
    };
    let target = |token| Target {
        token,
        uri: format!("sip:{name}-{token}@example.test").into(),
        header: None,
        body_fill: Some(token.to_string().into()),
    };
    let outcomes = Arc::new(move |group| drop(sender.send(group)));
    let targets = (0..count).map(target).collect();
    (
        Batch { template: template.into(), targets, urgent: false, gate: None, outcomes },
        Outcomes { receiver, count },
    )
}

pub(crate) fn send(endpoint: &Endpoint, name: &str, count: u64, change: impl FnOnce(&mut Batch)) -> Outcomes {
    let (mut batch, outcomes) = batch(name, count);
    change(&mut batch);
    endpoint.send_batch(batch);
    outcomes
}

pub(crate) fn open_gate() -> Gate {
    let gate = Gate::new();
    gate.open_until(std::time::Instant::now() + 10 * NEVER);
    gate
}

pub(crate) struct Outcomes {
    pub(crate) receiver: UnboundedReceiver<Vec<Outcome>>,
    count: u64,
}

impl Outcomes {
    /// Each target's result, by token. Fails unless there is exactly one for each.
    pub(crate) async fn all(mut self) -> Vec<Result<u16, SendError>> {
        let mut outcomes = Vec::new();
        while (outcomes.len() as u64) < self.count {
            outcomes.extend(soon(self.receiver.recv()).await.unwrap());
        }
        outcomes.sort_by_key(|outcome| outcome.token);
        assert!(outcomes.iter().map(|outcome| outcome.token).eq(0..self.count) && self.receiver.is_empty());
        outcomes.into_iter().map(|outcome| outcome.result).collect()
    }

    pub(crate) async fn expect(self, result: Result<u16, SendError>) {
        assert_eq!(self.all().await.into_iter().find(|found| *found != result), None);
    }
}
