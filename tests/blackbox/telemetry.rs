//! What an OTLP/HTTP collector receives, and what happens when it is dead.

use std::{net::Ipv4Addr, sync::Arc};

use axum::{Router, body::Bytes, extract::State, routing::post};
use mcalert_tests::*;
use opentelemetry_proto::tonic::{
    collector::{metrics::v1::ExportMetricsServiceRequest, trace::v1::ExportTraceServiceRequest},
    common::v1::{KeyValue, any_value},
    metrics::v1::{Metric, metric::Data, number_data_point},
    trace::v1::Span,
};
use parking_lot::Mutex;
use prost::Message;
use tokio::net::{TcpListener, TcpSocket};

#[derive(Clone, Default)]
struct Collector {
    /// Each with its resource's attributes added to its own.
    spans: Arc<Mutex<Vec<Span>>>,
    metrics: Arc<Mutex<Vec<Metric>>>,
}

impl Collector {
    /// It serves until the test's runtime ends.
    async fn start() -> (Self, Setup) {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a port is free");
        let setup = exporting_to(listener.local_addr().expect("it is bound").port());
        let collector = Self::default();
        let router =
            Router::new().route("/v1/traces", post(Self::traces)).route("/v1/metrics", post(Self::metrics));
        tokio::spawn(axum::serve(listener, router.with_state(collector.clone())).into_future());
        (collector, setup)
    }

    async fn traces(State(collector): State<Self>, body: Bytes) {
        for batch in ExportTraceServiceRequest::decode(body).expect("the body is OTLP").resource_spans {
            let resource = batch.resource.unwrap_or_default();
            for mut span in batch.scope_spans.into_iter().flat_map(|scope| scope.spans) {
                span.attributes.extend(resource.attributes.clone());
                collector.spans.lock().push(span);
            }
        }
    }

    async fn metrics(State(collector): State<Self>, body: Bytes) {
        let batches = ExportMetricsServiceRequest::decode(body).expect("the body is OTLP").resource_metrics;
        let scopes = batches.into_iter().flat_map(|batch| batch.scope_metrics);
        *collector.metrics.lock() = scopes.flat_map(|scope| scope.metrics).collect();
    }

    async fn span(&self, name: &str, wanted: impl Fn(&Span) -> bool) -> Span {
        let find = async || self.spans.lock().iter().find(|span| span.name == name && wanted(span)).cloned();
        eventually(&format!("a {name} span"), find).await
    }

    /// The request and the commit that raised an alert, found as an operator would: by the alert's ID.
    async fn raising(&self, alert: &str) -> (Span, Span) {
        let commit = self.span("commit", |span| attribute(&span.attributes, "alert") == alert).await;
        let request = self.span("request", |span| span.span_id == commit.parent_span_id).await;
        assert_eq!(request.trace_id, commit.trace_id);
        (request, commit)
    }

    async fn delivery(&self, request: &Span, kind: &str) -> Span {
        let wanted =
            |span: &Span| span.trace_id == request.trace_id && attribute(&span.attributes, "kind") == kind;
        let delivery = self.span("deliver", wanted).await;
        assert_eq!(delivery.parent_span_id, request.span_id);
        delivery
    }
}

fn exporting_to(port: u16) -> Setup {
    Setup::new()
        .set("telemetry.otlp_endpoint", format!("http://127.0.0.1:{port}"))
        .set("telemetry.otlp_interval", "300ms")
        .env("OTEL_BSP_SCHEDULE_DELAY", "50")
        .env("NO_PROXY", "127.0.0.1")
}

fn attribute(attributes: &[KeyValue], key: &str) -> Value {
    let found = attributes.iter().find(|pair| pair.key == key).and_then(|pair| pair.value.clone()?.value);
    match found {
        Some(any_value::Value::StringValue(text)) => text.into(),
        Some(any_value::Value::IntValue(number)) => number.into(),
        Some(any_value::Value::BoolValue(flag)) => flag.into(),
        _ => Value::Null,
    }
}

fn attributes(span: &Span, keys: &[&str]) -> Value {
    keys.iter().map(|key| attribute(&span.attributes, key)).collect()
}

#[tokio::test]
async fn one_trace_follows_an_alert_and_metrics_arrive() {
    let (collector, setup) = Collector::start().await;
    let world = setup.start().await;
    let names = ["alice", "bob", "bob/radio", "carol", "dave", "dispatcher"];
    let [alice, _others @ ..] = world.join_all(Service::Mcptt, names, &[fire()]).await;
    alice.set_position(at(48.8584, 2.2945));
    alice.raise(&fire()).await.accepted();

    let (request, commit) = collector.raising(&world.alert_id(&alice, &fire()).await).await;
    let delivery = collector.delivery(&request, "raise").await;
    assert_eq!(attributes(&request, &["service.name", "class", "status"]), json!(["mcalert", "alert", 200]));
    assert_eq!(attributes(&delivery, &["recipients", "pending", "taken_over"]), json!([5, 0, false]));
    assert!(request.parent_span_id.is_empty() && commit.end_time_unix_nano <= delivery.start_time_unix_nano);

    let raised = json!({"service": "mcptt", "group": fire(), "user": user("bob")});
    let raised = world.api().post("/v1/alerts", raised).await.ok().json();
    let (by_api, _) = collector.raising(raised["id"].as_str().unwrap()).await;
    assert_eq!(attributes(&by_api, &["method", "route", "status"]), json!(["POST", "/v1/alerts", 201]));
    collector.delivery(&by_api, "raise").await;

    // A stopping server sends every span that it still has.
    world.settle().await;
    let alerts_answered = async || {
        let metrics = collector.metrics.lock();
        let Data::Sum(sum) = metrics.iter().find(|it| it.name == "mcalert.requests")?.data.clone()? else {
            return None;
        };
        sum.data_points.into_iter().find(|point| attribute(&point.attributes, "class") == "alert")?.value
    };
    becomes(alerts_answered, Some(number_data_point::Value::AsInt(1))).await;
    assert!(world.servers[0].stop().await.success());

    let spans = collector.spans.lock();
    let trace = spans.iter().filter(|span| span.trace_id == request.trace_id);
    let mut names = Vec::from_iter(trace.map(|span| span.name.as_str()));
    names.sort_unstable();
    assert_eq!(
        names,
        ["commit", "deliver", "deliver", "request"],
        "one delivery of the raise, one of the receipt"
    );
    assert!(spans.iter().all(|span| span.name != "commit" || !span.parent_span_id.is_empty()));
    assert!(!format!("{spans:?}").contains("48.85"), "a position was exported");
}

#[tokio::test]
async fn the_replica_that_takes_over_continues_the_trace() {
    let (collector, setup) = Collector::start().await;
    let world = setup.replicas(2).start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    let _unanswered = bob.hold(Kind::Raise);
    alice.use_replica(Some(world.servers[0].hop()));
    alice.raise(&fire()).await.accepted();
    bob.next(Kind::Raise).await;
    let (request, _) = collector.raising(&world.alert_id(&alice, &fire()).await).await;

    world.servers[0].kill();
    bob.next(Kind::Raise).await;
    let delivery = collector.delivery(&request, "raise").await;
    assert_eq!(attributes(&delivery, &["pending", "taken_over"]), json!([0, true]));
    assert_ne!(
        attributes(&delivery, &["service.instance.id"]),
        attributes(&request, &["service.instance.id"])
    );
}

#[tokio::test]
async fn a_collector_that_refuses_or_never_answers_stops_no_alert() {
    for listens in [false, true] {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let setup = exporting_to(socket.local_addr().unwrap().port());
        let _port = if listens { Ok(socket.listen(8).unwrap()) } else { Err(socket) };
        // So small a queue overflows at once.
        let world = setup.env("OTEL_BSP_MAX_QUEUE_SIZE", "4").start().await;
        let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
        for _ in 0..10 {
            alice.raise(&fire()).await.accepted();
            bob.next(Kind::Raise).await;
        }
        assert!(world.api().get("/metrics").await.ok().text.contains("mcalert_requests_total"));
        assert!(world.servers[0].stop().await.success());
    }
}
