//! The bound clients that criteria may select, found through indexes, with what the test needs of each.

use std::time::Duration;

use chrono::{DateTime, Utc};
use mcalert_areas::{AliasPattern, Bounds};
use mcalert_criteria::{Selector, Sources, Subject};
use mcalert_model::{AliasId, Coordinate, GroupId, Position, Service, UserId, Velocity};
use mcalert_store::{ClientKey, Json, Result, Statement, Tx, sql};
use sqlx::{FromRow, Row as _, postgres::PgRow};

/// Bounds the memory of a selection whose boxes hold far more clients than it takes.
const MAX_CANDIDATES: usize = 200_000;

/// Describes the rows `p`, which have a `client` and the columns of its position. Their own parameters start
/// at $7. OFFSET 0 keeps each step a search by key, whatever the statistics say.
macro_rules! described {
    ($rows:literal) => {
        concat!(
            "SELECT array_agg(client), array_agg(user_id), array_agg(started_at), array_agg(fresh),
                    array_agg(lat), array_agg(lon), array_agg(accuracy_m), array_agg(speed_kmh),
                    array_agg(heading_deg), array_agg(serving_cell), json_agg(labels) FILTER (WHERE labels IS NOT NULL)
             FROM (SELECT b.client, b.user_id, b.started_at,
                    p.measured_at >= (SELECT now() - make_interval(secs => $2)) AS fresh,
                    p.lat, p.lon, p.accuracy_m, p.speed_kmh, p.heading_deg, p.serving_cell,
                    CASE WHEN (SELECT $3 OR cardinality($4::text[] || $5::text[]) > 0) THEN json_build_array(
                        ARRAY(SELECT alias_id FROM active_aliases WHERE $3 AND client = b.client),
                        ARRAY(SELECT group_id FROM members
                              WHERE cardinality($4) > 0 AND service = $1 AND user_id = b.user_id AND group_id = ANY($4)),
                        ARRAY(SELECT group_id FROM affiliations
                              WHERE cardinality($5) > 0 AND client = b.client AND group_id || '' = ANY($5)
                                AND status = 'affiliated')) END AS labels
             FROM (",
            $rows,
            ") p, LATERAL (
                 SELECT client, service, user_id, started_at, expires_at FROM bindings WHERE client = p.client OFFSET 0) b
             WHERE b.service = $1 AND (b.expires_at IS NULL OR b.expires_at > now()) LIMIT $6) c"
        )
    };
}

const IN_BOXES: &str = described!(
    "SELECT p.* FROM (SELECT now() - make_interval(secs => $2) AS since OFFSET 0) once,
                     unnest($7::float8[], $8::float8[], $9::float8[], $10::float8[]) AS b (south, north, west, east),
                     positions_in_box(south, north, west, east, since) p"
);

const LISTED: &str = described!(
    "SELECT k.client, p.measured_at, p.lat, p.lon, p.accuracy_m, p.speed_kmh, p.heading_deg, p.serving_cell FROM (
         SELECT unnest($7::bigint[]) AS client
         UNION ALL
         SELECT client FROM unnest($8::text[]) cell, LATERAL (SELECT client FROM positions WHERE serving_cell = cell OFFSET 0) c
         UNION ALL
         SELECT client FROM unnest($9::text[], $10::text[]) AS a (start, pattern), LATERAL (
             SELECT client FROM active_aliases
             WHERE service = $1 AND alias_id BETWEEN a.start AND a.start || chr(1114111) AND alias_id LIKE a.pattern
             OFFSET 0) c
         UNION ALL
         SELECT client FROM unnest($11::text[] || ARRAY(SELECT user_id FROM members WHERE service = $1 AND group_id = ANY($12))) id,
             LATERAL (SELECT client FROM bindings WHERE service = $1 AND user_id = id OFFSET 0) c
         UNION ALL
         SELECT client FROM unnest($13::text[]) id, LATERAL (SELECT client FROM affiliations WHERE group_id = id OFFSET 0) c
     ) k LEFT JOIN LATERAL (SELECT * FROM positions WHERE client = k.client OFFSET 0) p ON true"
);

pub(super) struct Candidate {
    pub(super) client: ClientKey,
    pub(super) started_at: DateTime<Utc>,
    user: UserId,
    position: Option<Position>,
    fresh: bool,
    aliases: Vec<AliasId>,
    member_of: Vec<GroupId>,
    affiliated_to: Vec<GroupId>,
}

/// A client's aliases, the groups that it is a member of, and those that it is affiliated to.
type Labels = (Vec<AliasId>, Vec<GroupId>, Vec<GroupId>);

/// The result comes as one row of arrays, which costs both ends much less than a thousand rows.
struct Candidates(Vec<Candidate>);

impl FromRow<'_, PgRow> for Candidates {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let Some(clients) = row.try_get::<Option<Vec<ClientKey>>, _>(0)? else { return Ok(Self(Vec::new())) };
        let (users, starts): (Vec<UserId>, Vec<DateTime<Utc>>) = (row.try_get(1)?, row.try_get(2)?);
        let (fresh, mut cells): (Vec<Option<bool>>, Vec<Option<String>>) = (row.try_get(3)?, row.try_get(9)?);
        let numbers = |column: usize| row.try_get::<Vec<Option<f64>>, _>(column);
        let [lat, lon, accuracy, speed, heading] =
            [numbers(4)?, numbers(5)?, numbers(6)?, numbers(7)?, numbers(8)?];
        // For every client, or for none.
        let labels: Option<Json<Vec<Labels>>> = row.try_get(10)?;
        let mut labels = labels.into_iter().flat_map(|labels| labels.0);
        let candidate = |(at, user): (usize, UserId)| {
            let position = Position {
                coordinate: lat[at].zip(lon[at]).map(|(lat, lon)| Coordinate { lat, lon }),
                accuracy_m: accuracy[at],
                velocity: speed[at]
                    .zip(heading[at])
                    .map(|(speed_kmh, heading_deg)| Velocity { speed_kmh, heading_deg }),
                serving_cell: cells[at].take(),
                ..Position::default()
            };
            let (aliases, member_of, affiliated_to) = labels.next().unwrap_or_default();
            Candidate {
                client: clients[at],
                user,
                started_at: starts[at],
                position: fresh[at].map(|_| position),
                fresh: fresh[at] == Some(true),
                aliases,
                member_of,
                affiliated_to,
            }
        };
        Ok(Self(users.into_iter().enumerate().map(candidate).collect()))
    }
}

impl Candidate {
    pub(super) fn subject(&self) -> Subject<'_> {
        let Self { user, position, fresh, aliases, member_of, affiliated_to, .. } = self;
        Subject { user, position: position.as_ref(), fresh: *fresh, aliases, member_of, affiliated_to }
    }
}

/// The selector's candidates and the participants, sorted and each once, and whether those are all.
pub(super) async fn find(
    tx: &mut Tx,
    service: Service,
    selector: &Selector,
    participants: &[ClientKey],
    fresh: Duration,
) -> Result<(Vec<Candidate>, bool)> {
    let labels = selector.labels();
    let start = |query: &'static str| -> Statement {
        let (aliases, limit) = (!labels.aliases.is_empty(), MAX_CANDIDATES as i64);
        sql!(query, service, fresh.as_secs_f64(), aliases, labels.members_of, labels.affiliated_to, limit)
    };
    let Sources { boxes, cells, aliases, members_of, affiliated_to, users } = selector.sources();
    let mut found: Vec<Candidate> = Vec::new();
    if !boxes.is_empty() {
        let edges: [fn(&Bounds) -> f64; 4] = [|b| b.south, |b| b.north, |b| b.west, |b| b.east];
        let edges = edges.map(|edge| Vec::from_iter(boxes.iter().map(edge)));
        Candidates(found) = tx.one(edges.iter().fold(start(IN_BOXES), Statement::bind)).await?;
        found.sort_by_cached_key(|candidate| candidate.client);
    }
    let mut complete = found.len() < MAX_CANDIDATES;
    let mut elsewhere = participants.to_vec();
    elsewhere.retain(|client| found.binary_search_by_key(client, |candidate| candidate.client).is_err());
    if elsewhere.len() + cells.len() + aliases.len() + members_of.len() + affiliated_to.len() + users.len()
        > 0
    {
        let (starts, patterns): (Vec<_>, Vec<_>) = aliases.iter().map(like).unzip();
        let cells = Vec::from_iter(cells.iter().map(|cell| cell.to_wire()));
        let listed = start(LISTED).bind(elsewhere).bind(cells).bind(starts).bind(patterns);
        let Candidates(mut listed) = tx.one(listed.bind(users).bind(members_of).bind(affiliated_to)).await?;
        complete &= listed.len() < MAX_CANDIDATES;
        found.append(&mut listed);
        found.sort_by_cached_key(|candidate| candidate.client);
    }
    found.dedup_by_key(|candidate| candidate.client);
    Ok((found, complete))
}

/// The pattern's fixed start, which the index can find, and the whole for SQL's LIKE.
fn like(pattern: &AliasPattern) -> (&str, String) {
    let text = pattern.as_str();
    let escaped = text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
    (text.split('*').next().unwrap_or_default(), escaped.replace('*', "%"))
}
