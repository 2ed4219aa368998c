//! Deleting what is no longer needed, in small batches.

use std::time::Duration;

use mcalert_store::{Db, Lane, Result, sql};

const BATCH: i64 = 1000;

pub(super) async fn run(db: Db) {
    mcalert_store::repeat("retention", Duration::from_secs(10), || forget_requests(&db)).await;
}

async fn forget_requests(db: &Db) -> Result<bool> {
    let mut tx = db.begin(Lane::Background).await?;
    let query = "
        DELETE FROM requests WHERE key = ANY(ARRAY(
            SELECT key FROM requests WHERE at < now() - interval '10 minutes' LIMIT $1 FOR UPDATE SKIP LOCKED))
        RETURNING true";
    let deleted = tx.column::<bool>(sql!(query, BATCH)).await?.len();
    tx.commit().await?;
    Ok(deleted as i64 == BATCH)
}
