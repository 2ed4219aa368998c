//! What a request under `/v1` passes before its handler, in order: token, role, size, and its turn.
//!
//! A body is read before the turn is taken, so a slow sender holds up nobody. Handlers run on threads
//! of their own, so their parsing and rendering never delay SIP.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension,
    body::{Body, HttpBody},
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::Response,
};
use futures_util::StreamExt;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
    time::{Instant, timeout, timeout_at},
};
use tracing::{Instrument, Span, field};

use crate::{
    Api, Problem,
    listener::{PATIENCE, Trust},
    tokens::{Caller, Credential, Role},
};

/// Bodies up to this size are bounded by the number of connections alone.
const SMALL_BYTES: usize = 64 << 10;
/// For all larger bodies together.
const BUFFER_BYTES: usize = 288 << 20;
/// A body may take [`PATIENCE`], and a second more for each of these.
const LEAST_BYTES_PER_SECOND: usize = 64 << 10;
const MAX_WAIT: Duration = Duration::from_secs(60);

/// Kinds of request, which wait only for their own kind.
#[derive(Clone, Copy)]
pub(crate) enum Load {
    /// On the database's alert lane, of which they leave half to SIP.
    Action,
    Ordinary,
    /// Whatever may have to wait for an import.
    Bulk,
}

impl Load {
    fn max_bytes(self) -> usize {
        [SMALL_BYTES, 16 << 20, 256 << 20][self as usize]
    }
}

pub(crate) struct Gate {
    turns: [Arc<Semaphore>; 3],
    buffer: Arc<Semaphore>,
}

impl Default for Gate {
    fn default() -> Self {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Self { turns: [2, 4, 2].map(semaphore), buffer: semaphore(BUFFER_BYTES) }
    }
}

/// Covers every path under `/v1`, known or not.
pub(crate) async fn authenticate(
    State(api): State<Api>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if request.uri().path().split('/').nth(1) != Some("v1") {
        return Ok(next.run(request).await);
    }
    let credential = Credential::of(request.headers())?;
    let caller = api.identify(&credential).await?;
    request.extensions().get::<Trust>().into_iter().for_each(Trust::grant);
    if request.uri().path_and_query().is_some_and(|target| target.as_str().contains("%00")) {
        return Err(Problem::invalid("the URL cannot contain the character U+0000"));
    }
    request.extensions_mut().insert(caller);
    request.extensions_mut().insert(credential);
    let mut response = next.run(request).await;
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}

pub(crate) async fn admit(
    State((api, role, load)): State<(Api, Role, Load)>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if caller.role < role {
        let detail = format!("this needs the role {role}, and the token {} has {}", caller.name, caller.role);
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    let (head, body) = request.into_parts();
    let declared = body.size_hint().exact().map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
    let room = match declared.unwrap_or(load.max_bytes()) {
        bytes if bytes > load.max_bytes() => return Err(too_large(load)),
        bytes if bytes > SMALL_BYTES => Some(wait_for(&api.gate.buffer, bytes as u32).await?),
        _ => None,
    };
    let request = Request::from_parts(head, receive(body, load).await?.into());
    let turn = wait_for(&api.gate.turns[load as usize], 1).await?;

    // An alert raised or cancelled here is traced like one that comes by SIP.
    let span = match (load, request.extensions().get::<MatchedPath>()) {
        (Load::Action, Some(route)) => {
            let (method, route) = (request.method().as_str(), route.as_str());
            tracing::info_span!("request", method, route, status = field::Empty)
        }
        _ => Span::none(),
    };
    // Dropping `_waiting`, as happens when the client goes or the server stops, ends the handler.
    let (_waiting, abandoned) = oneshot::channel::<()>();
    let runtime = tokio::runtime::Handle::current();
    let handled = tokio::task::spawn_blocking(move || {
        let _held = (room, turn);
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = abandoned => Response::default(),
                response = next.run(request).instrument(span.clone()) => {
                    span.record("status", i64::from(response.status().as_u16()));
                    response
                }
            }
        })
    });
    handled.await.map_err(Problem::internal)
}

async fn wait_for(semaphore: &Arc<Semaphore>, permits: u32) -> Result<OwnedSemaphorePermit, Problem> {
    let acquired = timeout(MAX_WAIT, semaphore.clone().acquire_many_owned(permits)).await;
    acquired.ok().and_then(Result::ok).ok_or_else(|| Problem::unavailable("too many requests are waiting"))
}

async fn receive(body: Body, load: Load) -> Result<Vec<u8>, Problem> {
    let (started, mut chunks, mut bytes) = (Instant::now(), body.into_data_stream(), Vec::new());
    loop {
        let earned = Duration::from_secs((bytes.len() / LEAST_BYTES_PER_SECOND) as u64);
        let chunk = timeout_at((started + earned).min(Instant::now()) + PATIENCE, chunks.next()).await;
        match chunk.map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))? {
            None => return Ok(bytes),
            Some(Err(error)) => return Err(Problem::invalid(format!("cannot read the body: {error}"))),
            Some(Ok(chunk)) if bytes.len() + chunk.len() > load.max_bytes() => return Err(too_large(load)),
            Some(Ok(chunk)) => bytes.extend_from_slice(&chunk),
        }
    }
}

fn too_large(load: Load) -> Problem {
    let detail = format!("the body is over this route's limit of {} bytes", load.max_bytes());
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
}
