//! Gives committed events their positions, and tells this replica's streams and webhooks of them.
//!
//! Positions have no gaps and commit in order, so "everything after N" is complete on any replica.

use std::{sync::Arc, time::Duration};

use mcalert_store::{Lane, Result, Tx, sql};
use tokio::sync::{Notify, Semaphore, watch};

use crate::{Api, events::Event};

const POLL: Duration = Duration::from_millis(200);
pub(crate) const BATCH: i64 = 500;
const MAX_STREAMS: usize = 128;

/// All the events with a position above `after`, up to `until`.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) after: i64,
    pub(crate) until: i64,
    pub(crate) events: Vec<Event>,
}

pub(crate) struct Feed {
    /// Read once for all the streams that keep up.
    pub(crate) latest: watch::Sender<Arc<Batch>>,
    pub(crate) streams: Arc<Semaphore>,
    pub(crate) webhook_due: Notify,
}

impl Default for Feed {
    fn default() -> Self {
        let streams = Arc::new(Semaphore::new(MAX_STREAMS));
        Self { latest: watch::Sender::default(), streams, webhook_due: Notify::new() }
    }
}

impl Batch {
    /// The next events, short of `head` if there are many. Retention may have left fewer than positions.
    pub(crate) async fn read(tx: &mut Tx, after: i64, head: i64) -> Result<Self> {
        let query = "SELECT * FROM events WHERE position > $1 AND position <= $2 ORDER BY position LIMIT $3";
        let events: Vec<Event> = tx.all(sql!(query, after, head, BATCH)).await?;
        let until = events.get(BATCH as usize - 1).and_then(|last| last.position).unwrap_or(head);
        Ok(Self { after, until, events })
    }
}

pub(crate) async fn head(tx: &mut Tx) -> Result<i64> {
    Ok(tx.one::<(i64,)>(sql!("SELECT position FROM event_head WHERE single")).await?.0)
}

pub(crate) async fn run(api: Api) {
    mcalert_store::repeat("following events", POLL, || follow(&api)).await;
}

async fn follow(api: &Api) -> Result<bool> {
    let db = &api.context().db;
    let mut tx = db.begin(Lane::Background).await?;
    let query = "
        SELECT position, EXISTS (SELECT FROM events WHERE position IS NULL),
               (SELECT min(position) FROM webhooks WHERE name > '' AND enabled AND due_at <= now())
        FROM event_head WHERE single";
    let (mut head, waiting, hindmost): (i64, bool, Option<i64>) = tx.one(sql!(query)).await?;
    let mut more = false;
    if waiting && let Some((before, now)) = number(&mut tx).await? {
        tx.commit().await?;
        (head, more) = (now, now - before == BATCH);
        tx = db.begin(Lane::Background).await?;
    }
    if hindmost.is_some_and(|position| position < head) {
        api.feed.webhook_due.notify_one();
    }
    let after = api.feed.latest.borrow().until;
    if after != head {
        let batch = match api.feed.latest.receiver_count() {
            1.. if after < head => Batch::read(&mut tx, after.max(head - BATCH), head).await?,
            _ => Batch { after: head, until: head, events: Vec::new() },
        };
        api.feed.latest.send_replace(Arc::new(batch));
    }
    Ok(more)
}

/// Returns the head before and after, unless another replica is at it.
async fn number(tx: &mut Tx) -> Result<Option<(i64, i64)>> {
    let query = "SELECT position FROM event_head WHERE single FOR UPDATE SKIP LOCKED";
    let Some((before,)) = tx.maybe::<(i64,)>(sql!(query)).await? else { return Ok(None) };
    let query = "
        WITH next AS (
            SELECT id FROM events WHERE position IS NULL ORDER BY id LIMIT $2 FOR UPDATE
        ), numbered AS (
            UPDATE events SET position = $1 + array_position(ARRAY(SELECT id FROM next ORDER BY id), id)
            WHERE id = ANY(ARRAY(SELECT id FROM next))
        )
        UPDATE event_head SET position = $1 + (SELECT count(*) FROM next) WHERE single RETURNING position";
    Ok(Some((before, tx.one::<(i64,)>(sql!(query, before, BATCH)).await?.0)))
}
