use uuid::Uuid;

use crate::{Result, Rider, Tx, sql};

const INSERT: &str = "INSERT INTO events (kind, alert, data) VALUES ($1, $2, $3)";

/// Adds to the history that timelines, the event stream and webhooks are read from.
pub async fn record_event(
    tx: &mut Tx,
    kind: &str,
    alert: Option<Uuid>,
    data: serde_json::Value,
) -> Result<()> {
    tx.run(sql!(INSERT, kind, alert, data)).await
}

/// Like [`record_event`], for [`Tx::later`].
pub fn event_rider(kind: &str, alert: Uuid, data: serde_json::Value) -> Rider {
    crate::rider!(INSERT, kind, alert, data)
}
