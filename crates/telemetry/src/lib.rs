//! Logs, traces and metrics.
//!
//! Nothing here can hold the server up: log lines, spans and metric exports leave through threads of their
//! own, and what does not fit their bounded queues is dropped. Other crates use `tracing` and make their
//! instruments from `opentelemetry::global::meter("mcalert")`, which must happen after [`Telemetry::start`].

mod log;
mod metrics;
mod trace;
mod writer;

use std::{
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

pub use metrics::metrics_text;
use opentelemetry::{KeyValue, global};
use opentelemetry_sdk::{Resource, metrics::SdkMeterProvider, trace::SdkTracerProvider};
pub use trace::{continue_trace, current_traceparent};
use tracing_subscriber::{Layer, layer::SubscriberExt, util::SubscriberInitExt};
use writer::LogQueue;

/// For one request to the collector.
const EXPORT_DEADLINE: Duration = Duration::from_secs(5);
/// How long a shutdown waits for the collector, and then for standard error.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum TelemetryError {
    #[error("telemetry.log: {0}")]
    Filter(String),
    #[error("telemetry.otlp_endpoint: cannot set up the export")]
    Export(#[from] opentelemetry_otlp::ExporterBuildError),
    #[error("cannot set up the Prometheus metrics")]
    Prometheus(#[from] opentelemetry_sdk::error::OTelSdkError),
    #[error("cannot start the thread that writes the log")]
    Thread(#[from] std::io::Error),
    #[error("telemetry can be started only once in a process")]
    AlreadyStarted,
}

/// The process's telemetry. Dropping it is the same as [`Self::shutdown`].
#[derive(Debug)]
#[must_use = "dropping it ends metrics and traces"]
pub struct Telemetry {
    meters: SdkMeterProvider,
    tracers: Option<SdkTracerProvider>,
    log: LogQueue,
}

impl Telemetry {
    /// Installs the global subscriber and meter provider. It needs no async runtime.
    pub fn start(settings: &mcalert_settings::Telemetry) -> Result<Self, TelemetryError> {
        let log = LogQueue::start(std::io::stderr())?;
        let lines = log::layer(settings, log.clone())?;
        let resource = resource();
        let tracers = trace::provider(settings, &resource)?;
        // Not an `Option` layer: `None` would declare an interest in every span.
        let layers = match &tracers {
            Some(tracers) => lines.and_then(trace::layer(tracers)).boxed(),
            None => lines.boxed(),
        };
        let subscriber = tracing_subscriber::registry().with(layers);
        subscriber.try_init().map_err(|_| TelemetryError::AlreadyStarted)?;

        let meters = metrics::provider(settings, resource)?;
        global::set_meter_provider(meters.clone());
        let queue = log.clone();
        global::meter("mcalert")
            .u64_observable_counter("mcalert.log.dropped")
            .with_description("Log lines dropped because standard error was not read fast enough")
            .with_callback(move |counter| counter.observe(queue.dropped(), &[]))
            .build();
        Ok(Self { meters, tracers, log })
    }

    /// Sends what is pending. It blocks for at most a second on the collector and one on standard error.
    pub fn shutdown(self) {}
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        // The SDK's own shutdown waits for a silent collector, so it runs on threads that we can abandon.
        let (done, finished) = mpsc::channel();
        let (meters, meters_done) = (self.meters.clone(), done.clone());
        let _ = thread::Builder::new().spawn(move || meters_done.send(meters.shutdown()));
        let tracers = self.tracers.take();
        let _ = thread::Builder::new().spawn(move || done.send(tracers.map_or(Ok(()), |t| t.shutdown())));
        let deadline = Instant::now() + SHUTDOWN_PATIENCE;
        while finished.recv_timeout(deadline.saturating_duration_since(Instant::now())).is_ok() {}
        self.log.flush(SHUTDOWN_PATIENCE);
    }
}

/// `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` win over these defaults.
fn resource() -> Resource {
    let detected = Resource::builder().build();
    let given = detected.iter().filter(|(_, value)| !value.as_str().starts_with("unknown_service"));
    Resource::builder_empty()
        .with_service_name("mcalert")
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        // Without it a collector would mix the counters of replicas.
        .with_attribute(KeyValue::new("service.instance.id", uuid::Uuid::new_v4().to_string()))
        .with_attributes(given.map(|(key, value)| KeyValue::new(key.clone(), value.clone())))
        .build()
}

/// The URL for one kind of signal. The setting may be the base URL or that of either signal.
fn signal_url(endpoint: &str, signal: &str) -> String {
    let base = endpoint.trim_end_matches('/').trim_end_matches("/v1/traces").trim_end_matches("/v1/metrics");
    format!("{base}/v1/{signal}")
}
