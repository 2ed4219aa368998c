//! A transaction together with the notices that it owes.

use std::{
    cmp::Reverse,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    ops::{Deref, DerefMut},
    time::Instant,
};

use mcalert_store::{ClientKey, Json, Result, Tx, sql};
use rustc_hash::FxHashSet;
use tracing::{Instrument, Span};
use uuid::Uuid;

use crate::{
    Delivery, Notice,
    engine::{Earlier, Owed},
};

/// Dereferences to its transaction.
pub struct Work {
    tx: Tx,
    owed: Committed,
    /// What the first notice about an alert names, so that its trace can be found.
    alert: Option<Uuid>,
}

/// Notices that are stored. Dropping this sends them, so answer the request first.
pub struct Committed {
    delivery: Delivery,
    owner: i64,
    notices: Vec<Owed>,
    progress: Progress,
}

/// The new notice, and an earlier open one with its urgency, its pending recipients and whether it is overdue.
type Opened = (i64, Option<i64>, Option<bool>, Option<Vec<ClientKey>>, Option<bool>);

#[derive(PartialEq)]
enum Progress {
    Open,
    Committing,
    Stored,
}

impl Work {
    pub(crate) fn new(tx: Tx, delivery: Delivery, owner: i64) -> Self {
        let owed = Committed { delivery, owner, notices: Vec::new(), progress: Progress::Open };
        Self { tx, owed, alert: None }
    }

    /// Stores a notice, to be sent after the commit. Its cost does not depend on statements per recipient.
    pub async fn owe(&mut self, notice: Notice) -> Result<()> {
        let Notice { service, kind, topic, alert, letter, mut recipients } = notice;
        self.alert = self.alert.or(alert);
        recipients.sort_unstable();
        recipients.dedup();
        if recipients.is_empty() {
            return Ok(());
        }
        let policy = kind.policy();
        let trace = mcalert_telemetry::current_traceparent();
        let audience = BuildHasherDefault::<DefaultHasher>::default().hash_one(&recipients).cast_signed();
        // Postgres compares arrays pair by pair, so large sets are intersected here instead.
        let query = "
            WITH earlier AS (
                SELECT notice, urgent, pending, since < now() - interval '1s' FROM open_notices
                WHERE topic = $3 AND CASE WHEN cardinality($6) > 8 THEN true ELSE pending && $6 END
            ), new AS (
                INSERT INTO notices (service, kind, topic, alert, letter, recipients, trace, audience)
                VALUES ($1, $2, $3, $4, $5, $6, $7, $10) RETURNING id
            ), opened AS (
                INSERT INTO open_notices (notice, topic, owner, urgent, after, pending)
                SELECT id, $3, $8, $9, ARRAY(SELECT notice FROM earlier WHERE NOT (urgent AND $9)), $6 FROM new
            )
            SELECT new.id, earlier.* FROM new LEFT JOIN earlier ON true";
        let owner = self.owed.owner;
        let rows: Vec<Opened> = self
            .tx
            .all(sql!(
                query,
                service,
                kind,
                topic,
                alert,
                Json(&letter),
                recipients,
                trace,
                owner,
                policy.urgent,
                audience
            ))
            .await?;
        let notice = Notice { service, kind, topic, alert, letter, recipients };
        self.keep([(notice, rows)], trace).await.map(drop)
    }

    /// Stores many notices in few statements, and returns their IDs. Each must have a recipient.
    pub async fn owe_all(&mut self, notices: Vec<Notice>) -> Result<Vec<i64>> {
        let (mut ids, mut run, mut topics) = (Vec::new(), Vec::new(), FxHashSet::default());
        for mut notice in notices {
            notice.recipients.sort_unstable();
            notice.recipients.dedup();
            // A statement does not see its own rows, so a topic may occur only once in it.
            if topics.contains(&notice.topic) {
                ids.append(&mut self.owe_run(std::mem::take(&mut run)).await?);
                topics.clear();
            }
            topics.insert(notice.topic.clone());
            run.push(notice);
        }
        if !run.is_empty() {
            ids.append(&mut self.owe_run(run).await?);
        }
        Ok(ids)
    }

    async fn owe_run(&mut self, notices: Vec<Notice>) -> Result<Vec<i64>> {
        let trace = mcalert_telemetry::current_traceparent();
        let query = "
            WITH n AS MATERIALIZED (
                SELECT nextval('notices_id_seq') AS id, service, kind, topic, alert, letter, urgent, place,
                       recipients::bigint[]
                FROM unnest($1::text[], $2::text[], $3::text[], $4::uuid[], $5::jsonb[], $6::text[], $7::boolean[])
                    WITH ORDINALITY AS n (service, kind, topic, alert, letter, recipients, urgent, place)
            ), found AS MATERIALIZED (
                SELECT n.id, n.place, o.*, NOT (o.urgent AND n.urgent) AS blocks FROM n LEFT JOIN LATERAL (
                    SELECT notice, urgent, pending, since FROM open_notices
                    WHERE topic = n.topic
                      AND CASE WHEN cardinality(n.recipients) > 8 THEN true ELSE pending && n.recipients END
                    OFFSET 0
                ) o ON true
            ), new AS (
                INSERT INTO notices (id, service, kind, topic, alert, letter, recipients, trace)
                OVERRIDING SYSTEM VALUE SELECT id, service, kind, topic, alert, letter, recipients, $8 FROM n
            ), opened AS (
                INSERT INTO open_notices (notice, topic, owner, urgent, after, pending)
                SELECT id, topic, $9, urgent, coalesce(after, '{}'), recipients FROM n
                LEFT JOIN (
                    SELECT id, array_agg(notice) AS after FROM found WHERE blocks AND notice IS NOT NULL GROUP BY id
                ) f USING (id)
            )
            SELECT id, notice, urgent, pending, since < now() - interval '1s' FROM found ORDER BY place";
        let statement = sql!(
            query,
            Vec::from_iter(notices.iter().map(|notice| notice.service)),
            Vec::from_iter(notices.iter().map(|notice| notice.kind.name())),
            Vec::from_iter(notices.iter().map(|notice| notice.topic.as_str())),
            Vec::from_iter(notices.iter().map(|notice| notice.alert)),
            Vec::from_iter(notices.iter().map(|notice| Json(&notice.letter))),
            Vec::from_iter(notices.iter().map(|notice| array_literal(&notice.recipients))),
            Vec::from_iter(notices.iter().map(|notice| notice.kind.policy().urgent)),
            trace,
            self.owed.owner,
        );
        let rows: Vec<Opened> = self.tx.all(statement).await?;
        let rows: Vec<_> = rows.chunk_by(|a, b| a.0 == b.0).map(<[_]>::to_vec).collect();
        self.keep(notices.into_iter().zip(rows), trace).await
    }

    /// Supersedes what these stored notices replace, and holds them until the commit.
    async fn keep(
        &mut self,
        stored: impl IntoIterator<Item = (Notice, Vec<Opened>)>,
        trace: Option<String>,
    ) -> Result<Vec<i64>> {
        let (mut ids, mut replaced, mut sets) = (Vec::new(), Vec::new(), Vec::new());
        for (Notice { kind, letter, recipients, .. }, mut rows) in stored {
            let (id, policy) = (rows.first().ok_or(sqlx::Error::RowNotFound)?.0, kind.policy());
            let mut earlier = Vec::<Earlier>::new();
            // The latest urgent notice has already replaced those before it, for its own recipients.
            let mut latest_urgent = None::<usize>;
            rows.sort_unstable_by_key(|row| Reverse(row.1));
            for row in rows {
                let (_, Some(notice), Some(urgent), Some(mut shared), Some(old)) = row else { continue };
                shared.retain(|recipient| recipients.binary_search(recipient).is_ok());
                if shared.is_empty() {
                    continue;
                }
                let covered = latest_urgent.map_or(&[][..], |index| &earlier[index].shared);
                if policy.supersedes
                    && shared.iter().any(|recipient| covered.binary_search(recipient).is_err())
                {
                    replaced.push(notice);
                    sets.push(array_literal(&shared));
                }
                latest_urgent = latest_urgent.or(urgent.then_some(earlier.len()));
                earlier.push(Earlier {
                    notice,
                    blocks: !(urgent && policy.urgent),
                    overdue: urgent && old,
                    shared,
                });
            }
            ids.push(id);
            self.owed.delivery.expect(id);
            let (trace, created) = (trace.clone(), Instant::now());
            self.owed.notices.push(Owed {
                id,
                kind,
                letter,
                recipients,
                trace,
                taken_over: false,
                created,
                earlier,
            });
        }
        if !replaced.is_empty() {
            let query = "
                INSERT INTO supersessions (notice, recipients)
                SELECT notice, shared::bigint[] FROM unnest($1::bigint[], $2::text[]) AS s (notice, shared)";
            self.tx.run(sql!(query, replaced, sets)).await?;
        }
        Ok(ids)
    }

    pub async fn commit(self) -> Result<Committed> {
        let Self { tx, mut owed, alert } = self;
        // Work that is not traced, such as a batch of reports, must not start a trace here.
        let span = if Span::current().is_none() {
            Span::none()
        } else {
            let (alert, messages) = (alert.map(tracing::field::display), owed.recipients() as i64);
            tracing::info_span!("commit", alert, messages)
        };
        owed.progress = Progress::Committing;
        tx.commit().instrument(span).await?;
        owed.progress = Progress::Stored;
        Ok(owed)
    }

    pub async fn rollback(self) -> Result<()> {
        self.tx.rollback().await
    }
}

impl Committed {
    /// How many messages it causes.
    pub fn recipients(&self) -> usize {
        self.notices.iter().map(|notice| notice.recipients.len()).sum()
    }
}

impl Drop for Committed {
    fn drop(&mut self) {
        let notices = std::mem::take(&mut self.notices);
        if notices.is_empty() {
            return;
        }
        match self.progress {
            Progress::Stored => self.delivery.dispatch(self.owner, notices),
            // A commit that failed or was dropped may still have happened; the database knows.
            _ => self.delivery.forget(&notices, self.progress == Progress::Committing),
        }
    }
}

impl Deref for Work {
    type Target = Tx;

    fn deref(&self) -> &Tx {
        &self.tx
    }
}

impl DerefMut for Work {
    fn deref_mut(&mut self) -> &mut Tx {
        &mut self.tx
    }
}

/// Postgres has no array of arrays of different lengths, so a batch passes each set as text.
pub(crate) fn array_literal(keys: &[ClientKey]) -> String {
    use std::fmt::Write;
    let mut text = String::with_capacity(2 + keys.len() * 7);
    text.push('{');
    for (index, key) in keys.iter().enumerate() {
        let comma = if index == 0 { "" } else { "," };
        write!(text, "{comma}{}", key.0).expect("a String accepts any write");
    }
    text.push('}');
    text
}
