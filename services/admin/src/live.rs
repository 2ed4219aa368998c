//! What the server knows of clients right now, and what it has refused them.

use axum::{Json, extract::State};
use chrono::{DateTime, Utc};
use mcalert_areas::AreaKind;
use mcalert_model::{AliasId, GroupId, PublicId, Service, UserId};
use mcalert_store::sql;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    Api, input,
    page::{Listing, Page, Paged, Paging},
};

/// Declares the filters of a list about clients: these two, and its own.
macro_rules! filter {
    ($name:ident { $($fields:tt)* }) => {
        #[derive(Deserialize, IntoParams)]
        #[into_params(parameter_in = Query)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct $name {
            service: Option<Service>,
            user: Option<UserId>,
            $($fields)*
        }
    };
}

/// The query of such a list, whose first two parameters are those filters.
macro_rules! of_clients {
    ($source:literal, $rest:literal) => {
        concat!($source, " WHERE ($1 IS NULL OR service = $1) AND ($2 IS NULL OR user_id = $2) AND ", $rest)
    };
}

/// One client of a user, in one service.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct ClientRef {
    #[serde(skip)]
    client: i64,
    service: Service,
    #[sqlx(rename = "user_id")]
    user: UserId,
    client_id: Option<String>,
}

/// An authorised client.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct Binding {
    #[serde(flatten)]
    #[sqlx(flatten)]
    of: ClientRef,
    /// The public identity that notices go to.
    identity: String,
    authorised_at: DateTime<Utc>,
    /// Null if it lasts as long as the registration.
    expires_at: Option<DateTime<Utc>>,
}

filter!(BindingFilter {
    /// Any public identity of the client.
    #[param(value_type = Option<String>)]
    identity: Option<PublicId>,
});

/// List authorised clients
#[utoipa::path(get, path = "/v1/bindings", tag = "clients", params(BindingFilter, Paging),
    responses((status = 200, body = Page<Binding>)))]
pub(crate) async fn list_bindings(
    State(api): State<Api>,
    Listing(f, paging): Listing<BindingFilter>,
) -> Paged<Binding> {
    let query = of_clients!(
        "SELECT *, (SELECT identity FROM clients WHERE id = client) FROM bindings",
        "($3 IS NULL OR client IN (SELECT client FROM binding_identities WHERE identity = $3))
         AND (expires_at IS NULL OR expires_at > now()) AND client > $4 ORDER BY client LIMIT $5"
    );
    let query = sql!(query, f.service, f.user, f.identity, paging.after()?.unwrap_or(0_i64), paging.rows());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, |row: &Binding| row.of.client)))
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct Affiliation {
    #[serde(flatten)]
    #[sqlx(flatten)]
    of: ClientRef,
    #[sqlx(rename = "group_id")]
    group: GroupId,
    /// `affiliated`, or `affiliating` until a controlling function elsewhere agrees.
    status: String,
    /// Null for a client of another participating function.
    since: Option<DateTime<Utc>>,
}

filter!(AffiliationFilter { group: Option<GroupId>, });

/// List the affiliations of this server's clients, and those to its groups
#[utoipa::path(get, path = "/v1/affiliations", tag = "clients", params(AffiliationFilter, Paging),
    responses((status = 200, body = Page<Affiliation>)))]
pub(crate) async fn list_affiliations(
    State(api): State<Api>,
    Listing(f, paging): Listing<AffiliationFilter>,
) -> Paged<Affiliation> {
    let query = of_clients!(
        "SELECT * FROM (
             SELECT client, a.service, a.user_id, client_id, group_id, status, since
             FROM affiliations a JOIN bindings USING (client)
             UNION ALL
             SELECT client, service, user_id, client_id, group_id, 'affiliated', NULL FROM group_clients g
             WHERE NOT EXISTS (SELECT FROM affiliations WHERE client = g.client AND group_id = g.group_id)
         ) known",
        "($3 IS NULL OR group_id = $3) AND (client, group_id, client_id) > ($4, $5, $6)
         ORDER BY client, group_id, client_id LIMIT $7"
    );
    let (client, group, id): (i64, String, String) = paging.after()?.unwrap_or_default();
    let query = sql!(query, f.service, f.user, f.group, client, group, id, paging.rows());
    let key = |row: &Affiliation| (row.of.client, row.group.clone(), row.of.client_id.clone());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, key)))
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct ActiveAlias {
    #[serde(flatten)]
    #[sqlx(flatten)]
    of: ClientRef,
    #[sqlx(rename = "alias_id")]
    alias: AliasId,
    since: DateTime<Utc>,
}

filter!(AliasFilter { alias: Option<AliasId>, });

/// List who holds which functional alias
#[utoipa::path(get, path = "/v1/active-aliases", tag = "clients", params(AliasFilter, Paging),
    responses((status = 200, body = Page<ActiveAlias>)))]
pub(crate) async fn list_active_aliases(
    State(api): State<Api>,
    Listing(f, paging): Listing<AliasFilter>,
) -> Paged<ActiveAlias> {
    let query = of_clients!(
        "SELECT *, (SELECT client_id FROM clients WHERE id = client) FROM active_aliases",
        "($3 IS NULL OR alias_id = $3) AND (client, alias_id) > ($4, $5) ORDER BY client, alias_id LIMIT $6"
    );
    let (client, alias): (i64, String) = paging.after()?.unwrap_or_default();
    let query = sql!(query, f.service, f.user, f.alias, client, alias, paging.rows());
    let key = |row: &ActiveAlias| (row.of.client, row.alias.clone());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, key)))
}

/// A client's last report. In a tunnel it may have a cell and no coordinate.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct ClientPosition {
    #[serde(flatten)]
    #[sqlx(flatten)]
    of: ClientRef,
    lat: Option<f64>,
    lon: Option<f64>,
    altitude_m: Option<f64>,
    accuracy_m: Option<f64>,
    speed_kmh: Option<f64>,
    heading_deg: Option<f64>,
    serving_cell: Option<String>,
    measured_at: DateTime<Utc>,
}

filter!(PositionFilter {
    /// Only members of this group.
    group: Option<GroupId>,
    /// `west,south,east,north` in degrees.
    #[param(example = "2.2,48.8,2.4,48.9")]
    bbox: Option<String>,
    /// Measured at or after this time.
    since: Option<DateTime<Utc>>,
});

/// List the last position of each client
#[utoipa::path(get, path = "/v1/positions", tag = "clients", params(PositionFilter, Paging),
    responses((status = 200, body = Page<ClientPosition>)))]
pub(crate) async fn list_positions(
    State(api): State<Api>,
    Listing(f, paging): Listing<PositionFilter>,
) -> Paged<ClientPosition> {
    let query = of_clients!(
        "SELECT * FROM client_positions p",
        "($3 IS NULL OR EXISTS (SELECT FROM members WHERE service = p.service AND group_id = $3 AND user_id = p.user_id))
         AND ($4 IS NULL OR point(lon, lat) <@ $4::box OR point(lon, lat) <@ $5::box)
         AND ($6 IS NULL OR measured_at >= $6) AND client > $7 ORDER BY client LIMIT $8"
    );
    let ([first, second], after) = (input::boxes(f.bbox.as_deref())?, paging.after()?.unwrap_or(0_i64));
    let query = sql!(query, f.service, f.user, f.group, first, second, f.since, after, paging.rows());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, |row: &ClientPosition| row.of.client)))
}

/// Whether a client is in any area of one kind and group.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct AreaState {
    #[serde(flatten)]
    #[sqlx(flatten)]
    of: ClientRef,
    #[schema(value_type = AreaKind)]
    kind: String,
    /// Null for the areas that apply to everybody.
    #[sqlx(rename = "group_id")]
    group: Option<String>,
    inside: bool,
    /// Whether the client has answered the notice of this state with 200.
    acknowledged: bool,
    since: Option<DateTime<Utc>>,
}

filter!(AreaStateFilter { kind: Option<AreaKind>, group: Option<GroupId>, inside: Option<bool>, });

/// List which clients are in areas
#[utoipa::path(get, path = "/v1/area-states", tag = "clients", params(AreaStateFilter, Paging),
    responses((status = 200, body = Page<AreaState>)))]
pub(crate) async fn list_area_states(
    State(api): State<Api>,
    Listing(f, paging): Listing<AreaStateFilter>,
) -> Paged<AreaState> {
    let query = of_clients!(
        "SELECT * FROM client_area_states",
        "($3 IS NULL OR kind = $3) AND ($4 IS NULL OR group_id = $4) AND ($5 IS NULL OR inside = $5)
         AND client >= $6 AND (client, kind, coalesce(group_id, '')) > ($6, $7, $8)
         ORDER BY client, kind, coalesce(group_id, '') LIMIT $9"
    );
    let (client, kind, group): (i64, String, String) = paging.after()?.unwrap_or_default();
    let wanted = f.kind.map(AreaKind::name);
    let query = sql!(query, f.service, f.user, wanted, f.group, f.inside, client, kind, group, paging.rows());
    let key = |row: &AreaState| (row.of.client, row.kind.clone(), row.group.clone().unwrap_or_default());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, key)))
}

/// A SIP request that was refused.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub(crate) struct Refusal {
    id: i64,
    at: DateTime<Utc>,
    method: String,
    service: Option<Service>,
    /// The sender's public identity.
    identity: Option<String>,
    call_id: Option<String>,
    status: i16,
    /// The text of the Warning header that the sender got.
    warning: Option<String>,
    reason: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct RefusalFilter {
    service: Option<Service>,
    method: Option<String>,
    status: Option<u16>,
    call_id: Option<String>,
    /// Text that the identity or the reason contains, in any letter case.
    search: Option<String>,
    since: Option<DateTime<Utc>>,
}

/// List refused SIP requests with their reasons, newest first
#[utoipa::path(get, path = "/v1/refusals", tag = "clients", params(RefusalFilter, Paging),
    responses((status = 200, body = Page<Refusal>)))]
pub(crate) async fn list_refusals(
    State(api): State<Api>,
    Listing(f, paging): Listing<RefusalFilter>,
) -> Paged<Refusal> {
    let query = "
        SELECT * FROM refusals
        WHERE ($1 IS NULL OR service = $1) AND ($2 IS NULL OR method = upper($2)) AND ($3 IS NULL OR status = $3)
          AND ($4 IS NULL OR call_id = $4) AND ($5 IS NULL OR strpos(lower(concat(identity, ' ', reason)), lower($5)) > 0)
          AND ($6 IS NULL OR at >= $6) AND id < $7
        ORDER BY id DESC LIMIT $8";
    let (status, before) = (f.status.map(i32::from), paging.after()?.unwrap_or(i64::MAX));
    let query = sql!(query, f.service, f.method, status, f.call_id, f.search, f.since, before, paging.rows());
    Ok(Json(paging.page(api.begin().await?.all(query).await?, |row: &Refusal| row.id)))
}
