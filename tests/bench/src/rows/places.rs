//! Notices for clients that are chosen by where they are.

use std::{thread, time::Duration};

use anyhow::Result;
use reqwest::Method;
use serde_json::json;

use super::{fanout, population};
use crate::{
    cast::{self, SCENE},
    figures::{Summary, Target, Times},
    responder::{Responder, Transport},
    system::{Bench, System},
    wave::{Cause, Content, Wave},
};

/// From the API call that saves the area to the last entry notice.
pub(crate) fn area(bench: &Bench, summary: &mut Summary) -> Result<()> {
    const CROWD: usize = 10_000;
    let core = Responder::start(Transport::Tcp)?;
    let seed = population(bench.args.clients(), &format!("CALL pg_temp.add_positions({CROWD});"));
    let system = System::start(bench, &core, &seed)?;
    let geometry = json!({"type": "Point", "coordinates": [SCENE.lon, SCENE.lat]});
    let saved =
        json!({"areas": [{"id": "new", "kind": "emergency_alert", "geometry": geometry, "radius_m": 500}]});
    let change = |entered: bool| {
        let (method, path) =
            if entered { (Method::POST, "/v1/directory") } else { (Method::DELETE, "/v1/areas/new") };
        let wave = Wave::new(Cause::Area, Content::Area(entered), 0..CROWD);
        let (took, _) = fanout::time(&core, CROWD, wave, || system.call(method, path, &saved))?;
        system.settle().map(|()| took)
    };
    let (entries, exits): (Vec<_>, Vec<_>) =
        (0..5).map(|_| Ok((change(true)?, change(false)?))).collect::<Result<_>>()?;
    let entries = Times::from_iter(entries);
    println!("saved:   {entries}\ndeleted: {}", Times::from_iter(exits));
    summary.add(
        &format!("A new area to {CROWD} clients, ms"),
        entries.median(),
        Target::AtMost(1000.0, 1000.0),
    );
    Ok(())
}

pub(crate) fn adhoc(bench: &Bench, summary: &mut Summary) -> Result<()> {
    const SIZE: usize = 1000;
    let core = Responder::start(Transport::Tcp)?;
    let more = format!("{} CALL pg_temp.add_positions({SIZE} + 1);", fanout::groups(&[SIZE]));
    let system = System::start(bench, &core, &population(bench.args.clients(), &more))?;
    let time = |request, sender, recipients| {
        let wave = Wave::new(Cause::Alert(sender), Content::AdhocAlert, recipients);
        fanout::time_request(&core, &system.line, SIZE, (request, wave)).map(|(took, _)| took)
    };
    let raise = |sender| time(cast::raise_adhoc(sender, "radius(1000)"), sender, 0..SIZE + 1);
    // Senders that raise no group alert below.
    let mut alerts = (SIZE - 60..SIZE).map(|sender| {
        let took = raise(sender)?;
        // An active one would go on selecting.
        for id in system.texts("SELECT id FROM alerts WHERE cancelled_at IS NULL")? {
            system.call(Method::POST, &format!("/v1/alerts/{id}/cancel"), &json!({}))?;
        }
        system.settle().map(|()| took)
    });
    alerts.by_ref().take(10).try_for_each(|warming| warming.map(drop))?;
    let times = alerts.collect::<Result<Times>>()?;
    println!("{SIZE:>7} ad hoc:   {times}");
    let group = fanout::ours(&system, SIZE)?.times;
    let measure = format!("Ad hoc alert to {SIZE}, × a group alert");
    summary.add(&measure, times.median() / group.median(), Target::AtMost(2.0, 2.0));

    raise(SIZE)?;
    let arrive = |client| {
        // Out of step with the reviews.
        thread::sleep(Duration::from_millis(rand::random_range(0..250)));
        time(cast::report_from_the_scene(client), SIZE, client..client + 1)
    };
    let arrivals = (SIZE + 1..SIZE + 21).map(arrive).collect::<Result<Times>>()?;
    println!("a client that comes to match, from its report: {arrivals}");
    summary.add(
        "Report to ad hoc alert, slowest, ms",
        arrivals.percentile(100),
        Target::AtMost(1000.0, 1000.0),
    );
    Ok(())
}
