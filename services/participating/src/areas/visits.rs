//! The stored state: which areas each client is in.

use chrono::{DateTime, Utc};
use mcalert_areas::State;
use mcalert_store::{ClientKey, Json, Result, Tx, sql};
use rustc_hash::FxHashMap;

use crate::location::Tracked;

pub(super) struct Visits {
    /// The start of the client that this state was told to.
    pub(super) started_at: DateTime<Utc>,
    pub(super) state: State,
}

pub(super) struct Change {
    pub(super) client: ClientKey,
    pub(super) started_at: DateTime<Utc>,
    pub(super) state: State,
}

pub(super) async fn read(tx: &mut Tx, clients: &[Tracked]) -> Result<FxHashMap<ClientKey, Visits>> {
    let keys: Vec<_> = clients.iter().map(|client| client.bound.client).collect();
    let query = "SELECT client, started_at, state FROM area_visits WHERE client = ANY($1)";
    let rows: Vec<(ClientKey, _, Json<State>)> = tx.all(sql!(query, keys)).await?;
    Ok(rows
        .into_iter()
        .map(|(client, started_at, Json(state))| (client, Visits { started_at, state }))
        .collect())
}

pub(super) async fn write(tx: &mut Tx, changes: &[Change]) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let (left, inside): (Vec<_>, Vec<_>) = changes.iter().partition(|change| change.state.is_empty());
    let query = "
        WITH gone AS (DELETE FROM area_visits WHERE client = ANY($1))
        INSERT INTO area_visits (client, started_at, state, areas)
        SELECT client, started_at, state, ARRAY(SELECT jsonb_array_elements_text(areas))
        FROM unnest($2::bigint[], $3::timestamptz[], $4::jsonb[], $5::jsonb[]) AS c (client, started_at, state, areas)
        ON CONFLICT (client) DO UPDATE
        SET started_at = excluded.started_at, state = excluded.state, areas = excluded.areas";
    let statement = sql!(
        query,
        Vec::from_iter(left.iter().map(|change| change.client)),
        Vec::from_iter(inside.iter().map(|change| change.client)),
        Vec::from_iter(inside.iter().map(|change| change.started_at)),
        Vec::from_iter(inside.iter().map(|change| Json(&change.state))),
        Vec::from_iter(inside.iter().map(|change| Json(Vec::from_iter(change.state.areas())))),
    );
    tx.run(statement).await
}

/// Deletes the state of unbound clients. One that could still get a notice, should it come back at once,
/// keeps its state for now, so that the notice can be put right.
pub(crate) async fn forget(tx: &mut Tx, clients: &[ClientKey]) -> Result<()> {
    let query = "
        WITH kept AS (
            SELECT client FROM area_notices WHERE client = ANY($1) AND is_pending(notice, client)
            UNION SELECT client FROM bindings WHERE client = ANY($1)
        ), later AS (
            INSERT INTO area_reviews (client, due_at) SELECT client, now() + interval '2 minutes' FROM kept
        ), told AS (
            DELETE FROM area_notices WHERE client = ANY($1) AND client NOT IN (SELECT client FROM kept)
        )
        DELETE FROM area_visits WHERE client = ANY($1) AND client NOT IN (SELECT client FROM kept)";
    tx.run(sql!(query, clients)).await
}
