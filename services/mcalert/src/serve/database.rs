//! Reaching the database at the start.

use std::time::{Duration, Instant};

use anyhow::Context;
use mcalert_cluster::Cluster;
use mcalert_settings::Settings;
use mcalert_store::Db;

/// Containers start together, so Postgres may be a moment behind.
const PATIENCE: Duration = Duration::from_secs(30);

/// A migrated database, and the private cluster that holds it if no URL is set.
pub(super) async fn open(settings: &Settings) -> anyhow::Result<(Db, Option<Cluster>)> {
    let (url, cluster) = match &settings.database.url {
        Some(url) => (url.expose().to_owned(), None),
        None => {
            let cluster = Cluster::start(&settings.database.data_dir).await?;
            (cluster.url(), Some(cluster))
        }
    };
    let db = Db::new(&url, settings).context("database.url")?;
    let started = Instant::now();
    loop {
        match db.migrate().await {
            Ok(()) => return Ok((db, cluster)),
            Err(error) if error.is_unavailable() && started.elapsed() < PATIENCE => {
                tracing::warn!(%error, "waiting for the database");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Err(error) => return Err(error).context("cannot open the database"),
        }
    }
}
