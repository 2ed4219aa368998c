//! The last position of each client.

use chrono::Utc;
use mcalert_model::Position;
use mcalert_store::{Client, Json, Result, Tx, sql};

/// The position to send with an alert: its own, which counts as a report, or else the last stored one.
pub(crate) async fn for_alert(
    tx: &mut Tx,
    client: &Client,
    reported: Option<Position>,
) -> Result<Option<Position>> {
    let Some(position) = reported else {
        let query = "SELECT position, measured_at FROM positions WHERE client = $1";
        let last: Option<(Json<Position>, _)> = tx.maybe(sql!(query, client.key)).await?;
        return Ok(last.map(|(Json(position), time)| Position { time: Some(time), ..position }));
    };
    let query = "
        INSERT INTO positions AS old (client, position, measured_at) VALUES ($1, $2, $3)
        ON CONFLICT (client) DO UPDATE SET position = $2, measured_at = $3 WHERE old.measured_at <= $3";
    tx.run(sql!(query, client.key, Json(&position), position.time.unwrap_or_else(Utc::now))).await?;
    Ok(Some(position))
}
