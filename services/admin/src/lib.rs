//! The HTTP API and the console.

mod alerts;
mod directory;
mod groups;
mod health;
mod problem;

use std::sync::{Arc, atomic::AtomicBool};

use axum::{
    Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::Response,
    routing::{delete, get, post},
};
use mcalert_controlling::ControllingFunction;
use mcalert_leg::Context;

use crate::problem::Problem;

const MAX_DIRECTORY_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Api {
    pub context: Context,
    pub controlling: Option<Arc<ControllingFunction>>,
    /// Set once the server has been asked to stop.
    pub draining: Arc<AtomicBool>,
}

impl Api {
    pub fn router(self) -> Router {
        let v1 = Router::new()
            .route("/directory", post(directory::save).layer(DefaultBodyLimit::max(MAX_DIRECTORY_BYTES)))
            .route("/areas/{id}", delete(directory::remove_area))
            .route("/alerts", get(alerts::list))
            .route("/alerts/{id}/deliveries", get(alerts::deliveries))
            .route("/alerts/{id}/cancel", post(alerts::cancel))
            .route("/groups/{id}/emergency", get(groups::emergency).put(groups::set_emergency))
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "no such route"))
            .layer(middleware::from_fn_with_state(self.clone(), authenticate));
        Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(health::ready))
            .route("/metrics", get(async || mcalert_telemetry::metrics_text()))
            .nest("/v1", v1)
            .with_state(self)
    }

    fn controlling(&self) -> Result<&ControllingFunction, Problem> {
        let elsewhere =
            || Problem::new(StatusCode::CONFLICT, "this server does not have the controlling role");
        self.controlling.as_deref().ok_or_else(elsewhere)
    }
}

async fn authenticate(State(api): State<Api>, request: Request, next: Next) -> Result<Response, Problem> {
    let given =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let known =
        given.zip(api.context.settings.admin.token.as_ref()).is_some_and(|((scheme, given), token)| {
            scheme.eq_ignore_ascii_case("bearer")
                && aws_lc_rs::constant_time::verify_slices_are_equal(
                    given.trim().as_bytes(),
                    token.expose().as_bytes(),
                )
                .is_ok()
        });
    if known {
        Ok(next.run(request).await)
    } else {
        Err(Problem::new(StatusCode::UNAUTHORIZED, "a valid bearer token is needed"))
    }
}
