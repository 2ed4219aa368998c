//! When an area is saved, deleted, starts or ends, one replica queues a review of the clients that it
//! may concern: those with a fresh position in its box or cells, and those recorded as inside.

use std::{collections::BTreeMap, sync::Arc};

use chrono::{DateTime, Utc};
use mcalert_areas::{Bounds, Cell, Index};
use mcalert_model::Service;
use mcalert_store::{Lane, Lock, Result, Tx, sql};

use crate::ParticipatingFunction;

/// Changed areas in one transaction.
const BATCH: usize = 10_000;
const EVALUATION: Lock = Lock::Named("area evaluation");
/// As in the `grid_square` function.
const SQUARES_PER_DEGREE: f64 = 50.0;

/// Makes a sweep wait for this transaction, whose positions it could not yet see and whose view of the
/// areas may be from before the change.
pub(crate) async fn exclude_sweep(tx: &mut Tx) -> Result<()> {
    tx.share(&[EVALUATION]).await
}

impl ParticipatingFunction {
    /// Returns whether it queued reviews, and whether any were due already.
    pub(crate) async fn sweep_areas(&self) -> Result<(bool, bool)> {
        let db = &self.context.db;
        let query = "
            SELECT revision, until, (SELECT coalesce(max(revision), 0) FROM areas), clock_timestamp(),
                   coalesce((SELECT min(due_at) FROM area_reviews) <= now(), false)
            FROM area_sweep WHERE single";
        let mut tx = db.begin(Lane::Background).await?;
        let (done, until, latest, now, due): (i64, DateTime<Utc>, i64, DateTime<Utc>, bool) =
            tx.one(sql!(query)).await?;
        tx.commit().await?;
        let mut ids: Vec<String> = (self.areas.at(latest).await.validity_changes(until))
            .take_while(|&(time, _)| time <= now)
            .map(|(_, id)| id.to_owned())
            .collect();
        if ids.is_empty() && done >= latest {
            return Ok((false, due));
        }

        let mut tx = db.begin(Lane::Background).await?;
        let query = "SELECT revision, id FROM areas WHERE revision > $1 AND revision <= $2 ORDER BY revision LIMIT $3";
        let changed: Vec<(i64, String)> = tx.all(sql!(query, done, latest, BATCH as i64)).await?;
        tx.lock(EVALUATION).await?;
        tx.commit().await?;
        let reached = changed.get(BATCH - 1).map_or(latest, |(revision, _)| *revision);
        ids.extend(changed.into_iter().map(|(_, id)| id));
        let mut region = Region::default();
        for slice in ids.chunks(256) {
            region.add(&*self.areas.at(latest).await, slice, now);
            tokio::task::yield_now().await;
        }

        let mut tx = db.begin(Lane::Background).await?;
        let query = "
            UPDATE area_sweep SET revision = $3, until = $4
            WHERE single = (SELECT single FROM area_sweep WHERE revision = $1 AND until = $2 FOR UPDATE SKIP LOCKED)
            RETURNING true";
        if tx.maybe::<(bool,)>(sql!(query, done, until, reached, now)).await?.is_none() {
            return Ok((false, due));
        }
        let query = "
            INSERT INTO area_reviews (client)
            SELECT p.client
            FROM unnest($1::float8[], $2::float8[], $3::float8[], $4::float8[]) AS b (south, north, west, east),
                 positions_in_box(south, north, west, east, now() - make_interval(secs => $7)) p
            UNION SELECT client FROM positions
                  WHERE serving_cell = ANY($5) AND measured_at >= now() - make_interval(secs => $7)
            UNION SELECT v.client FROM unnest($6::text[]) id,
                  LATERAL (SELECT client FROM area_visits WHERE areas @> ARRAY[id] OFFSET 0) v";
        let edges = |edge: fn(&Bounds) -> f64| Vec::from_iter(region.boxes.values().map(edge));
        let statement = sql!(
            query,
            edges(|bounds| bounds.south),
            edges(|bounds| bounds.north),
            edges(|bounds| bounds.west),
            edges(|bounds| bounds.east),
            Vec::from_iter(region.cells.iter().map(|cell| cell.to_wire())),
            ids,
            self.context.settings.location.fresh.as_secs_f64(),
        );
        tx.run(statement).await?;
        tx.commit().await?;
        Ok((true, due))
    }
}

/// Where some areas lie. Boxes that touch the same grid squares are joined, so that an import of many
/// areas in one town does not read the town's positions once for each.
#[derive(Default)]
struct Region {
    boxes: BTreeMap<[i32; 4], Bounds>,
    cells: Vec<Cell>,
}

impl Region {
    fn add(&mut self, index: &Index, ids: &[String], now: DateTime<Utc>) {
        let areas = ids.iter().flat_map(|id| {
            let mut variants =
                Vec::from_iter(Service::ALL.iter().filter_map(|&service| index.get(service, id)));
            variants.dedup_by(|a, b| Arc::ptr_eq(a, b));
            variants
        });
        for area in areas.filter(|area| area.is_in_force(now)) {
            self.cells.extend(area.shape().cells());
            for new @ Bounds { south, north, west, east } in area.shape().bounds(0.0) {
                let squares =
                    [south, north, west, east].map(|edge| (edge * SQUARES_PER_DEGREE).floor() as i32);
                let joined = self.boxes.entry(squares).or_insert(new);
                *joined = joined.with(new);
            }
        }
    }
}
