//! Managing webhooks. `sender` feeds them.

mod sender;

use axum::{
    Extension, Json,
    body::Bytes,
    extract::{Path, State},
    http::StatusCode,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use mcalert_store::{Lock, Tx, sql};
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;
use utoipa::ToSchema;

pub(crate) use self::sender::run;
use crate::{
    Api, Problem, audit, feed, input,
    page::{Listing, NoFilter, Page, Paged, Paging},
    tokens::{Caller, random_secret},
};

const MAX_WEBHOOKS: i64 = 32;
const MAX_URL_BYTES: usize = 2048;
const MAX_KINDS: usize = 64;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct WebhookSettings {
    /// An `http` or `https` URL. Redirects are not followed.
    url: String,
    /// The kinds of event to send; `alert` stands for all that start with `alert.`. Default: all.
    #[serde(default)]
    kinds: Vec<String>,
    /// Default true. While it is false, events wait.
    enabled: Option<bool>,
    /// Go on after this position, to skip or repeat events. Default: where it is, or for a new one the latest.
    position: Option<i64>,
    /// Replace the secret.
    #[serde(default)]
    rotate_secret: bool,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct Webhook {
    name: String,
    url: String,
    kinds: Vec<String>,
    enabled: bool,
    /// The last event that it accepted, or that was not of its kinds.
    position: i64,
    /// How many events have come since.
    behind: i64,
    /// Failed attempts since the last success.
    failures: i32,
    last_error: Option<String>,
    delivered_at: Option<DateTime<Utc>>,
    /// Only in the answer that makes it.
    #[sqlx(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
}

macro_rules! select {
    ($rest:literal) => {
        concat!("SELECT w.*, h.position - w.position AS behind FROM webhooks w, event_head h ", $rest)
    };
}

async fn read(tx: &mut Tx, name: &str) -> Result<Webhook, Problem> {
    tx.maybe(sql!(select!("WHERE name = $1"), name)).await?.ok_or_else(|| Problem::missing("webhook", name))
}

fn checked_url(text: &str) -> Result<Url, Problem> {
    let url = Url::parse(text).map_err(|error| Problem::invalid(format!("url: {error}")))?;
    if !matches!(url.scheme(), "http" | "https") || url.as_str().len() > MAX_URL_BYTES {
        return Err(Problem::invalid(format!(
            "url must be http or https, and at most {MAX_URL_BYTES} bytes"
        )));
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err(Problem::invalid("url cannot hold a user or password: check the signature instead"));
    }
    Ok(url)
}

/// List webhooks, with how each is doing
#[utoipa::path(get, path = "/v1/webhooks", tag = "events", params(Paging),
    responses((status = 200, body = Page<Webhook>)))]
pub(crate) async fn list_webhooks(
    State(api): State<Api>,
    Listing(_none, paging): Listing<NoFilter>,
) -> Paged<Webhook> {
    let after: String = paging.after()?.unwrap_or_default();
    let query = sql!(select!("WHERE name > $1 ORDER BY name LIMIT $2"), after, paging.rows());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, |webhook: &Webhook| webhook.name.clone())))
}

/// Read a webhook
#[utoipa::path(get, path = "/v1/webhooks/{name}", tag = "events", params(("name" = String, Path)),
    responses((status = 200, body = Webhook)))]
pub(crate) async fn read_webhook(
    State(api): State<Api>,
    Path(name): Path<String>,
) -> Result<Json<Webhook>, Problem> {
    read(&mut api.begin().await?, &name).await.map(Json)
}

/// Create or change a webhook
///
/// Each event is sent as a signed POST, in order and until it gets a 2xx.
#[utoipa::path(put, path = "/v1/webhooks/{name}", tag = "events", params(("name" = String, Path)),
    request_body = WebhookSettings, responses(
    (status = 201, description = "Created; the answer holds the secret", body = Webhook),
    (status = 200, description = "Changed", body = Webhook),
    (status = 409, description = "There are too many webhooks"),
))]
pub(crate) async fn put_webhook(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    body: Bytes,
) -> Result<(StatusCode, Json<Webhook>), Problem> {
    input::name(&name)?;
    let WebhookSettings { url, kinds, enabled, position, rotate_secret } = input::json(&body)?;
    let (url, enabled) = (checked_url(&url)?, enabled.unwrap_or(true));
    let kinds = input::list(Some(&kinds.join(",")));
    if kinds.len() > MAX_KINDS || kinds.iter().any(|kind| input::name(kind).is_err()) {
        return Err(Problem::invalid(format!("kinds must be up to {MAX_KINDS} words such as alert.raised")));
    }
    let mut tx = api.begin().await?;
    tx.lock(Lock::Named("webhooks")).await?;
    let head = feed::head(&mut tx).await?;
    if position.is_some_and(|position| !(0..=head).contains(&position)) {
        return Err(Problem::invalid(format!("position must be from 0 to the latest, {head}")));
    }
    let query = "SELECT count(*), count(*) FILTER (WHERE name = $1) = 0 FROM webhooks";
    let (count, is_new): (i64, bool) = tx.one(sql!(query, name)).await?;
    if is_new && count >= MAX_WEBHOOKS {
        return Err(Problem::conflict(format!("there can be at most {MAX_WEBHOOKS} webhooks")));
    }
    // A turn in progress keeps its time, so that no second sender starts beside a request in flight.
    let query = "
        INSERT INTO webhooks AS old (name, url, secret, kinds, enabled, position)
        VALUES ($1, $2, $3, $4, $5, coalesce($6, $7))
        ON CONFLICT (name) DO UPDATE
        SET url = $2, secret = CASE WHEN $8 THEN $3 ELSE old.secret END, kinds = $4, enabled = $5,
            position = coalesce($6, old.position), turn = NULL,
            due_at = CASE WHEN old.turn IS NULL THEN now() ELSE old.due_at END";
    let secret = random_secret();
    tx.run(sql!(query, name, url.as_str(), secret.as_slice(), kinds, enabled, position, head, rotate_secret))
        .await?;
    // Some receivers put a key in the path.
    let detail = json!({
        "origin": url.origin().ascii_serialization(), "kinds": kinds, "enabled": enabled,
        "position": position, "rotate_secret": rotate_secret,
    });
    audit::record(&mut tx, &caller.name, "webhook.put", Some(&name), detail).await?;
    let secret = (is_new || rotate_secret).then(|| format!("whsec_{}", BASE64_STANDARD.encode(secret)));
    let webhook = Webhook { secret, ..read(&mut tx, &name).await? };
    tx.commit().await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(webhook)))
}

/// Delete a webhook
#[utoipa::path(delete, path = "/v1/webhooks/{name}", tag = "events", params(("name" = String, Path)),
    responses((status = 204)))]
pub(crate) async fn delete_webhook(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    let mut tx = api.begin().await?;
    let gone = tx.maybe::<(bool,)>(sql!("DELETE FROM webhooks WHERE name = $1 RETURNING true", name)).await?;
    gone.ok_or_else(|| Problem::missing("webhook", &name))?;
    audit::record(&mut tx, &caller.name, "webhook.delete", Some(&name), json!({})).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
