use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mcalert_sip::{Config, Endpoint, Incoming, Response, SendError};
use parking_lot::Mutex;

use crate::harness::*;

const T1: Duration = Duration::from_millis(150);

/// A core that answers with `status` the requests that `answers` picks, and ignores the rest.
async fn selective(
    transport: &str,
    status: u16,
    answers: impl Fn(&str) -> bool + Send + Sync + 'static,
) -> Endpoint {
    let ignored = Mutex::new(Vec::new());
    let handler = move |incoming: Incoming| match answers(incoming.request().method()) {
        true => incoming.respond(Response::new(status)),
        false => ignored.lock().push(incoming),
    };
    Endpoint::bind(on(transport), handler).await.unwrap()
}

#[tokio::test]
async fn a_refused_connection_moves_a_batch_to_the_next_entry_with_its_route() {
    let ((_refusing, first), mut second) = (closed_port(), Node::start(on("tcp")).await);
    let outbound =
        vec![format!("sip:{first};transport=tcp;lr"), format!("sip:{};transport=tcp;orig", second.address())];
    let route = format!("{};lr", outbound[1]);
    let endpoint = sender(Config { outbound, ..on("tcp") }).await;
    let outcomes = send(&endpoint, "user", 100, |_| ());
    // The batch, and one probe.
    for _ in 0..101 {
        let incoming = second.next().await;
        let expected = (incoming.request().method() == "MESSAGE").then_some(&route);
        assert_eq!(incoming.request().addresses("Route").first(), expected);
        incoming.respond(Response::new(200));
    }
    outcomes.expect(Ok(200)).await;
}

#[tokio::test]
async fn requests_leave_a_core_that_falls_silent_and_return_when_it_answers() {
    for transport in ["udp", "tcp"] {
        let awake = Arc::new(AtomicBool::new(true));
        let is_awake = awake.clone();
        // Any response shows that a core is alive, a refusal too.
        let first = selective(transport, 403, move |_| is_awake.load(Ordering::SeqCst)).await;
        let second = answering(on(transport), 202).await;
        let endpoint =
            sender(Config { t1: T1, ..through(transport, &[address(&first), address(&second)]) }).await;
        assert_eq!(status(&endpoint, message()).await, Ok(403));

        awake.store(false, Ordering::SeqCst);
        send(&endpoint, "user", 50, |_| ()).expect(Ok(202)).await;
        assert!(endpoint.core_reachable());

        awake.store(true, Ordering::SeqCst);
        soon(async {
            while status(&endpoint, message()).await != Ok(403) {
                tokio::time::sleep(T1).await;
            }
        })
        .await;
    }
}

#[tokio::test]
async fn a_core_that_ignores_options_is_used_when_no_other_answers() {
    let (dead, deaf) = (Udp::new().await, selective("udp", 200, |method| method != "OPTIONS").await);
    for order in [[dead.address(), address(&deaf)], [address(&deaf), dead.address()]] {
        let endpoint = sender(Config { t1: T1, ..through("udp", &order) }).await;
        until(|| !endpoint.core_reachable()).await;
        assert_eq!(status(&endpoint, message()).await, Ok(200));
    }
}

#[tokio::test]
async fn a_lone_core_is_not_probed_and_is_reconnected_without_traffic() {
    let (port, core) = closed_port();
    let endpoint = sender(Config { t1: T1, ..through("tcp", &[core]) }).await;
    assert_eq!(status(&endpoint, message()).await, Err(SendError::Transport));
    assert!(!endpoint.core_reachable());

    let mut core = Tcp::accept(&port.listen(1).unwrap()).await;
    until(|| endpoint.core_reachable()).await;
    tokio::time::sleep(5 * T1).await;
    let _outcomes = send(&endpoint, "user", 1, |_| ());
    assert_eq!(core.request().await.method(), "MESSAGE");
}

#[tokio::test]
async fn a_route_that_cannot_be_followed_goes_through_the_core() {
    let ((_refusing, proxy), core) = (closed_port(), answering(on("tcp"), 202).await);
    let endpoint = sender(through("tcp", &[address(&core)])).await;
    let request = message().with_header("Route", format!("<sip:{proxy};transport=tcp;lr>"));
    assert_eq!(status(&endpoint, request).await, Ok(202));
}
