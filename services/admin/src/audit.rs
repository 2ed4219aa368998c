//! The audit log: who changed what. An entry commits with its change.

use axum::{Json, extract::State};
use chrono::{DateTime, Utc};
use mcalert_store::{Result, Tx, sql};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use crate::{
    Api,
    page::{Listing, Page, Paged, Paging},
};

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct AuditEntry {
    id: i64,
    pub(crate) at: DateTime<Utc>,
    /// A token's name, or `cli:` and the system user for a command.
    pub(crate) actor: String,
    /// Such as `alert.cancel` or `user.put`.
    pub(crate) action: String,
    /// The ID or name of what changed.
    #[schema(required)]
    target: Option<String>,
    #[schema(value_type = Object)]
    pub(crate) detail: Value,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct Filter {
    actor: Option<String>,
    action: Option<String>,
    target: Option<String>,
    since: Option<DateTime<Utc>>,
    until: Option<DateTime<Utc>>,
}

pub(crate) async fn record(
    tx: &mut Tx,
    actor: &str,
    action: &str,
    target: Option<&str>,
    detail: Value,
) -> Result<()> {
    let query = "INSERT INTO audit (actor, action, target, detail) VALUES ($1, $2, $3, $4)";
    tx.run(sql!(query, actor, action, target, detail)).await
}

/// Read the audit log, newest first
#[utoipa::path(get, path = "/v1/audit", tag = "access", params(Filter, Paging),
    responses((status = 200, body = Page<AuditEntry>)))]
pub(crate) async fn list_audit(
    State(api): State<Api>,
    Listing(f, paging): Listing<Filter>,
) -> Paged<AuditEntry> {
    let query = "
        SELECT * FROM audit
        WHERE ($1 IS NULL OR actor = $1) AND ($2 IS NULL OR action = $2) AND ($3 IS NULL OR target = $3)
          AND ($4 IS NULL OR at >= $4) AND ($5 IS NULL OR at < $5) AND id < $6
        ORDER BY id DESC LIMIT $7";
    let before = paging.after()?.unwrap_or(i64::MAX);
    let query = sql!(query, f.actor, f.action, f.target, f.since, f.until, before, paging.rows());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, |entry: &AuditEntry| entry.id)))
}
