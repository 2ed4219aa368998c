//! A group's clients (TS 24.379 9.2.2.3), and late entry into its active alerts (12.1.3.4).

use mcalert_delivery::Work;
use mcalert_model::{ClientId, GroupId, Service, UserId};
use mcalert_store::{Client, Json, Lock, Result, Tx, sql};

use crate::{ControllingFunction, facts::Alert};

pub(crate) async fn eligible(
    tx: &mut Tx,
    service: Service,
    user: &UserId,
    groups: &[GroupId],
) -> Result<Vec<GroupId>> {
    let query = "
        SELECT wanted FROM unnest($3::text[]) wanted
        WHERE (SELECT true FROM members WHERE service = $1 AND group_id = wanted AND user_id = $2)
          AND (SELECT entry->'disabled' IS DISTINCT FROM 'true' FROM groups WHERE service = $1 AND id = wanted)";
    tx.column(sql!(query, service, user, groups)).await
}

pub(crate) async fn leave(tx: &mut Tx, client: &Client, groups: &[GroupId]) -> Result<Vec<GroupId>> {
    let query = "DELETE FROM group_clients WHERE service = $1 AND group_id = ANY($2) AND client = $3";
    tx.run(sql!(query, client.service, groups, client.key)).await?;
    Ok(groups.to_vec())
}

impl ControllingFunction {
    /// Adds the devices, which are all reached as `client`, and tells it of the groups' active alerts.
    pub(crate) async fn affiliate(
        &self,
        work: &mut Work,
        client: &Client,
        devices: &[ClientId],
        groups: &[GroupId],
    ) -> Result<()> {
        let service = client.service;
        work.share(&groups.iter().map(|group| Lock::Group(service, group)).collect::<Vec<_>>()).await?;
        let query = "
            WITH joined AS (
                INSERT INTO group_clients (service, group_id, client, user_id, client_id)
                SELECT $1, group_id, $3, $4, coalesce(device, '')
                FROM unnest($2::text[]) group_id LEFT JOIN unnest($5::text[]) device ON true
                ON CONFLICT DO NOTHING
            )
            SELECT to_jsonb(a) FROM alerts a
            WHERE service = $1 AND group_id = ANY($2) AND cancelled_at IS NULL AND client IS DISTINCT FROM $3
            ORDER BY raised_at";
        let active: Vec<Json<Alert>> =
            work.column(sql!(query, service, groups, client.key, client.user, devices)).await?;
        for alert in active {
            work.owe(self.raise_notice(&alert, vec![client.key])).await?;
        }
        Ok(())
    }
}
