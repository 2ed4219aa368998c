//! One set of instruments, read by Prometheus and pushed over OTLP.

use std::sync::LazyLock;

use opentelemetry_otlp::{MetricExporter, Protocol, WithExportConfig};
use opentelemetry_sdk::{
    Resource,
    metrics::{PeriodicReader, SdkMeterProvider},
};
use prometheus::{Registry, TextEncoder};

use crate::{EXPORT_DEADLINE, TelemetryError, signal_url};

static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::new);

/// All metrics in Prometheus's text format. Dots in a name become underscores, and the unit and a
/// counter's `_total` are appended: `mcalert.commit` in `s` is `mcalert_commit_seconds`.
pub fn metrics_text() -> String {
    TextEncoder::new().encode_to_string(&REGISTRY.gather()).unwrap_or_else(|error| {
        tracing::error!(%error, "cannot write the metrics; this scrape is empty");
        String::new()
    })
}

pub(crate) fn provider(
    settings: &mcalert_settings::Telemetry,
    resource: Resource,
) -> Result<SdkMeterProvider, TelemetryError> {
    let scraped =
        opentelemetry_prometheus::exporter().with_registry(REGISTRY.clone()).scope_info_enabled(false);
    let mut provider = SdkMeterProvider::builder().with_resource(resource).with_reader(scraped.build()?);
    if let Some(endpoint) = &settings.otlp_endpoint {
        let exporter = MetricExporter::builder()
            .with_http()
            .with_protocol(Protocol::HttpBinary)
            .with_endpoint(signal_url(endpoint, "metrics"))
            .with_timeout(EXPORT_DEADLINE)
            .build()?;
        provider = provider
            .with_reader(PeriodicReader::builder(exporter).with_interval(settings.otlp_interval).build());
    }
    Ok(provider.build())
}
