//! The directory as a whole: loading, importing files and exporting.

use axum::{
    Extension, Json,
    body::Bytes,
    extract::{Query, State},
};
use mcalert_areas::AreaKind;
use mcalert_directory::{Directory, import};
use mcalert_model::GroupId;
use mcalert_store::{Lane, directory};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::{IntoParams, ToSchema};

use crate::{
    Api, Problem, input,
    page::NoFilter,
    provision::{self, Imported, MAX_AUDITED},
    tokens::Caller,
};

/// How many entries of each list were created or replaced.
#[derive(Serialize, ToSchema)]
pub(crate) struct Saved {
    users: usize,
    groups: usize,
    aliases: usize,
    areas: usize,
    presets: usize,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct ImportOptions {
    /// Only show the difference.
    dry_run: Option<bool>,
    /// The file's name, for messages and for GeoJSON features that have none.
    name: Option<String>,
    /// The code page of a file that is not Unicode and declares none, such as `windows-1250`.
    encoding: Option<String>,
    /// Metres per unit of an ellipsoid arc's radius in a group document. Default 5.
    arc_radius_unit_m: Option<f64>,
    /// The kind of GeoJSON features that name none.
    area_kind: Option<AreaKind>,
    /// The group of GeoJSON features that name none.
    area_group: Option<GroupId>,
}

/// Create or replace entries, all or nothing
#[utoipa::path(post, path = "/v1/directory", tag = "directory", request_body = Directory,
    responses((status = 200, body = Saved)))]
pub(crate) async fn save_directory(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    // Or `?dry_run=true`, which belongs to the import, would be ignored here.
    _: Query<NoFilter>,
    body: Bytes,
) -> Result<Json<Saved>, Problem> {
    let entries = Directory::from_json(&body).map_err(Problem::invalid)?;
    drop(body);
    let Directory { users, groups, aliases, areas, presets } = &entries;
    let saved = Saved {
        users: users.len(),
        groups: groups.len(),
        aliases: aliases.len(),
        areas: areas.len(),
        presets: presets.len(),
    };
    macro_rules! ids {
        ($($list:ident),+) => {
            json!({$(stringify!($list): Vec::from_iter($list.iter().take(MAX_AUDITED).map(|entry| &entry.id))),+})
        };
    }
    let detail = json!({"counts": saved, "ids": ids!(users, groups, aliases, areas, presets)});
    let mut tx = api.context().db.begin(Lane::Bulk).await?;
    tx.lock(directory::LOCK).await?;
    provision::record(&mut tx, &caller.name, "directory.save", None, detail).await?;
    directory::save(&mut tx, &entries, drop).await?;
    tx.commit().await?;
    Ok(Json(saved))
}

/// Export the whole directory
#[utoipa::path(get, path = "/v1/directory", tag = "directory", responses((status = 200, body = Directory)))]
pub(crate) async fn export_directory(State(api): State<Api>) -> Result<Json<Directory>, Problem> {
    Ok(Json(provision::export(&api.context().db).await?))
}

/// Import a file, all or nothing
///
/// The body is directory JSON, CSV, GeoJSON, a TS 24.481 group document or a TS 24.484 user profile. Its
/// content decides which, not its Content-Type. It changes only what it speaks of.
#[utoipa::path(post, path = "/v1/import", tag = "directory", params(ImportOptions),
    request_body(content = String, content_type = "text/plain", example = "id,rights\nsip:alice@example.org,raise_alert\n"),
    responses((status = 200, body = Imported)))]
pub(crate) async fn import_file(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(options): Query<ImportOptions>,
    body: Bytes,
) -> Result<Json<Imported>, Problem> {
    let ImportOptions { dry_run, name, encoding, arc_radius_unit_m, area_kind, area_group } = options;
    let name = input::text("name", name, 512)?;
    let options = import::Options { encoding, arc_radius_unit_m, area_kind, area_group };
    let document =
        import::read(name.as_deref().unwrap_or("upload"), &body, &options).map_err(Problem::invalid)?;
    drop(body);
    let db = &api.context().db;
    provision::import(db, &caller.name, vec![document], dry_run.unwrap_or(false), drop).await.map(Json)
}
