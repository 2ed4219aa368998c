//! Telling controlling functions in other processes of affiliations (TS 24.379 9.2.2.2.6).
//!
//! A change leaves a row in `unpublished_affiliations`. Any replica claims the row and publishes the
//! user's clients as they then are, so one PUBLISH at a time is out for a user and group.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use mcalert_leg::{Answer, wire};
use mcalert_model::{ClientId, GroupId, Service, UserId};
use mcalert_store::{Client, Lane, Lock, Result, Tx, sql};

use crate::ParticipatingFunction;

const POLL: Duration = Duration::from_millis(200);
/// How long a claim lasts, and so how long a dead replica can delay a publication.
const CLAIM: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(4);
const IN_FLIGHT: usize = 256;

#[derive(sqlx::FromRow)]
struct Publication {
    service: Service,
    user_id: UserId,
    group_id: GroupId,
    controlling_psi: String,
    version: i64,
    newcomers: Vec<ClientId>,
    clients: Vec<ClientId>,
}

macro_rules! claim {
    ($which:literal) => {
        concat!(
            "UPDATE unpublished_affiliations u SET due_at = clock_timestamp() + make_interval(secs => $1)
             WHERE ctid = ANY(ARRAY(
                 SELECT ctid FROM unpublished_affiliations WHERE due_at <= clock_timestamp() ", $which, "
                 FOR UPDATE SKIP LOCKED))
             RETURNING u.*, ARRAY(
                 SELECT (SELECT client_id FROM bindings WHERE client = a.client) FROM affiliations a
                 WHERE a.service = u.service AND a.user_id = u.user_id AND a.group_id = u.group_id) AS clients"
        )
    };
}

/// Asks for the client to be told of these groups' active alerts with the next publication.
pub(crate) async fn introduce(tx: &mut Tx, client: &Client, groups: &[GroupId]) -> Result<()> {
    let query = "
        INSERT INTO unpublished_affiliations AS u (service, user_id, group_id, controlling_psi, newcomers)
        SELECT service, user_id, group_id, controlling_psi, ARRAY[$3] FROM affiliations WHERE client = $1 AND group_id = ANY($2)
        ON CONFLICT (service, user_id, group_id) DO UPDATE
        SET version = u.version + 1, newcomers = array_remove(u.newcomers, $3) || $3";
    tx.run(sql!(query, client.key, groups, client.client_id)).await
}

/// Keeps an alert's implicit affiliation from being published before the alert has been accepted.
pub(crate) async fn hold_back(tx: &mut Tx, client: &Client, group: &GroupId) -> Result<()> {
    let query = "
        UPDATE unpublished_affiliations SET due_at = now() + make_interval(secs => $4), attempts = -1
        WHERE service = $1 AND user_id = $2 AND group_id = $3 AND version = 0";
    tx.run(sql!(query, client.service, client.user, group, CLAIM.as_secs_f64())).await
}

pub(crate) async fn release(tx: &mut Tx, client: &Client, group: &GroupId) -> Result<()> {
    let query = "
        UPDATE unpublished_affiliations SET due_at = now(), attempts = 0
        WHERE service = $1 AND user_id = $2 AND group_id = $3 AND attempts = -1";
    tx.run(sql!(query, client.service, client.user, group)).await
}

impl ParticipatingFunction {
    pub(crate) async fn keep_publishing(self: Arc<Self>) {
        let mut running = FuturesUnordered::new();
        loop {
            let room = (IN_FLIGHT - running.len()) as i64;
            let due = self.claim(sql!(claim!("ORDER BY due_at LIMIT $2"), CLAIM.as_secs_f64(), room)).await;
            let full = due.len() as i64 == room;
            running.extend(due.into_iter().map(|publication| {
                let this = self.clone();
                tokio::spawn(async move { this.publish(publication).await })
            }));
            if full {
                while running.len() > IN_FLIGHT / 2 && running.next().await.is_some() {}
            } else {
                tokio::time::timeout(POLL, self.publications.notified()).await.ok();
                while let Some(Some(_)) = futures_util::FutureExt::now_or_never(running.next()) {}
            }
        }
    }

    /// Publishes what a request has just changed, and waits a moment for it. Local choice: a 200 then
    /// normally means that the next alert will reach the client, as it does in one process.
    pub(crate) async fn publish_now(&self, service: Service, user: &UserId) {
        if self.local.is_some() && !self.peers.any_named() {
            return;
        }
        let publish = async {
            loop {
                let due = self
                    .claim(sql!(
                        claim!("AND service = $2 AND user_id = $3"),
                        CLAIM.as_secs_f64(),
                        service,
                        user
                    ))
                    .await;
                let Some(this) = self.this.upgrade() else { return };
                for task in Vec::from_iter(due.into_iter().map(|publication| {
                    let this = this.clone();
                    tokio::spawn(async move { this.publish(publication).await })
                })) {
                    task.await.ok();
                }
                // The background task, or another replica, may have claimed it first.
                if !self.is_publishing(service, user).await.unwrap_or(false) {
                    return;
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(self.context.settings.database.deadline / 4, publish).await.ok();
    }

    async fn is_publishing(&self, service: Service, user: &UserId) -> Result<bool> {
        let query = "SELECT true FROM unpublished_affiliations WHERE service = $1 AND user_id = $2 AND attempts = 0 LIMIT 1";
        Ok(self
            .context
            .db
            .begin(Lane::Signalling)
            .await?
            .maybe::<(bool,)>(sql!(query, service, user))
            .await?
            .is_some())
    }

    /// A failure leaves the rows for a later round; the lease reports a database that is down.
    async fn claim(&self, statement: mcalert_store::Statement) -> Vec<Publication> {
        let claimed = async {
            let mut tx = self.context.db.begin(Lane::Signalling).await?;
            let due = tx.all(statement).await?;
            tx.commit().await.map(|()| due)
        };
        claimed
            .await
            .inspect_err(|error| tracing::debug!(%error, "cannot claim affiliations to publish"))
            .unwrap_or_default()
    }

    async fn publish(&self, publication: Publication) {
        let Publication {
            service, user_id: user, group_id: group, controlling_psi, clients, newcomers, ..
        } = &publication;
        let participating_psi = &self.context.settings.participating_psi(*service);
        let leg = wire::Leg { service: *service, participating_psi, controlling_psi, user };
        let asked =
            tokio::time::timeout(PATIENCE, self.ask(*service, leg.affiliation(group, clients, newcomers)))
                .await;
        let answer = asked.unwrap_or_else(|_| Answer::refusal(504, "no answer"));
        if !answer.is_success() {
            tracing::warn!(%service, %user, %group, status = answer.status, "the controlling function did not take an affiliation");
        }
        if let Err(error) = self.settle(&publication, answer.status).await {
            tracing::warn!(%error, %user, %group, "cannot record a published affiliation; it will be published again");
        }
    }

    async fn settle(&self, publication: &Publication, status: u16) -> Result<()> {
        let Publication { service, user_id: user, group_id: group, version, clients, .. } = publication;
        let mut tx = self.context.db.begin(Lane::Signalling).await?;
        tx.lock(Lock::User(*service, user)).await?;
        // Local choice: the clause ends the affiliation on any failure, so that a short outage
        // would silently take members out of a group. Passing faults are retried instead.
        if matches!(status, 408 | 480 | 500..=599) {
            let query = "
                UPDATE unpublished_affiliations
                SET attempts = greatest(attempts, 0) + 1, due_at = now() + make_interval(secs => least(2 ^ least(attempts, 5), 30))
                WHERE service = $1 AND user_id = $2 AND group_id = $3";
            tx.run(sql!(query, service, user, group)).await?;
            return tx.commit().await;
        }
        let query = "DELETE FROM unpublished_affiliations WHERE service = $1 AND user_id = $2 AND group_id = $3 AND version = $4 RETURNING true";
        let current = tx.maybe::<(bool,)>(sql!(query, service, user, group, version)).await?.is_some();
        if status / 100 == 2 {
            let query = "
                UPDATE affiliations a SET status = 'affiliated'
                WHERE service = $1 AND user_id = $2 AND group_id = $3 AND status <> 'affiliated'
                  AND (SELECT client_id FROM bindings WHERE client = a.client) = ANY($4)";
            tx.run(sql!(query, service, user, group, clients)).await?;
        } else if current {
            for query in [
                "DELETE FROM affiliations WHERE service = $1 AND user_id = $2 AND group_id = $3",
                // The controlling function need not be told of what it refused.
                "DELETE FROM unpublished_affiliations WHERE service = $1 AND user_id = $2 AND group_id = $3",
            ] {
                tx.run(sql!(query, service, user, group)).await?;
            }
        }
        if !current {
            let query = "UPDATE unpublished_affiliations SET due_at = now(), attempts = 0 WHERE service = $1 AND user_id = $2 AND group_id = $3";
            tx.run(sql!(query, service, user, group)).await?;
            self.publications.notify_one();
        }
        tx.commit().await
    }
}
