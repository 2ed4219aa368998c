//! Deleting what is no longer needed, in small batches. Every replica does so, and skips what another has locked.

use std::time::{Duration, Instant};

use mcalert_settings::Retention;
use mcalert_store::{Db, Lane, Result, sql};

/// Between two batches, so that catching up leaves the database to other work.
const BREATH: Duration = Duration::from_millis(20);
/// Well beyond any core's retransmissions and fail-over.
const REPEATS: Duration = Duration::from_secs(600);
/// Postgres cannot count back much further.
const LONGEST: Duration = Duration::from_secs(1000 * 365 * 86_400);

/// A statement that takes an age in seconds and a cursor, and deals with one batch of what is older. While more
/// may be left, it returns a row with the next cursor.
type Step = &'static str;

const REQUESTS: Step = "
    WITH gone AS (
        DELETE FROM requests WHERE key = ANY(ARRAY(
            SELECT key FROM requests WHERE at < now() - make_interval(secs => $1) LIMIT 1000 FOR UPDATE SKIP LOCKED))
        RETURNING 1
    ) SELECT $2 FROM gone LIMIT 1";

const REFUSALS: Step = "
    WITH gone AS (
        DELETE FROM refusals WHERE id = ANY(ARRAY(
            SELECT id FROM refusals WHERE at < now() - make_interval(secs => $1) LIMIT 1000 FOR UPDATE SKIP LOCKED))
        RETURNING 1
    ) SELECT $2 FROM gone LIMIT 1";

/// The oldest rows have the lowest IDs, so it needs no index on the time.
const AUDIT: Step = "
    WITH gone AS (
        DELETE FROM audit WHERE id = ANY(ARRAY(
            SELECT id FROM audit
            WHERE id = ANY(ARRAY(SELECT id FROM audit ORDER BY id LIMIT 1000)) AND at < now() - make_interval(secs => $1)
            FOR UPDATE SKIP LOCKED))
        RETURNING 1
    ) SELECT $2 FROM gone LIMIT 1";

/// An alert's record ages from its cancel, and stays whole while any of it is open.
const NOTICES: Step = "
    WITH gone AS (
        DELETE FROM notices WHERE id = ANY(ARRAY(
            SELECT id FROM notices n
            WHERE created_at < now() - make_interval(secs => $1)
              AND (SELECT true FROM open_notices WHERE notice = n.id) IS NULL
              AND (SELECT coalesce(cancelled_at, 'infinity') >= now() - make_interval(secs => $1)
                   FROM alerts WHERE id = n.alert) IS NOT TRUE
              AND NOT EXISTS (SELECT FROM notices other WHERE other.alert = n.alert
                              AND (SELECT true FROM open_notices WHERE notice = other.id) OFFSET 0)
            LIMIT 500 FOR UPDATE SKIP LOCKED))
        RETURNING 1
    ) SELECT $2 FROM gone LIMIT 1";

/// An alert may have any number of notices, events and points, so its row goes only once those have gone.
const ALERTS: Step = "
    WITH old AS MATERIALIZED (
        SELECT ARRAY(
            SELECT id FROM alerts a
            WHERE raised_at < now() - make_interval(secs => $1) AND cancelled_at < now() - make_interval(secs => $1)
              AND NOT EXISTS (SELECT FROM notices n WHERE n.alert = a.id
                              AND (SELECT true FROM open_notices WHERE notice = n.id) OFFSET 0)
            ORDER BY raised_at LIMIT 100 FOR UPDATE SKIP LOCKED) AS ids
    ), notices_gone AS (
        DELETE FROM notices WHERE id = ANY(ARRAY(SELECT id FROM notices WHERE alert = ANY((SELECT ids FROM old)::uuid[]) LIMIT 500))
        RETURNING 1
    ), events_gone AS (
        DELETE FROM events WHERE id = ANY(ARRAY(SELECT id FROM events WHERE alert = ANY((SELECT ids FROM old)::uuid[]) LIMIT 1000))
        RETURNING 1
    ), tracks_gone AS (
        DELETE FROM tracks WHERE ctid = ANY(ARRAY(SELECT ctid FROM tracks WHERE alert = ANY((SELECT ids FROM old)::uuid[]) LIMIT 1000))
        RETURNING 1
    ), gone AS (
        DELETE FROM alerts WHERE id = ANY((SELECT ids FROM old)::uuid[])
           AND NOT EXISTS (TABLE notices_gone UNION ALL TABLE events_gone UNION ALL TABLE tracks_gone)
    ) SELECT $2 FROM old WHERE cardinality(ids) > 0";

const OTHER_EVENTS: Step = "
    WITH gone AS (
        DELETE FROM events WHERE id = ANY(ARRAY(
            SELECT id FROM events WHERE alert IS NULL AND at < now() - make_interval(secs => $1)
            LIMIT 1000 FOR UPDATE SKIP LOCKED))
        RETURNING 1
    ) SELECT $2 FROM gone LIMIT 1";

/// It walks the table, since an index on the time would slow every report.
const POSITIONS: Step = "
    WITH batch AS (
        SELECT client FROM positions WHERE client > $2 ORDER BY client LIMIT 1000
    ), gone AS (
        DELETE FROM positions WHERE client = ANY(ARRAY(
            SELECT client FROM positions
            WHERE client = ANY(ARRAY(TABLE batch)) AND measured_at < now() - make_interval(secs => $1)
            FOR UPDATE SKIP LOCKED))
    ) SELECT client FROM batch ORDER BY client DESC LIMIT 1";

macro_rules! unreferenced {
    () => {
        "(SELECT true FROM bindings WHERE client = c.id) IS NULL
         AND (SELECT true FROM group_clients WHERE client = c.id LIMIT 1) IS NULL
         AND (SELECT true FROM subscriptions WHERE subscriber = c.id LIMIT 1) IS NULL"
    };
}

/// Whoever takes a client up again removes the mark.
const MARK_CLIENTS: Step = concat!(
    "WITH batch AS (
        SELECT id FROM clients WHERE id > $2 ORDER BY id LIMIT 1000
    ), marked AS (
        INSERT INTO idle_clients (client)
        SELECT id FROM clients c
        WHERE id = ANY(ARRAY(TABLE batch)) AND (SELECT true FROM idle_clients WHERE client = c.id) IS NULL AND ",
    unreferenced!(),
    " FOR UPDATE SKIP LOCKED ON CONFLICT DO NOTHING
    ) SELECT id FROM batch ORDER BY id DESC LIMIT 1"
);

/// It follows [`NOTICES`], so the only notices old enough to name these clients are the few that are kept longer.
const CLIENTS: Step = concat!(
    "WITH batch AS (
        SELECT client FROM idle_clients WHERE client > $2 AND since < now() - make_interval(secs => $1)
        ORDER BY client LIMIT 500
    ), unnamed AS (
        TABLE batch EXCEPT SELECT unnest(recipients) FROM notices
        WHERE created_at < now() - make_interval(secs => $1) AND EXISTS (TABLE batch)
    ), gone AS (
        DELETE FROM clients WHERE id = ANY(ARRAY(
            SELECT id FROM clients c WHERE id = ANY(ARRAY(TABLE unnamed)) AND ",
    unreferenced!(),
    " FOR UPDATE SKIP LOCKED))
    ) SELECT client FROM batch ORDER BY client DESC LIMIT 1"
);

pub(super) async fn run(db: Db, retention: Retention) {
    let chores: [(&str, Duration, &[Step]); 5] = [
        ("requests", REPEATS, &[REQUESTS]),
        ("alerts", retention.alerts, &[ALERTS, OTHER_EVENTS]),
        ("deliveries", retention.deliveries, &[REFUSALS, NOTICES, MARK_CLIENTS, CLIENTS]),
        ("positions", retention.positions, &[POSITIONS]),
        ("audit", retention.audit, &[AUDIT]),
    ];
    let period = |age: Duration| (age / 10).clamp(Duration::from_secs(1), Duration::from_secs(3600));
    // Not at once: a replica that has just started may have a dead one's deliveries to finish.
    let mut due = chores.map(|(_, age, _)| Instant::now() + period(age).min(Duration::from_secs(60)));
    // One chore at a time, so that they hold one connection between them.
    while let Some((due, &(what, age, steps))) = due.iter_mut().zip(&chores).min_by_key(|(due, _)| **due) {
        tokio::time::sleep_until((*due).into()).await;
        if let Err(error) = remove(&db, age.min(LONGEST), steps).await {
            tracing::warn!(%error, what, "cannot remove old data; it stays until the next pass");
        }
        *due = Instant::now() + period(age);
    }
}

async fn remove(db: &Db, age: Duration, steps: &[Step]) -> Result<()> {
    for &step in steps {
        let mut cursor = Some((0i64,));
        while let Some((after,)) = cursor {
            let mut tx = db.begin(Lane::Background).await?;
            cursor = tx.maybe(sql!(step, age.as_secs_f64(), after)).await?;
            tx.commit().await?;
            tokio::time::sleep(BREATH).await;
        }
    }
    Ok(())
}
