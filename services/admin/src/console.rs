//! Serves the console's files, which hold no data and so need no token.

use std::path::{Path as FilePath, PathBuf};

use axum::{
    Json, Router,
    body::Bytes,
    extract::{Path, State},
    http::header,
    response::{IntoResponse, Response},
    routing::get,
};
use mcalert_settings::Console;
use serde_json::{Value, json};
use url::Url;

use crate::{Api, Problem};

static EMBEDDED: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/console.rs"));

const MEDIA_TYPES: [(&str, &str); 4] = [
    (".html", "text/html; charset=utf-8"),
    (".js", "text/javascript; charset=utf-8"),
    (".css", "text/css; charset=utf-8"),
    (".svg", "image/svg+xml"),
];

pub(crate) fn router() -> Router<Api> {
    Router::new()
        .route("/", get(async |api| file(api, Path("index.html".into())).await))
        .route("/console/{*name}", get(file))
        // Behind the token, because a tile URL may hold a key.
        .route("/v1/console", get(tiles))
}

async fn tiles(State(api): State<Api>) -> Json<Value> {
    let Console { tile_url, tile_attribution, tile_max_zoom, .. } = &api.context().settings.console;
    Json(json!({"tile_url": tile_url, "tile_attribution": tile_attribution, "tile_max_zoom": tile_max_zoom}))
}

async fn file(State(api): State<Api>, Path(name): Path<String>) -> Result<Response, Problem> {
    let settings = &api.context().settings.console;
    let content = content(settings, &name).await.ok_or_else(|| Problem::missing("console file", &name))?;
    let media_type = MEDIA_TYPES.iter().find(|(ending, _)| name.ends_with(ending));
    let headers = [
        (header::CONTENT_TYPE, media_type.map_or("text/plain; charset=utf-8", |known| known.1)),
        (header::CONTENT_SECURITY_POLICY, &policy(settings)),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Public tile servers refuse requests without a referrer.
        (header::REFERRER_POLICY, "strict-origin"),
        // After an upgrade, no old module may meet a new one.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, content).into_response())
}

/// Only fixed names are ever looked for on disk.
async fn content(settings: &Console, name: &str) -> Option<Bytes> {
    let embedded = EMBEDDED.iter().find(|file| file.0 == name).map(|file| Bytes::from_static(file.1));
    let on_disk: &[&str] = match name {
        "leaflet/leaflet.js" => &["leaflet.min.js", "leaflet.js"],
        "leaflet/leaflet.css" => &["leaflet.css"],
        _ => return embedded,
    };
    let directory = match settings.leaflet_dir.as_deref() {
        Some(directory) => directory,
        None if embedded.is_some() => return embedded,
        None => FilePath::new(env!("LEAFLET_DIR")),
    };
    let paths: Vec<PathBuf> = on_disk.iter().map(|name| directory.join(name)).collect();
    let read = tokio::task::spawn_blocking(move || paths.iter().find_map(|path| std::fs::read(path).ok()));
    read.await.ok()?.map(Bytes::from)
}

/// Leaflet blanks a tile with a `data:` image. Trusted types keep every string from being parsed as markup.
fn policy(settings: &Console) -> String {
    let tiles = settings.tile_url.as_deref().and_then(|url| Url::parse(url).ok());
    let tiles = tiles.map(|url| format!(" {}", url.origin().ascii_serialization())).unwrap_or_default();
    format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:{tiles}; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
         trusted-types default"
    )
}
