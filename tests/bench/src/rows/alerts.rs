//! Many alerts at once.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::{Trial, capacity, population};
use crate::{
    cast::{self, Prepared},
    figures::Summary,
    responder::{Responder, Transport},
    system::{Bench, System},
    wave::{Cause, Content, Wave},
};

pub(super) const CREW: usize = 50;

pub(super) fn crews(clients: usize) -> String {
    format!("CALL pg_temp.add_groups('crew', {clients} / {CREW}, {CREW}, {CREW});")
}

/// Offers alerts from distinct senders. One is finished when its last recipient has it.
pub(super) fn offer(system: &System, rate: f64, alerts: Vec<(Prepared, Wave)>) -> Result<Trial> {
    let core = system.core;
    let (requests, causes): (Vec<_>, Vec<_>) =
        alerts.into_iter().map(|(request, wave)| (request, core.expect(wave))).unzip();
    let ((offer, ends), usage) = system.measure(|| {
        let offer =
            system.line.offer(rate, requests.len(), |index, label, out| requests[index].write(label, out))?;
        let accepted = (0..requests.len()).filter(|&index| offer.answers[index].status == 200);
        let ends = accepted.map(|index| Ok((index, core.wait(causes[index])?)));
        let ends: Vec<(usize, Instant)> = ends.collect::<Result<_>>()?;
        Ok((offer, ends))
    })?;
    for (&cause, answer) in causes.iter().zip(&offer.answers) {
        match answer.status {
            200 => drop(core.close(cause)?),
            _ => drop(core.forget(cause)),
        }
    }
    system.settle()?;
    Ok(Trial {
        achieved: offer.achieved(ends.iter().map(|&(_, end)| end).max()),
        latencies: ends.iter().map(|&(index, end)| end - offer.due(index)).collect(),
        usage: usage.per(requests.len()),
        offer,
    })
}

pub(crate) fn rate(bench: &Bench, _: &mut Summary) -> Result<()> {
    let (core, clients) = (Responder::start(Transport::Tcp)?, bench.args.clients());
    let system = System::start(bench, &core, &population(clients, &crews(clients)))?;
    let (groups, mut serials) = (clients / CREW, 0..);
    let mut next = |count| {
        Vec::from_iter(serials.by_ref().take(count).map(|serial| {
            let (crew, member) = (serial % groups, serial / groups % CREW);
            let (group, first) = (cast::group("crew", crew), crew * CREW);
            let request = cast::raise(first + member, &group);
            (request, Wave::new(Cause::Alert(first + member), Content::Alert(group), first..first + CREW))
        }))
    };
    let warming = next(2000);
    let estimate =
        system.line.pump(16, warming.len(), |index, label, out| warming[index].0.write(label, out))?;
    let (before, mut accepted) = (system.recorded("raise")?, 0);
    let Trial { achieved, latencies, usage, .. } = capacity(estimate, |rate| {
        let trial = offer(&system, rate, next(clients.min((rate * f64::from(bench.args.seconds)) as usize)))?;
        accepted += trial.offer.accepted();
        Ok(trial)
    })?;
    let (recorded, sent) = (system.recorded("raise")? - before, accepted * (CREW - 1));
    ensure!(recorded >= sent, "the record shows {recorded} of {sent} deliveries");
    println!(
        "mcalert: {achieved:.0}/s; {usage} an alert; {latencies}; peak {:.0} MB",
        system.peak_megabytes()
    );
    Ok(())
}
