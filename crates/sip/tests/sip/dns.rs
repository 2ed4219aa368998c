use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::proto::op::Message;
use hickory_resolver::proto::rr::rdata::{A, SRV};
use hickory_resolver::proto::rr::{RData, Record};
use mcalert_sip::{Config, Request, SendError};
use parking_lot::Mutex;

use crate::harness::*;

type Zone = Arc<Mutex<Vec<Record>>>;

fn record(name: &str, data: RData) -> Record {
    Record::from_rdata(name.parse().unwrap(), 0, data)
}

fn srv(name: &str, priority: u16, target: SocketAddr) -> Record {
    record(name, RData::SRV(SRV::new(priority, 1, target.port(), "node.core.test.".parse().unwrap())))
}

/// Settings that use a name server of their own, which has these records and `node.core.test`.
async fn with_zone(mut records: Vec<Record>, outbound: &[&str]) -> (Config, Zone) {
    records.push(record("node.core.test.", RData::A(A::new(127, 0, 0, 1))));
    let (zone, server) = (Arc::new(Mutex::new(records)), Udp::new().await);
    let outbound = outbound.iter().map(|uri| (*uri).to_owned()).collect();
    let config = Config { name_servers: vec![server.address()], outbound, ..on("udp") };
    let records = zone.clone();
    tokio::spawn(async move {
        let mut buffer = [0; 1500];
        while let Ok((length, client)) = server.0.recv_from(&mut buffer).await {
            let mut message = Message::from_vec(&buffer[..length]).unwrap().into_response();
            let query = message.queries[0].clone();
            let asked =
                |record: &&Record| record.name == *query.name() && record.record_type() == query.query_type();
            message.add_answers(records.lock().iter().filter(asked).cloned());
            server.send(message.to_vec().unwrap(), client).await;
        }
    });
    (config, zone)
}

#[tokio::test]
async fn srv_records_are_tried_by_priority() {
    let (_refusing, best) = closed_port();
    let (next, worst) = (answering(on("tcp"), 200).await, answering(on("tcp"), 500).await);
    let records = [(30, address(&worst)), (10, best), (20, address(&next))];
    let records = records.map(|(priority, target)| srv("_sip._tcp.core.test.", priority, target));
    let endpoint = sender(with_zone(records.into(), &["sip:core.test;lr"]).await.0).await;
    assert_eq!(status(&endpoint, message()).await, Ok(200));
}

#[tokio::test]
async fn a_request_uri_is_located_by_srv_or_with_a_port_by_address() {
    let (by_srv, by_port) = (answering(on("udp"), 200).await, answering(on("udp"), 202).await);
    let records = vec![srv("_sip._udp.node.core.test.", 1, address(&by_srv))];
    let endpoint = sender(with_zone(records, &[]).await.0).await;
    for (uri, result) in [
        ("sip:a@node.core.test".to_owned(), Ok(200)),
        (format!("sip:a@node.core.test:{}", address(&by_port).port()), Ok(202)),
        ("sip:a@unknown.test".to_owned(), Err(SendError::Transport)),
    ] {
        assert_eq!(status(&endpoint, Request::new("MESSAGE", &uri)).await, result, "{uri}");
    }
}

#[tokio::test]
async fn the_core_is_followed_as_its_records_appear_change_and_vanish() {
    let t1 = Duration::from_millis(50);
    let (config, zone) = with_zone(vec![], &["sip:core.test;transport=tcp;lr"]).await;
    let endpoint = sender(Config { t1, ..config }).await;
    assert!(!endpoint.core_reachable());
    let cores = [(answering(on("tcp"), 200).await, 200), (answering(on("tcp"), 202).await, 202)];
    for (core, expected) in &cores {
        zone.lock().truncate(1);
        zone.lock().push(srv("_sip._tcp.core.test.", 1, address(core)));
        soon(async {
            while status(&endpoint, message()).await != Ok(*expected) {
                tokio::time::sleep(t1).await;
            }
        })
        .await;
    }
    zone.lock().clear();
    tokio::time::sleep(20 * t1).await;
    assert_eq!(status(&endpoint, message()).await, Ok(202));
}
