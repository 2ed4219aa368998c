//! Reading the delivery record.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use mcalert_store::{ClientKey, Result, Tx, sql};
use uuid::Uuid;

use crate::{Kind, State};

/// What became of an alert's raise or cancel for one client. A client may be owed several notices
/// of a kind (repeats, late entry): one that reached it counts, and otherwise the latest.
///
/// A cancel notice while the alert is active releases clients from an ad hoc alert. What reached a client
/// before a release does not count for a notice after it.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub state: State,
    /// Over all those notices.
    pub attempts: i32,
    /// A timeout shows as 408 and a transport error as 503.
    pub last_status: Option<i16>,
    pub owed_at: DateTime<Utc>,
    /// When the state was recorded, which is within a tick of the answer.
    pub updated_at: Option<DateTime<Utc>>,
}

#[derive(sqlx::FromRow)]
struct Row {
    alert: Uuid,
    notice: i64,
    kind: Kind,
    at: DateTime<Utc>,
    /// Absent in the row that lists a notice's recipients.
    state: Option<State>,
    status: Option<i16>,
    attempts: i32,
    recipients: Vec<ClientKey>,
}

/// Every client that is owed this kind of notice about the alert.
pub async fn read(tx: &mut Tx, alert: Uuid, kind: Kind) -> Result<BTreeMap<ClientKey, Entry>> {
    Ok(read_each(tx, &[alert], kind, |record| record).await?.remove(&alert).unwrap_or_default())
}

/// What `digest` makes of each alert's record, from one query. An alert that owed nothing is left out.
pub async fn read_each<T>(
    tx: &mut Tx,
    alerts: &[Uuid],
    kind: Kind,
    digest: fn(BTreeMap<ClientKey, Entry>) -> T,
) -> Result<BTreeMap<Uuid, T>> {
    let query = "
        SELECT n.alert, n.id AS notice, n.kind, part.* FROM notices n, LATERAL (
            SELECT 0 AS id, n.created_at AS at, NULL AS state, NULL::smallint AS status, 0 AS attempts, n.recipients
            UNION ALL
            SELECT id, at, state, status, attempts, recipients FROM outcomes WHERE notice = n.id AND n.kind = $2
        ) part
        WHERE n.alert = ANY($1) AND (n.kind = $2 OR (n.kind = 'cancel' AND $2 = 'raise'
          AND n.created_at < coalesce((SELECT cancelled_at FROM alerts WHERE id = n.alert), 'infinity')))
        ORDER BY n.alert, n.id, part.id";
    let rows: Vec<Row> = tx.all(sql!(query, alerts, kind)).await?;
    Ok(rows
        .chunk_by(|a, b| a.alert == b.alert)
        .map(|rows| (rows[0].alert, digest(fold(rows, kind))))
        .collect())
}

fn fold(rows: &[Row], kind: Kind) -> BTreeMap<ClientKey, Entry> {
    let mut record = BTreeMap::<ClientKey, Entry>::new();
    let mut released = BTreeSet::new();
    for notice in rows.chunk_by(|a, b| a.notice == b.notice) {
        if notice[0].kind != kind {
            for key in &notice[0].recipients {
                released.insert(*key);
                if let Some(entry) = record.get_mut(key).filter(|entry| entry.state == State::Superseded) {
                    entry.state = State::Released;
                }
            }
            continue;
        }
        let latest: BTreeMap<_, _> =
            notice.iter().flat_map(|row| row.recipients.iter().map(move |&key| (key, row))).collect();
        for (key, row) in latest {
            let mut entry = Entry {
                state: row.state.unwrap_or(State::Pending),
                attempts: row.attempts,
                last_status: row.status,
                owed_at: notice[0].at,
                updated_at: row.state.map(|_| row.at),
            };
            if let Some(earlier) = record.remove(&key) {
                let (attempts, owed_at) = (earlier.attempts + entry.attempts, earlier.owed_at);
                let afresh = released.remove(&key) || kind == Kind::Cancel;
                let reached = matches!(earlier.state, State::Delivered | State::HandedOver);
                let counts = if reached && !afresh { earlier } else { entry };
                entry = Entry { attempts, owed_at, ..counts };
            }
            record.insert(key, entry);
        }
    }
    record
}

/// The clients that were owed the alert's raise, sorted.
pub async fn raised_to(tx: &mut Tx, alert: Uuid) -> Result<Vec<ClientKey>> {
    let query = "
        SELECT DISTINCT ON (coalesce(audience, id)) recipients FROM notices WHERE alert = $1 AND kind = 'raise'";
    let mut clients = tx.column::<Vec<ClientKey>>(sql!(query, alert)).await?.concat();
    clients.sort_unstable();
    clients.dedup();
    Ok(clients)
}
