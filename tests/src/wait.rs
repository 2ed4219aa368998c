//! Waiting. Deadlines only end a test that has already failed, so they are long.

use std::{fmt::Debug, sync::LazyLock, time::Duration};

use tokio::time::{Instant, sleep};

/// How long anything may take: a minute, or `MCALERT_TEST_PATIENCE` seconds.
pub fn patience() -> Duration {
    static SECONDS: LazyLock<Option<u64>> =
        LazyLock::new(|| std::env::var("MCALERT_TEST_PATIENCE").ok()?.parse().ok());
    Duration::from_secs(SECONDS.unwrap_or(60))
}

/// Polls until `read` gives a value that `wanted` accepts, and returns it. A failure shows the last one.
pub async fn until<T: Debug>(what: &str, mut read: impl AsyncFnMut() -> T, wanted: impl Fn(&T) -> bool) -> T {
    let (deadline, mut pause) = (Instant::now() + patience(), Duration::from_millis(5));
    loop {
        let value = read().await;
        if wanted(&value) {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}; last saw {value:#?}");
        sleep(pause).await;
        pause = (pause * 3 / 2).min(Duration::from_millis(200));
    }
}

/// Polls until `read` gives something.
pub async fn eventually<T: Debug>(what: &str, read: impl AsyncFnMut() -> Option<T>) -> T {
    until(what, read, Option::is_some).await.expect("only a value ends the wait")
}

/// Polls until `read` gives `expected`.
pub async fn becomes<T: Debug + PartialEq>(read: impl AsyncFnMut() -> T, expected: T) {
    until(&format!("{expected:?}"), read, |value| *value == expected).await;
}
