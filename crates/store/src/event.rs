use uuid::Uuid;

use crate::{Result, Tx, sql};

/// Adds to the history that timelines, the event stream and webhooks are read from.
pub async fn record_event(
    tx: &mut Tx,
    kind: &str,
    alert: Option<Uuid>,
    data: serde_json::Value,
) -> Result<()> {
    tx.run(sql!("INSERT INTO events (kind, alert, data) VALUES ($1, $2, $3)", kind, alert, data)).await
}
