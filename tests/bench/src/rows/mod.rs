//! The measurements. Each starts its own servers on a database that it has seeded.

pub(crate) mod alerts;
pub(crate) mod authorise;
pub(crate) mod fanout;
pub(crate) mod places;
pub(crate) mod reports;

use anyhow::{Context, Result};

use crate::{
    figures::{Summary, Target, Times},
    line::Offer,
    responder::{Responder, Transport},
    system::{Bench, System},
    usage::Usage,
};

/// Authorised clients, and whatever `more` adds before they are affiliated to their groups.
fn population(clients: usize, more: &str) -> String {
    format!(
        "CALL pg_temp.add_users({clients}); CALL pg_temp.add_clients({clients}); {more} CALL pg_temp.affiliate()"
    )
}

/// One rate, held for a while.
struct Trial {
    offer: Offer,
    /// Units finished a second.
    achieved: f64,
    latencies: Times,
    /// For each unit.
    usage: Usage,
}

/// The best rate with nothing refused. From the estimate, the offer moves in tenths until the verdict turns.
fn capacity(estimate: f64, mut hold: impl FnMut(f64) -> Result<Trial>) -> Result<Trial> {
    const MOST_TRIALS: usize = 8;
    let (mut rate, mut best, mut rising) = (estimate, None::<Trial>, None);
    for _ in 0..MOST_TRIALS {
        let trial = hold(rate)?;
        let (refused, achieved) = (trial.offer.refused(), trial.achieved);
        println!("  offered {rate:.0}/s: achieved {achieved:.0}/s, {refused} refused{}", limit(&trial.offer));
        let kept_up = refused == 0 && achieved >= 0.95 * rate;
        if refused == 0 && best.as_ref().is_none_or(|best| achieved > best.achieved) {
            best = Some(trial);
        }
        if *rising.get_or_insert(kept_up) != kept_up {
            break;
        }
        rate *= if kept_up { 1.1 } else { 0.9 };
    }
    best.context("requests were refused at every rate")
}

fn limit(offer: &Offer) -> &'static str {
    if offer.generator_limited { "; THE GENERATOR WAS THE LIMIT" } else { "" }
}

/// The main rows at both sizes. The number of areas stays the same.
pub(crate) fn tenfold(bench: &Bench, summary: &mut Summary) -> Result<()> {
    let core = Responder::start(Transport::Tcp)?;
    let mut costs = Vec::new();
    for scale in [1, 10] {
        let (clients, size) = (bench.args.clients() * scale, fanout::LARGEST * scale);
        println!("{clients} clients");
        let seed = population(clients, &(fanout::groups(&[size]) + reports::AREAS));
        let mut system = System::start(bench, &core, &seed)?;
        let reports = reports::capacity_of(&system, &mut crate::cast::Reports::new(clients), clients)?;
        let memory = system.peak_megabytes();
        let warm = fanout::ours(&system, size)?;
        let first = fanout::after_starts(&mut system, size)?.0;
        costs.push([
            ("time per recipient", warm.times.median() / size as f64),
            ("CPU per recipient", warm.usage.cpu() / size as f64),
            ("time per recipient of a first alert", first.median() / size as f64),
            ("time per report", 1.0 / reports.achieved),
            ("CPU per report", reports.usage.cpu()),
            ("memory per client", memory / clients as f64),
        ]);
    }
    for ((name, small), (_, large)) in costs[0].into_iter().zip(costs[1]) {
        summary.add(
            &format!("Tenfold: {name}, × that at the usual size"),
            large / small,
            Target::AtMost(1.5, 1.5),
        );
    }
    Ok(())
}
