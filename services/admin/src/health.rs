//! Liveness, readiness, metrics and status.

use std::sync::atomic::Ordering;

use axum::{Json, extract::State, http::header, response::IntoResponse};
use chrono::{DateTime, Utc};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{Api, Problem};

/// The state of the replica that answers.
#[derive(Serialize, ToSchema)]
pub(crate) struct Status {
    version: &'static str,
    domain: String,
    participating: bool,
    controlling: bool,
    ready: bool,
    /// False means that no client can be authorised. Null without the participating role.
    #[schema(required)]
    identity_keys: Option<bool>,
    /// False means that no `sip.outbound` entry answers.
    core_reachable: bool,
    time: DateTime<Utc>,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "health", responses((status = 200, body = String)))]
pub(crate) async fn liveness() -> &'static str {
    "ok\n"
}

/// Whether this replica can take an alert
///
/// Missing identity keys and a silent core do not count. They strike every replica alike, and bound
/// clients can still alert, so taking the replicas out of service would only lose alerts.
#[utoipa::path(get, path = "/readyz", tag = "health",
    responses((status = 200, body = String), (status = 503, description = "Stopping, or without its database")))]
pub(crate) async fn readiness(State(api): State<Api>) -> Result<&'static str, Problem> {
    ready(&api).map(|()| "ready\n")
}

fn ready(api: &Api) -> Result<(), Problem> {
    if api.parts.draining.load(Ordering::Relaxed) {
        return Err(Problem::unavailable("the server is stopping"));
    }
    if !api.context().delivery.is_ready() {
        return Err(Problem::unavailable("the database is unreachable"));
    }
    Ok(())
}

/// Metrics in the Prometheus text format
#[utoipa::path(get, path = "/metrics", tag = "health", responses((status = 200, body = String)))]
pub(crate) async fn metrics() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], mcalert_telemetry::metrics_text())
}

/// This replica's roles, and what it can reach
#[utoipa::path(get, path = "/v1/status", tag = "health", responses((status = 200, body = Status)))]
pub(crate) async fn read_status(State(api): State<Api>) -> Json<Status> {
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        domain: api.context().settings.domain.clone(),
        participating: api.parts.participating.is_some(),
        controlling: api.parts.controlling.is_some(),
        ready: ready(&api).is_ok(),
        identity_keys: api.parts.participating.as_ref().map(|function| function.has_identity_keys()),
        core_reachable: api.context().endpoint.core_reachable(),
        time: Utc::now(),
    })
}
