//! Taking live affiliations along when the directory gives their group another controlling function.

use std::time::Instant;

use mcalert_model::{GroupId, Service};
use mcalert_store::{Client, Lane, Lock, Result, sql};

use crate::{ParticipatingFunction, subscription::profile_of};

const BATCH: i64 = 100;

impl ParticipatingFunction {
    /// Returns whether more is waiting.
    pub(crate) async fn follow_moved_groups(&self) -> Result<bool> {
        let db = &self.context.db;
        let query = "
            SELECT m.id, m.service, m.group_id,
                   (SELECT entry->>'controlling_psi' FROM groups WHERE service = m.service AND id = m.group_id)
            FROM moved_groups m ORDER BY m.id LIMIT $1";
        let moved: Vec<(i64, Service, GroupId, Option<String>)> =
            db.begin(Lane::Background).await?.all(sql!(query, BATCH)).await?;
        let mut more = false;
        for (id, service, group, named) in moved {
            let mut tx = db.begin(Lane::Background).await?;
            let query = "
                SELECT * FROM clients WHERE id = ANY(ARRAY(
                    SELECT client FROM affiliations
                    WHERE service = $1 AND group_id = $2 AND controlling_psi IS DISTINCT FROM $3 LIMIT $4))";
            let psi = self.controlling_psi(service, named);
            let clients: Vec<Client> = tx.all(sql!(query, service, group, psi, BATCH)).await?;
            if clients.is_empty() {
                // A request that read the old entry may still add an affiliation, until its deadline.
                let query =
                    "DELETE FROM moved_groups WHERE id = $1 AND at < now() - make_interval(secs => $2)";
                tx.run(sql!(query, id, self.context.settings.database.deadline.as_secs_f64() * 2.0)).await?;
            }
            tx.commit().await?;
            for client in clients {
                self.rejoin(&client, &group).await?;
                more = true;
            }
        }
        Ok(more)
    }

    /// Leaves the group at its old function and joins it at the new one, which may refuse.
    async fn rejoin(&self, client: &Client, group: &GroupId) -> Result<()> {
        let mut work = self.context.delivery.begin(Lane::Background, Instant::now()).await?;
        work.lock(Lock::User(client.service, &client.user)).await?;
        let (mut held, hosted) = self.held(&mut work, client, std::slice::from_ref(group)).await?;
        // Another replica may have been first.
        if !held.has(group) || held.own.iter().any(|held| hosted.contains(held)) {
            return Ok(());
        }
        work.run(sql!("DELETE FROM affiliations WHERE client = $1 AND group_id = $2", client.key, group))
            .await?;
        held.own.retain(|held| held.group != *group);
        if let Some(profile) = profile_of(&mut work, client.service, &client.user).await? {
            let admitted = self.admissible(&mut work, client, &profile, &held, hosted).await?;
            self.join(&mut work, client, &admitted).await?;
        }
        work.commit().await.map(drop)
    }
}
