//! Where location meets alerts. Nothing here makes an alert wait for a batch of reports, apart from the
//! moment between a batch's last statement and its commit.

use chrono::{DateTime, Utc};
use mcalert_bodies::Info;
use mcalert_leg::{Action, AlertRequest};
use mcalert_model::{GroupId, Position, Service, UserId};
use mcalert_store::{Client, Json, Lane, Result, Tx, sql};

use super::{batch::Bound, fix::Fix, positions};
use crate::ParticipatingFunction;

/// The position to send with an alert: its own, which is queued as a report, or else the last known one.
pub(crate) async fn for_alert(
    tx: &mut Tx,
    client: &Client,
    reported: Option<Position>,
) -> Result<Option<Position>> {
    if let Some(position) = &reported {
        let query = "INSERT INTO area_reviews (client, position, due_at) VALUES ($1, $2, $3)";
        tx.run(sql!(query, client.key, Json(position), Utc::now())).await?;
        return Ok(reported);
    }
    // The queue is read first, since a position moves from there to the table.
    let query = "
        SELECT position, due_at FROM area_reviews WHERE client = $1 AND position IS NOT NULL ORDER BY due_at";
    let queued: Vec<(Json<Position>, DateTime<Utc>)> = tx.all(sql!(query, client.key)).await?;
    let stored = positions::read(tx, &[client.key]).await?.into_values();
    let known = stored.chain(queued.into_iter().map(|(Json(position), arrived)| Fix::new(position, arrived)));
    Ok(known
        .reduce(|last, next| if next.since(&last).is_some() { next } else { last })
        .map(|fix| fix.position))
}

/// Moves the users' active alerts, which extends their tracks. An alert follows the client that raised
/// it, or any of the user's if that one is gone, and keeps its coordinate when a report has only a cell.
/// One that is being repeated or cancelled right now is left alone, as is an ad hoc one from the API.
pub(super) async fn move_alerts(tx: &mut Tx, moves: &[(Bound, Fix)]) -> Result<()> {
    if moves.is_empty() {
        return Ok(());
    }
    let query = "
        UPDATE alerts SET position = moved.position FROM (
            SELECT DISTINCT ON (a.id) a.id, m.position
            FROM unnest($1::bigint[], $2::text[], $3::text[], $4::jsonb[], $5::timestamptz[])
                AS m (client, service, user_id, position, measured_at),
            LATERAL (
                SELECT id FROM alerts a
                WHERE user_id = m.user_id AND service = m.service AND cancelled_at IS NULL AND NOT unverified
                  AND (criteria IS NULL OR client IS NOT NULL)
                  AND (client = m.client OR (SELECT true FROM bindings b WHERE b.client = a.client) IS NULL)
                  AND (m.position ? 'coordinate' OR NOT coalesce(a.position ? 'coordinate', false))
                  AND coalesce((SELECT max(measured_at) FROM tracks WHERE alert = a.id), '-infinity')
                      <= m.measured_at + interval '1 second'
                FOR NO KEY UPDATE SKIP LOCKED
            ) a
            ORDER BY a.id, m.measured_at DESC
        ) moved
        WHERE alerts.id = moved.id";
    let statement = sql!(
        query,
        Vec::from_iter(moves.iter().map(|(bound, _)| bound.client)),
        Vec::from_iter(moves.iter().map(|(bound, _)| bound.service)),
        Vec::from_iter(moves.iter().map(|(bound, _)| bound.user.as_str())),
        Vec::from_iter(moves.iter().map(|(_, fix)| Json(&fix.position))),
        Vec::from_iter(moves.iter().map(|(_, fix)| fix.measured_at)),
    );
    tx.run(statement).await
}

impl ParticipatingFunction {
    /// A controlling function in another process has accepted this raise or cancel.
    pub(crate) async fn note_accepted(&self, sender: &Client, request: &AlertRequest) {
        let (owner, active) = match &request.action {
            Action::Raise(_) if !request.unverified => (&sender.user, true),
            Action::Cancel(cancel) if cancel.alert => {
                (cancel.originated_by.as_ref().unwrap_or(&sender.user), false)
            }
            _ => return,
        };
        self.note_alert(sender.service, owner, &request.group, active).await;
    }

    /// A controlling function in another process sends this to `user`. It may end the user's own alert.
    pub(crate) async fn note_terminating(&self, service: Service, user: &UserId, info: &Info) {
        if let (Some(false), None, Some(group)) = (info.alert, info.alert_received, &info.calling_group)
            && info.originated_by.as_ref() == Some(user)
        {
            self.note_alert(service, user, group, false).await;
        }
    }

    async fn note_alert(&self, service: Service, user: &UserId, group: &GroupId, active: bool) {
        let query = if active {
            "INSERT INTO remote_alerts VALUES ($1, $2, $3) ON CONFLICT DO NOTHING"
        } else {
            "DELETE FROM remote_alerts WHERE service = $1 AND user_id = $2 AND group_id = $3"
        };
        let noted = async {
            let mut tx = self.context.db.begin(Lane::Alert).await?;
            tx.run(sql!(query, service, user, group)).await?;
            tx.commit().await
        };
        if let Err(error) = noted.await {
            tracing::warn!(%error, %user, "cannot record the user's emergency state; areas that depend on it may be wrong");
        }
    }
}
