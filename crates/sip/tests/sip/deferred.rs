use crate::harness::*;

fn is_slow(bytes: &[u8]) -> bool {
    bytes.starts_with(b"INFO ")
}

#[tokio::test]
async fn deferred_requests_let_later_ones_pass_and_keep_their_own_order() {
    let mut node = Node::start(on("tcp")).await;
    let deferred = node.endpoint.defer(is_slow);
    let mut peer = Tcp::connect(node.address()).await;
    for (method, id) in [("INFO", "first"), ("INFO", "second"), ("MESSAGE", "urgent")] {
        peer.send(wire(method, id).to_bytes()).await;
    }
    let urgent = node.next().await;
    assert_eq!(urgent.request().call_id(), Some("urgent"));
    soon(deferred.wait()).await;
    deferred.handle(10);
    for id in ["first", "second"] {
        let incoming = node.next().await;
        assert_eq!(incoming.request().call_id(), Some(id));
        assert!(incoming.arrived() <= urgent.arrived());
    }
    assert!(deferred.is_empty());
}

#[tokio::test]
async fn when_too_many_wait_further_ones_get_500_and_others_are_served() {
    let server = answering(on("tcp"), 200).await;
    let deferred = server.defer(is_slow);
    let mut peer = Tcp::connect(address(&server)).await;
    for id in 0..12 {
        peer.send(wire("INFO", &id.to_string()).with_body("a/b", vec![b'x'; 1_000_000]).to_bytes()).await;
    }
    peer.send(wire("MESSAGE", "other").to_bytes()).await;
    let mut refused = 0;
    while let response = as_response(peer.read().await.unwrap())
        && response.status() != 200
    {
        assert_eq!((response.status(), response.header("Retry-After")), (500, Some("1")));
        assert_eq!((response.from_tag(), response.cseq()), (Some("a"), Some(1)));
        refused += 1;
    }
    assert!(refused >= 3, "{refused}");
    assert_eq!((deferred.take_refused(), deferred.take_refused()), (refused, 0));
    deferred.handle(usize::MAX);
    for _ in refused..12 {
        assert_eq!(as_response(peer.read().await.unwrap()).status(), 200);
    }
}
