//! Sends events to webhooks: in order, at least once, and by one replica at a time for each.
//!
//! A replica takes a turn by writing its name and end in the webhook's row, and renews it with every
//! event that it records as sent. No transaction is open while a receiver is waited for.

use std::{error::Error, time::Duration};

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};
use mcalert_store::{Db, Lane, Result, Statement, sql};
use reqwest::{Client, header::CONTENT_TYPE, redirect::Policy};
use tokio::{task::JoinSet, time::Instant};
use uuid::Uuid;

use crate::{
    Api,
    events::Event,
    feed::{self, Batch},
};

const TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than [`TIMEOUT`], so that a request ends within the turn in which it began.
const TURN_SECONDS: f64 = 8.0;
const MAX_PAUSE_SECONDS: f64 = 30.0;

#[derive(sqlx::FromRow)]
struct Turn {
    name: String,
    url: String,
    secret: Vec<u8>,
    kinds: Vec<String>,
    position: i64,
    failures: i32,
    turn: Uuid,
}

pub(crate) async fn run(api: Api) {
    let (mut senders, mut client) = (JoinSet::new(), None);
    loop {
        api.feed.webhook_due.notified().await;
        while senders.try_join_next().is_some() {}
        if client.is_none() {
            // It reads the system's certificates, which a server without webhooks need not do.
            client = tokio::task::spawn_blocking(new_client).await.ok().flatten();
        }
        let (Some(client), db, since) = (&client, &api.context().db, Instant::now()) else { continue };
        // The feed reports a database that is down, and says so again while a webhook is due.
        for turn in take_turns(db).await.unwrap_or_default() {
            let (db, client) = (db.clone(), client.clone());
            senders.spawn(async move {
                if let Err(error) = turn.send_all(&db, &client, since).await {
                    tracing::warn!(%error, webhook = turn.name, "cannot record a webhook's progress");
                }
            });
        }
    }
}

fn new_client() -> Option<Client> {
    let builder = || {
        let agent = concat!("mcalert/", env!("CARGO_PKG_VERSION"));
        Client::builder().redirect(Policy::none()).no_proxy().user_agent(agent)
    };
    // Plain HTTP must work on a system that has no certificates.
    let built = builder().build().or_else(|_| builder().tls_certs_only([]).build());
    built.inspect_err(|error| tracing::error!(%error, "cannot set up the client for webhooks")).ok()
}

async fn take_turns(db: &Db) -> Result<Vec<Turn>> {
    let query = "
        UPDATE webhooks SET turn = $1, due_at = now() + make_interval(secs => $2)
        WHERE name = ANY(ARRAY(
            SELECT name FROM webhooks
            WHERE enabled AND due_at <= now() AND position < (SELECT position FROM event_head WHERE single)
            FOR UPDATE SKIP LOCKED))
        RETURNING *";
    let mut tx = db.begin(Lane::Background).await?;
    let turns = tx.all(sql!(query, Uuid::new_v4(), TURN_SECONDS)).await?;
    tx.commit().await?;
    Ok(turns)
}

/// Returns whether the turn was still ours.
async fn record(db: &Db, statement: Statement) -> Result<bool> {
    let mut tx = db.begin(Lane::Background).await?;
    let ours = tx.maybe::<(bool,)>(statement).await?.is_some();
    tx.commit().await?;
    Ok(ours)
}

impl Turn {
    /// `since` is no later than the start of the turn.
    async fn send_all(&self, db: &Db, client: &Client, mut since: Instant) -> Result<()> {
        let batch = {
            let mut tx = db.begin(Lane::Background).await?;
            let head = feed::head(&mut tx).await?;
            Batch::read(&mut tx, self.position, head).await?
        };
        let mut failures = self.failures;
        for event in batch.events.iter().filter(|event| event.is_among(&self.kinds)) {
            // After a stall, another replica may have the turn.
            if (since.elapsed() + TIMEOUT).as_secs_f64() > TURN_SECONDS {
                return Ok(());
            }
            if let Err(error) = self.send(client, event).await {
                if failures == 0 {
                    tracing::warn!(
                        error,
                        webhook = self.name,
                        "a webhook failed; it is retried until it succeeds"
                    );
                }
                let query = "
                    UPDATE webhooks SET failures = failures + 1, last_error = $3, turn = NULL,
                                        due_at = now() + make_interval(secs => $4)
                    WHERE name = $1 AND turn = $2 RETURNING true";
                let pause = 2_f64.powi(failures).min(MAX_PAUSE_SECONDS);
                return record(db, sql!(query, self.name, self.turn, error, pause)).await.map(drop);
            }
            (failures, since) = (0, Instant::now());
            let query = "
                UPDATE webhooks SET position = $3, failures = 0, last_error = NULL, delivered_at = now(),
                                    due_at = now() + make_interval(secs => $4)
                WHERE name = $1 AND turn = $2 RETURNING true";
            if !record(db, sql!(query, self.name, self.turn, event.position, TURN_SECONDS)).await? {
                return Ok(());
            }
        }
        let query = "
            UPDATE webhooks SET position = $3, turn = NULL, due_at = now() WHERE name = $1 AND turn = $2
            RETURNING true";
        record(db, sql!(query, self.name, self.turn, batch.until)).await.map(drop)
    }

    /// Signs with the headers and the symmetric scheme of Standard Webhooks.
    async fn send(&self, client: &Client, event: &Event) -> Result<(), String> {
        let body = serde_json::to_string(event).map_err(|error| error.to_string())?;
        let (id, time) = (event.position.unwrap_or_default(), chrono::Utc::now().timestamp());
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.secret);
        let signature = BASE64_STANDARD.encode(hmac::sign(&key, format!("{id}.{time}.{body}").as_bytes()));
        let request = client
            .post(&self.url)
            .timeout(TIMEOUT)
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", time)
            .header("webhook-signature", format!("v1,{signature}"));
        match request.body(body).send().await.map_err(reqwest::Error::without_url) {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(format!("the receiver answered {}", response.status())),
            Err(error) => {
                let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
                Err(Vec::from_iter(causes.map(ToString::to_string)).join(": "))
            }
        }
    }
}
