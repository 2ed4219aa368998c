//! Three replicas under a seeded stream of requests and faults. `docs/reliability.md` describes the test.
//!
//! The `stream` acts as the clients and writes down what they see, the `nemesis` breaks things, and the `checker`
//! judges. A run is a series of rounds, and after each all is mended and every client must be in the true state.
//! The seed fixes the requests and the order of faults, but not how they interleave.

mod checker;
mod nemesis;
mod stream;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use mcalert_tests::patience;

use self::{checker::Checker, nemesis::Rig, stream::Stream};

/// `MCALERT_TEST_SEED`, `_ALERTS` and `_FAULTS` make another or a longer run. The short one has each fault once.
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(format!("MCALERT_TEST_{name}"))
        .map_or(default, |text| text.parse().expect("it is a number"))
}

#[tokio::test]
async fn the_promises_hold() {
    let seed = setting("SEED", 1);
    let (alerts, faults) = (setting("ALERTS", 100), setting("FAULTS", nemesis::KINDS.len() as u64));
    // Clients get little done while faults never pause, so a long run limits them.
    let faults_a_round = setting("FAULTS_A_ROUND", u64::MAX);
    let started = Instant::now();
    let mut rig = Rig::start(seed, stream::directory()).await;
    let mut stream = Stream::start(&rig.world, rig.hops(), seed).await;
    let mut checker = Checker::default();

    while checker.tally.alerts < alerts || rig.faults.values().sum::<u64>() < faults {
        let done = AtomicBool::new(false);
        let round = async {
            stream.round().await;
            done.store(true, Ordering::Relaxed);
        };
        tokio::join!(round, rig.wreak(&done, faults_a_round));
        rig.settle().await;

        // A replica that has just woken may not have stored its corrections yet.
        let deadline = Instant::now() + patience() / 3;
        loop {
            stream.seen().into_iter().for_each(|event| checker.see(event));
            if checker.untrue_states().is_empty() || Instant::now() > deadline {
                break;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        checker.quiet();
        println!("{:.0?}: {} alerts, faults {:?}", started.elapsed(), checker.tally.alerts, rig.faults);
        checker.assert_clean(seed);
    }

    rig.settle().await;
    let records = stream.records(rig.world.api()).await;
    stream.seen().into_iter().for_each(|event| checker.see(event));
    checker.compare(&records);
    let [lost, doubled] = rig.harmed();
    println!("seed {seed}, {:.0?}: {:#?}", started.elapsed(), checker.tally);
    println!("{:?}; datagrams: {lost} lost, {doubled} doubled", stream.counts());
    checker.assert_clean(seed);
    assert!(lost > 0 && doubled > 0 && checker.tally.adhoc_alerts > 0);
}
