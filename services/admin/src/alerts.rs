//! Reading alerts: the list, and one alert with its timeline and track.

use axum::{
    Json,
    extract::{Path, State},
};
use chrono::{DateTime, Utc};
use mcalert_delivery::{Kind, record};
use mcalert_model::{Coordinate, GroupId, Position, Service, UserId};
use mcalert_store::{Tx, sql};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::{
    Api, Problem,
    deliveries::DeliverySummary,
    events::Event,
    page::{Listing, Page, Paged, Paging},
};

/// Of the timeline and of the track. The report has them whole.
const MAX_DETAILS: i64 = 1000;

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT *, position->'coordinate' AS location,
                    CASE WHEN cancelled_at IS NULL THEN 'active' ELSE 'cancelled' END AS state
             FROM alerts ",
            $rest
        )
    };
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub(crate) enum AlertState {
    Active,
    Cancelled,
}

/// What an operator judged an alert to be.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub(crate) enum Verdict {
    Real,
    False,
    Test,
}

impl Verdict {
    pub(crate) fn name(self) -> &'static str {
        ["real", "false", "test"][self as usize]
    }
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct Alert {
    pub(crate) id: Uuid,
    pub(crate) service: Service,
    #[sqlx(rename = "group_id")]
    pub(crate) group: GroupId,
    #[sqlx(rename = "user_id")]
    pub(crate) user: UserId,
    /// Of an ad hoc alert, whose `group` the server assigned. Null for a group alert.
    #[schema(required)]
    pub(crate) criteria: Option<String>,
    state: AlertState,
    raised_at: DateTime<Utc>,
    organization: Option<String>,
    /// The functional alias under which it was raised.
    alias: Option<String>,
    /// The latest that is known.
    #[sqlx(json(nullable))]
    location: Option<Coordinate>,
    /// All that is known of `location`, its time included.
    #[sqlx(json(nullable))]
    position: Option<Position>,
    /// Nobody vouches for the sender's identity.
    unverified: bool,
    /// The gateway that heard it off the network.
    relayed_by: Option<String>,
    cancelled_at: Option<DateTime<Utc>>,
    /// A user's ID or a token's name.
    cancelled_by: Option<String>,
    cancel_reason: Option<String>,
    verdict: Option<Verdict>,
    /// Of the raise.
    #[sqlx(skip)]
    delivery: DeliverySummary,
    /// Null while it is active.
    #[sqlx(skip)]
    cancel_delivery: Option<DeliverySummary>,
}

/// A position of the user while the alert was active.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct TrackPoint {
    pub(crate) measured_at: DateTime<Utc>,
    /// Null, like `lon`, when only the cell was known.
    lat: Option<f64>,
    lon: Option<f64>,
    accuracy_m: Option<f64>,
    speed_kmh: Option<f64>,
    heading_deg: Option<f64>,
    serving_cell: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct AlertDetail {
    #[serde(flatten)]
    pub(crate) alert: Alert,
    /// Oldest first.
    pub(crate) timeline: Vec<Event>,
    /// Oldest first.
    pub(crate) track: Vec<TrackPoint>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct Filter {
    state: Option<AlertState>,
    service: Option<Service>,
    group: Option<GroupId>,
    user: Option<UserId>,
    verdict: Option<Verdict>,
    /// Raised at or after this time.
    since: Option<DateTime<Utc>>,
    /// Raised before this time.
    until: Option<DateTime<Utc>>,
}

impl Alert {
    pub(crate) async fn read(tx: &mut Tx, id: Uuid) -> Result<Self, Problem> {
        let mut found = tx.all(sql!(select!("WHERE id = $1"), id)).await?;
        summarise(tx, &mut found).await?;
        found.pop().ok_or_else(|| Problem::missing("alert", id))
    }
}

async fn summarise(tx: &mut Tx, alerts: &mut [Alert]) -> mcalert_store::Result<()> {
    // The records of a whole page may be too large to hold at once.
    for alerts in alerts.chunks_mut(100) {
        let ids = Vec::from_iter(alerts.iter().map(|alert| alert.id));
        let raises = record::read_each(tx, &ids, Kind::Raise, DeliverySummary::of).await?;
        let cancels = record::read_each(tx, &ids, Kind::Cancel, DeliverySummary::of).await?;
        for alert in alerts {
            alert.delivery = raises.get(&alert.id).copied().unwrap_or_default();
            alert.cancel_delivery =
                alert.cancelled_at.map(|_| cancels.get(&alert.id).copied().unwrap_or_default());
        }
    }
    Ok(())
}

impl AlertDetail {
    /// With a limit, the latest events and points.
    pub(crate) async fn read(tx: &mut Tx, id: Uuid, limit: Option<i64>) -> Result<Self, Problem> {
        let alert = Alert::read(tx, id).await?;
        let query = "SELECT * FROM events WHERE alert = $1 ORDER BY id DESC LIMIT $2";
        let mut timeline = tx.all(sql!(query, id, limit)).await?;
        let query = "SELECT * FROM tracks WHERE alert = $1 ORDER BY measured_at DESC, id DESC LIMIT $2";
        let mut track = tx.all(sql!(query, id, limit)).await?;
        timeline.reverse();
        track.reverse();
        Ok(Self { alert, timeline, track })
    }
}

/// List alerts, newest first
#[utoipa::path(get, path = "/v1/alerts", tag = "alerts", params(Filter, Paging),
    responses((status = 200, body = Page<Alert>)))]
pub(crate) async fn list_alerts(State(api): State<Api>, Listing(f, paging): Listing<Filter>) -> Paged<Alert> {
    let paging = if f.state == Some(AlertState::Active) { paging } else { paging.heavy() };
    let query = select!(
        "WHERE CASE $1 WHEN 'active' THEN cancelled_at IS NULL WHEN 'cancelled' THEN cancelled_at IS NOT NULL ELSE true END
           AND ($2 IS NULL OR service = $2) AND ($3 IS NULL OR group_id = $3) AND ($4 IS NULL OR user_id = $4)
           AND ($5 IS NULL OR verdict = $5) AND ($6 IS NULL OR raised_at >= $6) AND ($7 IS NULL OR raised_at < $7)
           AND ($8 IS NULL OR (raised_at, id) < ($8, $9))
         ORDER BY raised_at DESC, id DESC LIMIT $10"
    );
    let (time, id) = paging.after::<(DateTime<Utc>, Uuid)>()?.unzip();
    let query = sql!(
        query,
        f.state,
        f.service,
        f.group,
        f.user,
        f.verdict,
        f.since,
        f.until,
        time,
        id,
        paging.rows()
    );
    let mut tx = api.begin().await?;
    let mut page = paging.page(tx.all(query).await?, |alert: &Alert| (alert.raised_at, alert.id));
    summarise(&mut tx, &mut page.items).await?;
    Ok(Json(page))
}

/// Read an alert, with the latest 1,000 events of its timeline and points of its track
#[utoipa::path(get, path = "/v1/alerts/{id}", tag = "alerts", params(("id" = Uuid, Path)),
    responses((status = 200, body = AlertDetail)))]
pub(crate) async fn read_alert(
    State(api): State<Api>,
    Path(id): Path<String>,
) -> Result<Json<AlertDetail>, Problem> {
    Ok(Json(AlertDetail::read(&mut api.begin().await?, alert_id(&id)?, Some(MAX_DETAILS)).await?))
}

/// To callers an ID is opaque, so one of another form is merely unknown.
pub(crate) fn alert_id(text: &str) -> Result<Uuid, Problem> {
    text.parse().map_err(|_| Problem::missing("alert", text))
}
