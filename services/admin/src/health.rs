use std::sync::atomic::Ordering;

use axum::{extract::State, http::StatusCode};

use crate::{Api, problem::Problem};

/// Whether this replica should be given requests.
pub(crate) async fn ready(State(api): State<Api>) -> Result<&'static str, Problem> {
    if api.draining.load(Ordering::Relaxed) {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping"));
    }
    if !api.context.delivery.is_ready() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the database is unreachable"));
    }
    Ok("ready\n")
}
