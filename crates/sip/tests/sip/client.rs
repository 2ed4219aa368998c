use std::time::Duration;

use mcalert_sip::{Config, Endpoint, Request, Response, SendError};
use tokio::io::AsyncReadExt;
use tokio::task::JoinHandle;

use crate::harness::*;

fn start(endpoint: &Endpoint, request: Request) -> JoinHandle<Result<u16, SendError>> {
    let endpoint = endpoint.clone();
    tokio::spawn(async move { status(&endpoint, request).await })
}

fn sized(body: usize) -> Request {
    message().with_header("From", "<sip:a@b>;tag=1").with_body("a/b", vec![b'x'; body])
}

#[tokio::test]
async fn a_request_is_completed_and_answered_on_each_transport_and_family() {
    let has_ipv6 = std::net::UdpSocket::bind("[::1]:0").inspect_err(|_| eprintln!("skipped: IPv6")).is_ok();
    let listens = ["udp:127.0.0.1:0", "tcp:127.0.0.1:0", "udp:[::1]:0", "tcp:[::1]:0"];
    for listen in listens.into_iter().filter(|listen| has_ipv6 || !listen.contains('[')) {
        let mut core = Node::start(listening(listen)).await;
        let route = format!("{};lr;orig", core.endpoint.contact());
        let endpoint = sender(Config { outbound: vec![route.clone()], ..listening(listen) }).await;
        let (response, ()) = tokio::join!(soon(endpoint.request(message().with_body("a/b", "hi"))), async {
            let incoming = core.next().await;
            let request = incoming.request();
            let via =
                format!("SIP/2.0/{} {};rport;branch=z9hG4bK", listen[..3].to_uppercase(), address(&endpoint));
            assert!(request.header("Via").unwrap().starts_with(&via), "{listen}");
            assert_eq!(
                (request.addresses("Route"), request.addresses("From")),
                (vec![route], vec![endpoint.contact()])
            );
            assert_eq!(
                (request.header("Max-Forwards"), request.header("To")),
                (Some("70"), Some("<sip:bob@example.test>"))
            );
            assert_eq!((request.from_tag().is_some(), request.body()), (true, &b"hi"[..]));
            incoming.respond(Response::new(202).with_header("SIP-ETag", "e").with_body("a/b", "ho"));
        });
        let response = response.unwrap();
        assert_eq!(
            (response.status(), response.header("sip-etag"), response.body()),
            (202, Some("e"), &b"ho"[..])
        );
    }
}

#[tokio::test]
async fn a_request_in_a_dialog_keeps_its_headers_and_follows_its_route() {
    let (core, mut proxy) = (answering(on("tcp"), 500).await, Node::start(on("udp")).await);
    let config = Config { advertise: Some("as.example.test".into()), ..through("tcp", &[address(&core)]) };
    let endpoint = sender(config).await;
    let routes = format!("<sip:odi;a=b@{};lr>, <sip:next.test;lr>", proxy.address());
    let notify = wire("NOTIFY", "dialog").with_header("Route", &routes);
    let pending = start(&endpoint, notify.clone());
    let incoming = proxy.next().await;
    for name in ["From", "To", "Call-ID", "CSeq", "Route"] {
        assert!(incoming.request().header_values(name).eq(notify.header_values(name)), "{name}");
    }
    let vias: Vec<_> = incoming.request().header_values("Via").collect();
    assert!(vias.len() == 1 && vias[0].starts_with("SIP/2.0/UDP as.example.test:"));
    incoming.respond(Response::new(200));
    assert_eq!(pending.await.unwrap(), Ok(200));
    assert_eq!(
        endpoint.contact(),
        format!("sip:as.example.test:{};transport=tcp", address(&endpoint).port())
    );
}

#[tokio::test]
async fn without_outbound_entries_each_request_goes_to_its_uri() {
    let (first, second) = (answering(on("udp"), 200).await, answering(on("tcp"), 202).await);
    let endpoint = sender(on("udp")).await;
    let outcomes = send(&endpoint, "user", 3, |batch| {
        for (target, uri) in
            batch.targets.iter_mut().zip([first.contact(), second.contact(), "tel:+1".into()])
        {
            target.uri = uri.into();
        }
    });
    assert_eq!(outcomes.all().await, [Ok(200), Ok(202), Err(SendError::Transport)]);
}

#[tokio::test]
async fn a_lost_datagram_is_repeated_unchanged_until_a_final_response() {
    let core = Udp::new().await;
    let endpoint =
        sender(Config { t1: Duration::from_millis(100), ..through("udp", &[core.address()]) }).await;
    let pending = start(&endpoint, message());
    let first = core.read().await;
    core.send(answer(&as_request(&first), 100), address(&endpoint)).await;
    assert_eq!(core.read().await, first);
    for status in [404, 200] {
        core.send(answer(&as_request(&first), status), address(&endpoint)).await;
    }
    assert_eq!(pending.await.unwrap(), Ok(404));
}

#[tokio::test]
async fn silence_ends_in_a_timeout_with_retransmissions_only_over_udp() {
    let t1 = Duration::from_millis(20);
    let (udp, (listener, tcp)) = (Udp::new().await, open_port());
    let over_udp = sender(Config { t1, ..through("udp", &[udp.address()]) }).await;
    let over_tcp = sender(Config { t1, ..through("tcp", &[tcp]) }).await;
    let began = std::time::Instant::now();
    let results = tokio::join!(status(&over_udp, message()), status(&over_tcp, message()));
    assert_eq!(results, (Err(SendError::Timeout), Err(SendError::Timeout)));
    assert!(began.elapsed() >= 64 * t1);
    // RFC 3261's schedule has 11 transmissions; a stalled machine makes fewer.
    assert!((2..=11).contains(&udp.unread().len()));
    drop(over_tcp);
    let mut core = Tcp::accept(&listener).await;
    assert!(core.read().await.is_some() && core.read().await.is_none());
}

#[tokio::test]
async fn only_requests_above_1300_bytes_go_over_tcp() {
    let (udp, tcp) = twin_ports().await;
    let listener = tcp.listen(1).unwrap();
    let endpoint = sender(through("udp", &[udp.address()])).await;
    start(&endpoint, sized(500));
    let fitting = 1300 - (udp.read().await.len() - 500);

    let pending = start(&endpoint, sized(fitting + 1));
    let mut core = Tcp::accept(&listener).await;
    let request = core.request().await;
    assert!(request.header("Via").unwrap().starts_with("SIP/2.0/TCP "));
    core.send(answer(&request, 200)).await;
    assert_eq!(pending.await.unwrap(), Ok(200));

    start(&endpoint, sized(fitting));
    let datagram = udp.read().await;
    assert_eq!(datagram.len(), 1300);
    assert!(as_request(datagram).header("Via").unwrap().starts_with("SIP/2.0/UDP "));
}

#[tokio::test]
async fn a_large_request_falls_back_to_udp_and_is_counted() {
    let (core, _refusing) = twin_ports().await;
    let endpoint = sender(through("udp", &[core.address()])).await;
    for _ in 0..2 {
        let before = counted("mcalert_sip_udp_fallbacks_total");
        let pending = start(&endpoint, sized(3000));
        let request = as_request(core.read().await);
        assert!(request.header("Via").unwrap().starts_with("SIP/2.0/UDP "));
        core.send(answer(&request, 200), address(&endpoint)).await;
        assert_eq!(pending.await.unwrap(), Ok(200));
        assert_eq!(counted("mcalert_sip_udp_fallbacks_total"), before + 1.0);
    }
    assert_eq!(status(&endpoint, sized(70_000)).await, Err(SendError::Transport));
    assert!(endpoint.core_reachable());
}

#[tokio::test]
async fn a_request_whose_connection_breaks_is_sent_again_on_a_new_one() {
    let (listener, core) = open_port();
    let endpoint = sender(through("tcp", &[core])).await;
    let pending = start(&endpoint, message());
    let first = Tcp::accept(&listener).await.request().await;
    let mut again = Tcp::accept(&listener).await;
    assert_eq!(again.request().await, first);
    again.send(answer(&first, 200)).await;
    assert_eq!(pending.await.unwrap(), Ok(200));
}

#[tokio::test]
async fn a_quiet_connection_to_the_core_gets_keep_alives() {
    let (listener, core) = open_port();
    let _endpoint = sender(Config { t1: Duration::from_millis(2), ..through("tcp", &[core]) }).await;
    let first = soon(Tcp::accept(&listener).await.0.read_u32()).await.unwrap();
    assert_eq!(first.to_be_bytes(), *b"\r\n\r\n");
}

#[tokio::test]
async fn shutdown_ends_pending_requests_and_writes_the_responses_owed() {
    let (listener, core) = open_port();
    let mut node = Node::start(through("tcp", &[core])).await;
    let pending = send(&node.endpoint, "user", 1, |_| ());
    let mut core = Tcp::accept(&listener).await;
    core.request().await;
    core.send(wire("MESSAGE", "last").to_bytes()).await;
    let incoming = node.next().await;
    node.endpoint.shutdown();
    pending.expect(Err(SendError::Transport)).await;
    assert_eq!(status(&node.endpoint, message()).await, Err(SendError::Transport));
    incoming.respond(Response::new(200));
    assert_eq!(as_response(core.read().await.unwrap()).status(), 200);
    assert_eq!(core.read().await, None);
}
