use axum::{
    Json,
    body::Bytes,
    extract::{Path, State},
    http::StatusCode,
};
use mcalert_directory::Directory;
use mcalert_store::{Lane, directory};
use serde_json::{Value, json};

use crate::{Api, problem::Problem};

pub(crate) async fn save(State(api): State<Api>, body: Bytes) -> Result<Json<Value>, Problem> {
    let read = tokio::task::spawn_blocking(move || Directory::from_json(&body)).await;
    let entries = read
        .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
        .map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
    let mut tx = api.context.db.begin(Lane::Bulk).await?;
    directory::save(&mut tx, &entries).await?;
    tx.commit().await?;
    let Directory { users, groups, aliases, areas, presets } = entries;
    Ok(Json(
        json!({"users": users.len(), "groups": groups.len(), "aliases": aliases.len(), "areas": areas.len(), "presets": presets.len()}),
    ))
}

pub(crate) async fn remove_area(
    State(api): State<Api>,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    let mut tx = api.context.db.begin(Lane::Admin).await?;
    let existed = directory::remove_area(&mut tx, &id).await?;
    tx.commit().await?;
    if existed {
        Ok(StatusCode::NO_CONTENT)
    } else {
        Err(Problem::new(StatusCode::NOT_FOUND, "no such area"))
    }
}
