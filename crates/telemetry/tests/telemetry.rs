//! Telemetry is global, so each test runs `play_a_server` as a process and looks at what leaves it.
#![cfg(test)]

use std::{
    env,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
    sync::mpsc,
    thread,
};

use mcalert_settings::Settings;
use mcalert_telemetry::{Telemetry, continue_trace, current_traceparent, metrics_text};
use opentelemetry::KeyValue;
use opentelemetry_proto::tonic::{
    collector::{metrics::v1::ExportMetricsServiceRequest, trace::v1::ExportTraceServiceRequest},
    metrics::v1::{metric::Data, number_data_point::Value::AsInt},
};
use prost::Message;
use serde_json::Value;

const ORGANIZATION: &str = "Fire & \"Rescue\"\n\u{1b}[2J<Süd>";

#[test]
#[ignore = "the child process of other tests"]
fn play_a_server() {
    let Ok(settings) = Settings::load(None) else { return };
    let telemetry = Telemetry::start(&settings.telemetry).unwrap();
    let raised = opentelemetry::global::meter("mcalert").u64_counter("mcalert.raised").build();
    raised.add(3, &[KeyValue::new("service", "mcptt")]);

    let request = tracing::info_span!(target: "mcalert", "request");
    println!("\ndisabled={}", request.is_disabled());
    let stored = request.in_scope(|| {
        tracing::info!(target: "mcalert", organization = %ORGANIZATION, "raised");
        tracing::debug!(target: "mcalert", "not at the default level");
        current_traceparent()
    });
    drop(request);
    println!("traceparent={stored:?}");
    for (name, parent) in [("take-over", stored.unwrap_or_default()), ("unrelated", "00-junk".into())] {
        let span = tracing::info_span!(target: "mcalert", "work", otel.name = name);
        continue_trace(&span, &parent);
    }
    println!("{}", metrics_text());
    if env::var_os("AWAIT_EXPORT").is_some() {
        std::io::stdin().lines().next();
    }
    telemetry.shutdown();
}

fn server(settings: &[(&str, &str)]) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command
        .args(["--ignored", "--exact", "--nocapture", "play_a_server"])
        .env_clear()
        .env("MCALERT_DOMAIN", "x");
    command.envs(settings.iter().map(|(key, value)| (format!("MCALERT_TELEMETRY__{key}"), value)));
    command
}

/// Standard output and the log.
fn finished(output: std::io::Result<std::process::Output>) -> [String; 2] {
    let output = output.unwrap();
    assert!(output.status.success(), "{output:?}");
    [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap())
}

/// Answers the POSTs of one connection, and passes on each path and body.
fn collect(socket: TcpStream, received: &mpsc::Sender<(String, Vec<u8>)>) -> Option<()> {
    let mut stream = BufReader::new(socket);
    loop {
        let head: Vec<_> =
            stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "))?;
        let mut body = vec![0; length.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        received.send((head[0].split(' ').nth(1)?.to_owned(), body)).ok()?;
        stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").ok()?;
    }
}

#[test]
fn a_collector_receives_the_metrics_and_one_trace_across_a_take_over() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}/", listener.local_addr().unwrap());
    let (sender, received) = mpsc::channel();
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let sender = sender.clone();
            thread::spawn(move || collect(socket, &sender));
        }
    });
    let mut command = server(&[("OTLP_ENDPOINT", &endpoint), ("OTLP_INTERVAL", "1s")]);
    let piped = std::process::Stdio::piped;
    let child =
        command.env("AWAIT_EXPORT", "1").stdin(piped()).stdout(piped()).stderr(piped()).spawn().unwrap();

    let (mut spans, mut raised) = (Vec::new(), None);
    while spans.len() < 3 || raised.is_none() {
        let (path, body) = received.recv_timeout(std::time::Duration::from_secs(120)).unwrap();
        if path == "/v1/traces" {
            let [export] = &ExportTraceServiceRequest::decode(&*body).unwrap().resource_spans[..] else {
                panic!()
            };
            let name = export.resource.iter().flat_map(|r| &r.attributes).find(|a| a.key == "service.name");
            assert!(format!("{name:?}").contains("\"mcalert\""), "{name:?}");
            spans.extend(export.scope_spans.iter().flat_map(|scope| scope.spans.clone()));
        } else {
            assert_eq!(path, "/v1/metrics");
            let exports = ExportMetricsServiceRequest::decode(&*body).unwrap().resource_metrics;
            let mut metrics =
                exports.into_iter().flat_map(|e| e.scope_metrics).flat_map(|scope| scope.metrics);
            raised = metrics.find(|metric| metric.name == "mcalert.raised").and_then(|metric| metric.data);
        }
    }
    let [_, log] = finished(child.wait_with_output());

    assert!(
        matches!(&raised, Some(Data::Sum(sum)) if sum.data_points[0].value == Some(AsInt(3))),
        "{raised:?}"
    );
    let [request, take_over, unrelated] = ["request", "take-over", "unrelated"]
        .map(|name| spans.iter().find(|span| span.name == name).unwrap());
    assert_eq!((&take_over.trace_id, &take_over.parent_span_id), (&request.trace_id, &request.span_id));
    assert!(unrelated.trace_id != request.trace_id && unrelated.parent_span_id.is_empty());
    let line: Value = serde_json::from_str(log.lines().next().unwrap()).unwrap();
    assert!(!log.contains("not at the default level"), "{log}");
    assert_eq!(
        line["trace_id"],
        request.trace_id.iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    );
}

#[test]
fn without_a_collector_there_are_logs_and_metrics_but_no_spans() {
    let [output, log] = finished(server(&[]).output());
    for line in [
        "disabled=true",
        "traceparent=None",
        "mcalert_raised_total{service=\"mcptt\"} 3",
        "mcalert_log_dropped_total 0",
    ] {
        assert!(output.lines().any(|found| found == line), "{line} in {output}");
    }
    let line: Value = serde_json::from_str(&log).unwrap();
    assert_eq!([&line["level"], &line["message"], &line["organization"]], ["INFO", "raised", ORGANIZATION]);
}

#[test]
fn a_users_text_cannot_break_a_text_line() {
    let [_, log] = finished(server(&[("LOG_FORMAT", "text")]).output());
    assert!(log.lines().count() == 1 && log.contains("<Süd>") && !log.contains('\u{1b}'), "{log}");
}

#[test]
fn a_shutdown_abandons_a_silent_collector() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", silent.local_addr().unwrap());
    let [output, log] = finished(server(&[("OTLP_ENDPOINT", &endpoint), ("LOG", "warn")]).output());
    assert!(output.contains("traceparent=Some(\"00-"), "{output}");
    // Had it waited for the export to time out, the SDK would have logged the failure.
    assert_eq!(log, "");
}
