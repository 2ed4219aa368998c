use std::time::Instant;

use axum::{
    Json,
    extract::{Path, Query, State},
    http::StatusCode,
};
use mcalert_model::{GroupId, Service};
use mcalert_store::{Lane, sql};
use serde::{Deserialize, Serialize};

use crate::{Api, problem::Problem};

#[derive(Deserialize, Serialize)]
pub(crate) struct Emergency {
    service: Service,
    #[serde(default)]
    active: bool,
}

pub(crate) async fn emergency(
    State(api): State<Api>,
    Path(group): Path<GroupId>,
    Query(Emergency { service, .. }): Query<Emergency>,
) -> Result<Json<Emergency>, Problem> {
    let query = "SELECT EXISTS (SELECT FROM group_emergencies WHERE service = $1 AND group_id = $2)";
    let (active,) = api.context.db.begin(Lane::Admin).await?.one(sql!(query, service, group)).await?;
    Ok(Json(Emergency { service, active }))
}

pub(crate) async fn set_emergency(
    State(api): State<Api>,
    Path(group): Path<GroupId>,
    Json(state): Json<Emergency>,
) -> Result<Json<Emergency>, Problem> {
    let mut work = api.context.delivery.begin(Lane::Alert, Instant::now()).await?;
    if !api.controlling()?.set_emergency(&mut work, state.service, &group, state.active, "admin").await? {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no such group"));
    }
    work.commit().await?;
    Ok(Json(state))
}
