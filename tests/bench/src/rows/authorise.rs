//! Every client asks for service authorisation at the same moment, as after an outage of the core.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use mcalert_model::Service;

use super::alerts::{CREW, crews};
use crate::{
    cast::{self, Prepared},
    figures::{Summary, Times},
    responder::{Responder, Transport},
    system::{Bench, System},
};

const LONGEST: Duration = Duration::from_secs(1200);

/// A refused client waits for Retry-After, and then for a random time that doubles up to 16 s.
fn back_off(refusals: u32) -> Duration {
    Duration::from_secs_f64(1.0 + rand::random_range(0.0..f64::from(1 << refusals.min(4))))
}

pub(crate) fn all_at_once(bench: &Bench, _: &mut Summary) -> Result<()> {
    let (core, clients) = (Responder::start(Transport::Tcp)?, bench.args.clients() / CREW * CREW);
    let seed = format!("CALL pg_temp.add_users({clients}, {CREW}); {}", crews(clients));
    let system = System::start(bench, &core, &seed)?;
    let requests = Vec::from_iter((0..clients).map(cast::device).map(|device| {
        let token = bench.issuer.token(&device.user, &[Service::Mcptt]);
        Prepared::new(&device.authorisation(&token), &device.identity)
    }));
    let mut refusals = BTreeMap::<u16, usize>::new();
    let (times, usage) = system.measure(|| {
        let (start, mut times, mut unanswered) = (Instant::now(), Vec::new(), Vec::new());
        let mut due = BinaryHeap::from_iter((0..clients).map(|client| (Reverse(start), client, 0)));
        while times.len() < clients {
            ensure!(start.elapsed() < LONGEST, "only {} clients were authorised", times.len());
            let now = Instant::now();
            while let Some(&(_, client, tries)) = due.peek().filter(|(at, ..)| at.0 <= now) {
                due.pop();
                unanswered.push((
                    system.line.send(|label, out| requests[client].write(label, out))?.0,
                    client,
                    tries,
                ));
            }
            thread::sleep(Duration::from_millis(20));
            unanswered.retain(|&(number, client, tries)| {
                let Some(answer) = system.line.answer(number) else { return true };
                if answer.status == 200 {
                    times.push(answer.at - start);
                } else {
                    *refusals.entry(answer.status).or_default() += 1;
                    due.push((Reverse(answer.at + back_off(tries + 1)), client, tries + 1));
                }
                false
            });
            ensure!(refusals.keys().all(|&status| status >= 500), "refused for good: {refusals:?}");
        }
        Ok(Times::from_iter(times))
    })?;
    let (affiliated, configured) =
        (system.number("SELECT count(*) FROM group_clients")?, system.recorded("location")?);
    ensure!(
        affiliated == clients && configured >= clients,
        "{affiliated} affiliated, {configured} configured"
    );
    let [half, most, all] = [50, 99, 100].map(|percent| times.percentile(percent) / 1e3);
    println!(
        "half after {half:.1} s, 99% after {most:.1} s, all after {all:.1} s; refusals by status {refusals:?}"
    );
    println!("{} a client; peak {:.0} MB", usage.per(clients), system.peak_megabytes());
    Ok(())
}
