use std::time::Instant;

use axum::{
    Json,
    extract::{Path, Query, State},
    http::StatusCode,
};
use chrono::{DateTime, Utc};
use mcalert_controlling::OperatorCancel;
use mcalert_delivery::{Kind, State as Outcome, record};
use mcalert_store::{Client, Lane, sql};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::{Api, problem::Problem};

#[derive(Deserialize)]
pub(crate) struct Filter {
    state: Option<String>,
}

pub(crate) async fn list(
    State(api): State<Api>,
    Query(filter): Query<Filter>,
) -> Result<Json<Value>, Problem> {
    let mut tx = api.context.db.begin(Lane::Admin).await?;
    let query = "
        SELECT id, service, group_id, user_id, state, raised_at, position->'coordinate'
        FROM alerts, LATERAL (SELECT CASE WHEN cancelled_at IS NULL THEN 'active' ELSE 'cancelled' END AS state) s
        WHERE state = coalesce($1, state) ORDER BY raised_at DESC";
    type Row = (Uuid, String, String, String, String, DateTime<Utc>, Option<Value>);
    let mut items = Vec::new();
    for (id, service, group, user, state, raised_at, location) in
        tx.all::<Row>(sql!(query, filter.state)).await?
    {
        let record = record::read(&mut tx, id, Kind::Raise).await?;
        let count = |state| record.values().filter(|entry| entry.state == state).count();
        let (delivered, pending, handed_over) =
            (count(Outcome::Delivered), count(Outcome::Pending), count(Outcome::HandedOver));
        let failed = record.len() - delivered - pending - handed_over;
        items.push(json!({
            "id": id, "service": service, "group": group, "user": user, "state": state, "raised_at": raised_at, "location": location,
            "delivery": {"total": record.len(), "delivered": delivered, "pending": pending, "failed": failed, "handed_over": handed_over},
        }));
    }
    Ok(Json(json!({"items": items, "next": null})))
}

pub(crate) async fn deliveries(State(api): State<Api>, Path(id): Path<Uuid>) -> Result<Json<Value>, Problem> {
    let mut tx = api.context.db.begin(Lane::Admin).await?;
    tx.maybe::<(bool,)>(sql!("SELECT true FROM alerts WHERE id = $1", id))
        .await?
        .ok_or_else(no_such_alert)?;
    let mut items = Vec::new();
    for kind in [Kind::Raise, Kind::Cancel] {
        let record = record::read(&mut tx, id, kind).await?;
        for client in Client::load(&mut tx, &Vec::from_iter(record.keys().copied())).await? {
            let entry = &record[&client.key];
            items.push(json!({
                "user": client.user, "identity": client.identity, "client_id": client.client_id, "kind": kind, "state": entry.state,
                "attempts": entry.attempts, "last_status": entry.last_status, "owed_at": entry.owed_at, "updated_at": entry.updated_at,
            }));
        }
    }
    Ok(Json(json!({"items": items, "next": null})))
}

pub(crate) async fn cancel(State(api): State<Api>, Path(id): Path<Uuid>) -> Result<Json<Value>, Problem> {
    let mut work = api.context.delivery.begin(Lane::Alert, Instant::now()).await?;
    if !api
        .controlling()?
        .cancel_by_id(&mut work, id, &OperatorCancel { by: "admin", reason: None, verdict: None })
        .await?
    {
        return Err(no_such_alert());
    }
    work.commit().await?;
    Ok(Json(json!({"id": id, "state": "cancelled"})))
}

fn no_such_alert() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "no such alert")
}
