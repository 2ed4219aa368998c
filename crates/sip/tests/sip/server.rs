use std::time::Duration;

use mcalert_sip::{Config, Endpoint, Response, parameter};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

#[tokio::test]
async fn a_response_carries_its_requests_headers_and_true_source() {
    let (mut node, peer) = (Node::start(on("udp")).await, Udp::new().await);
    let via = "SIP/2.0/UDP client.test:9;rport;branch=z9hG4bK1, SIP/2.0/TCP second.test";
    let request = with_via("SUBSCRIBE", "one", via).with_header("v", "SIP/2.0/UDP third.test");
    peer.send(request.with_header("Record-Route", "<sip:p1;lr>, <sip:p2;lr>").to_bytes(), node.address())
        .await;
    let incoming = node.next().await;
    assert_eq!(incoming.source(), peer.address());
    incoming.respond(Response::new(200).with_to_tag("ours").with_header("Expires", 60));

    let response = as_response(peer.read().await);
    let top = format!(
        "SIP/2.0/UDP client.test:9;branch=z9hG4bK1;received=127.0.0.1;rport={}",
        peer.address().port()
    );
    let vias: Vec<_> = response.header_values("Via").collect();
    assert_eq!(vias, [top.as_str(), "SIP/2.0/TCP second.test", "SIP/2.0/UDP third.test"]);
    assert_eq!(
        (response.from_tag(), response.to_tag(), response.call_id()),
        (Some("a"), Some("ours"), Some("one"))
    );
    assert_eq!(response.addresses("Record-Route"), ["sip:p1;lr", "sip:p2;lr"]);
    assert_eq!((response.header("CSeq"), response.expires()), (Some("1 SUBSCRIBE"), Ok(Some(60))));
}

#[tokio::test]
async fn without_rport_a_response_goes_to_the_port_in_via() {
    let server = answering(on("udp"), 200).await;
    let (sending, listening) = (Udp::new().await, Udp::new().await);
    let via = format!("SIP/2.0/UDP client.test:{};branch=z9hG4bK1", listening.address().port());
    sending.send(with_via("MESSAGE", "one", &via).to_bytes(), address(&server)).await;
    let response = as_response(listening.read().await);
    assert_eq!(parameter(response.header("Via").unwrap(), "received"), Some("127.0.0.1"));
}

#[tokio::test]
async fn retransmissions_are_absorbed_and_get_the_same_response() {
    let (mut node, peer) = (Node::start(on("udp")).await, Udp::new().await);
    let request = wire("MESSAGE", "one").to_bytes();
    for bytes in [&request, &request, &wire("MESSAGE", "two").to_bytes()] {
        peer.send(bytes, node.address()).await;
    }
    let (first, second) = (node.next().await, node.next().await);
    assert_eq!(second.request().call_id(), Some("two"));
    first.respond(Response::new(403).with_body("a/b", "why"));
    let response = as_response(peer.read().await);
    assert_eq!(peer.ask(&request, node.address()).await, response);
    assert!(response.to_tag().is_some() && node.incoming.is_empty());
}

#[tokio::test]
async fn a_transaction_is_forgotten_after_timer_j_or_when_memory_is_short() {
    let mut short_of_memory = on("udp");
    short_of_memory.limits.remembered_bytes = 1;
    for config in [Config { t1: Duration::from_millis(2), ..on("udp") }, short_of_memory] {
        let (mut node, peer) = (Node::start(config).await, Udp::new().await);
        let request = wire("MESSAGE", "one").to_bytes();
        peer.send(&request, node.address()).await;
        node.next().await.respond(Response::new(200));
        soon(async {
            while node.incoming.is_empty() {
                peer.send(&request, node.address()).await;
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        })
        .await;
    }
}

#[tokio::test]
async fn an_invite_is_refused_its_ack_absorbed_and_cancel_gets_481() {
    let (mut node, peer) = (Node::start(on("udp")).await, Udp::new().await);
    peer.send(wire("INVITE", "call").to_bytes(), node.address()).await;
    node.next().await.respond(Response::new(405));
    assert_eq!(as_response(peer.read().await).status(), 405);
    peer.send(wire("ACK", "call").to_bytes(), node.address()).await;
    assert_eq!(peer.ask(wire("CANCEL", "call").to_bytes(), node.address()).await.status(), 481);
    assert!(node.incoming.is_empty());
}

#[tokio::test]
async fn a_request_that_is_dropped_or_panics_the_handler_gets_500() {
    let handler = |incoming: mcalert_sip::Incoming| assert_ne!(incoming.request().call_id(), Some("panic"));
    let server = Endpoint::bind(on("tcp"), handler).await.unwrap();
    let mut peer = Tcp::connect(address(&server)).await;
    for id in ["panic", "drop"] {
        assert_eq!(peer.ask(wire("MESSAGE", id).to_bytes()).await.status(), 500);
    }
}

#[tokio::test]
async fn an_unparsable_request_gets_400_and_the_connection_goes_on() {
    let server = answering(on("tcp"), 200).await;
    let mut peer = Tcp::connect(address(&server)).await;
    let good = text(&wire("MESSAGE", "one"));
    for (bad, status, cause) in [
        (good.replace("sip:pf@example.test SIP", "two words SIP"), 400, "first line"),
        (good.replace("Call-ID", "X"), 400, "Call-ID"),
        (good.replace("1 MESSAGE", "1 OPTIONS"), 400, "CSeq"),
        (good.replace(" SIP/2.0\r", " SIP/7.0\r"), 505, "version"),
        ("nonsense\r\n\r\n".to_owned(), 400, "first line"),
    ] {
        let response = peer.ask(&bad).await;
        assert_eq!(response.status(), status, "{bad}");
        assert!(response.header("Warning").unwrap().contains(cause), "{bad}");
        assert_eq!(peer.ask(&good).await.status(), 200);
    }
}

#[tokio::test]
async fn lost_framing_gets_400_and_ends_the_connection() {
    let server = answering(on("tcp"), 200).await;
    for last_header in ["Content-Length: many", "Content-Type: a/b"] {
        let mut peer = Tcp::connect(address(&server)).await;
        let response =
            peer.ask(text(&wire("MESSAGE", "one")).replace("Content-Length: 0", last_header)).await;
        assert_eq!((response.status(), response.call_id()), (400, Some("one")));
        assert_eq!(peer.read().await, None);
    }
}

#[tokio::test]
async fn a_short_datagram_gets_400_and_noise_gets_nothing() {
    let (server, peer) = (answering(on("udp"), 200).await, Udp::new().await);
    for noise in ["\r\n\r\n", "\0\x01noise", "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP x;rport\r\n\r\n"] {
        peer.send(noise, address(&server)).await;
    }
    let short = text(&wire("MESSAGE", "short")).replace("Length: 0", "Length: 9");
    let response = peer.ask(short, address(&server)).await;
    assert_eq!((response.status(), response.call_id()), (400, Some("short")));
}

#[tokio::test]
async fn a_keep_alive_is_answered() {
    let server = answering(on("tcp"), 200).await;
    let mut peer = Tcp::connect(address(&server)).await;
    peer.send("\r\n\r\n").await;
    assert_eq!(soon(peer.0.read_u16()).await.unwrap().to_be_bytes(), *b"\r\n");
    assert_eq!(peer.ask(wire("OPTIONS", "one").to_bytes()).await.status(), 200);
}

#[tokio::test]
async fn a_peer_that_has_finished_sending_still_gets_its_response() {
    let mut node = Node::start(on("tcp")).await;
    let mut peer = Tcp::connect(node.address()).await;
    peer.send(wire("MESSAGE", "one").to_bytes()).await;
    peer.0.shutdown().await.unwrap();
    let incoming = node.next().await;
    tokio::time::sleep(Duration::from_millis(50)).await;
    incoming.respond(Response::new(200));
    assert_eq!(as_response(peer.read().await.unwrap()).status(), 200);
    assert_eq!(peer.read().await, None);
}

#[tokio::test]
async fn a_response_whose_connection_is_gone_takes_a_new_one() {
    let mut config = on("tcp");
    config.limits.idle = Duration::from_millis(500);
    config.limits.slow_peer = Duration::from_millis(500);
    let mut node = Node::start(config).await;
    let (listener, sent_by) = open_port();
    let mut peer = Tcp::connect(node.address()).await;
    peer.send(with_via("MESSAGE", "one", &format!("SIP/2.0/TCP {sent_by};branch=z9hG4bK1")).to_bytes()).await;
    let incoming = node.next().await;
    assert_eq!(peer.read().await, None);
    incoming.respond(Response::new(200));
    assert_eq!(as_response(Tcp::accept(&listener).await.read().await.unwrap()).call_id(), Some("one"));
}

#[tokio::test]
async fn a_request_repeated_on_a_new_connection_is_answered_there() {
    let mut node = Node::start(on("tcp")).await;
    let (mut old, mut new) = (Tcp::connect(node.address()).await, Tcp::connect(node.address()).await);
    old.send(wire("MESSAGE", "one").to_bytes()).await;
    let incoming = node.next().await;
    new.send(wire("MESSAGE", "one").to_bytes()).await;
    assert_eq!(new.ask(wire("CANCEL", "other").to_bytes()).await.status(), 481);
    incoming.respond(Response::new(200));
    assert_eq!(as_response(new.read().await.unwrap()).call_id(), Some("one"));
    assert!(node.incoming.is_empty());
}
