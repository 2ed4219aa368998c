use std::time::Duration;

use crate::Result;

/// Runs database work for ever: again at once while it returns `true`, otherwise after `pause`.
/// A failure is logged when it starts, not on every round.
pub async fn repeat<F: Future<Output = Result<bool>>>(
    name: &'static str,
    pause: Duration,
    mut work: impl FnMut() -> F,
) {
    let mut failing = false;
    loop {
        let result = work().await;
        if let Err(error) = &result
            && !failing
        {
            tracing::warn!(%error, work = name, "background work failed; it is retried until it succeeds");
        }
        failing = result.is_err();
        if !result.unwrap_or(false) {
            tokio::time::sleep(pause).await;
        }
    }
}
