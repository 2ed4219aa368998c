//! Entry into and exit from areas. `trainee` may raise no alert, so its entries have no consequences.

mod changes;
mod delivery;

use chrono::{TimeDelta, Utc};
use mcalert_model::{GroupId, Position, Velocity};
use mcalert_tests::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};

both!(mcptt_can_write_the_group_unwrapped);

arrangements!(
    clients_act_on_notices,
    an_area_can_depend_on_the_users_emergency,
    overlapping_areas_give_one_notice_for_each_group,
    every_shape_is_entered_and_left,
    a_noisy_track_along_a_boundary_gives_one_entry_and_no_exit,
    speed_and_heading_count_whether_reported_or_derived,
    a_vehicle_that_passes_through_gets_the_entry_and_then_the_exit
);

const CENTRE: (f64, f64) = (48.0, 2.0);

/// So many metres north of the centre.
fn north(metres: f64) -> Position {
    at(CENTRE.0 + metres / 111_190.0, CENTRE.1)
}

/// An emergency alert area of `fire`, 500 m round the centre, with `fields` laid over it.
fn area(id: &str, fields: Value) -> Value {
    let mut area = json!({
        "id": id, "kind": "emergency_alert", "group": fire(),
        "geometry": {"type": "Point", "coordinates": [CENTRE.1, CENTRE.0]}, "radius_m": 500,
    });
    area.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    area
}

fn with_areas<const N: usize>(setup: Setup, areas: [Value; N]) -> Setup {
    setup.directory(json!({"areas": areas.to_vec()}))
}

/// One client of `trainee` in each service.
async fn trainees(world: &World) -> Vec<Ue> {
    futures_util::future::join_all(Service::ALL.map(|service| world.join(service, "trainee", &[]))).await
}

async fn all_report(ues: &[Ue], position: Position) {
    for ue in ues {
        ue.report(position.clone()).await.accepted();
    }
}

/// Asserts each client's emergency alert area notices since the last look, once nothing is owed.
async fn assert_told(world: &World, ues: &[Ue], expected: &[(bool, Option<GroupId>)]) {
    world.settle().await;
    for ue in ues {
        let notices = ue.unread(Kind::AlertArea).into_iter();
        let mut told: Vec<_> =
            notices.map(|n| (n.info.alert_area.unwrap(), n.info.associated_group)).collect();
        // Order is kept within a group. Notices about different groups do not wait for each other.
        let mut expected = expected.to_vec();
        told.sort_by(|a, b| a.1.cmp(&b.1));
        expected.sort_by(|a, b| a.1.cmp(&b.1));
        assert_eq!(told, expected, "{} in {}", ue.user, ue.service);
    }
}

fn entry() -> (bool, Option<GroupId>) {
    (true, Some(fire()))
}

fn exit() -> (bool, Option<GroupId>) {
    (false, Some(fire()))
}

/// Makes this the client's only active alias.
pub(crate) async fn hold_alias(world: &World, ue: &Ue, alias: Option<&str>) {
    let binding =
        format!("FROM bindings WHERE service = '{}' AND client_id = '{}'", ue.service, ue.client_id);
    let mut statements = format!("DELETE FROM active_aliases WHERE client = (SELECT client {binding});");
    if let Some(alias) = alias {
        statements +=
            &format!("INSERT INTO active_aliases SELECT service, '{alias}', client, user_id {binding}");
    }
    world.databases[0].execute(&statements).await;
}

async fn clients_act_on_notices(setup: Setup) {
    let yard = area("yard", json!({"kind": "group", "group": police(), "radius_m": 2000}));
    let world = with_areas(setup, [area("hazard", json!({})), yard]).start().await;
    for service in Service::ALL {
        let [alice, outsider] = world.join_all(service, ["alice", "oscar"], &[]).await;
        let bob = world.join(service, "bob", &[fire()]).await;
        let affiliated = format!(
            "SELECT count(*) FROM affiliations WHERE service = '{service}' AND group_id = '{}'",
            police()
        );
        outsider.report(north(0.0)).await.accepted();
        alice.report(north(1000.0)).await.accepted();
        let joined = alice.next(Kind::GroupArea).await;
        assert_eq!((joined.info.group_area, &joined.info.associated_group), (Some(true), &Some(police())));
        becomes(async || world.databases[0].number(&affiliated).await, 1).await;

        alice.report(north(400.0)).await.accepted();
        let entered = alice.next(Kind::AlertArea).await;
        assert_eq!((entered.info.alert_area, &entered.info.associated_group), (Some(true), &Some(fire())));
        for Received { request, info, .. } in [joined, entered] {
            assert_eq!((request.uri(), info.request_uri), (&*alice.identity, Some(alice.user.to_string())));
            assert_eq!(request.addresses("P-Asserted-Identity"), [format!("sip:{service}-pf@{DOMAIN}")]);
            for name in ["P-Asserted-Service", "P-Asserted-Service-Id"] {
                assert_eq!(request.header(name), Some(service.icsi()));
            }
            let tags = [format!("g.3gpp.{service}"), format!("g.3gpp.icsi-ref=\"{}\"", service.icsi())];
            let accepts =
                Vec::from_iter(request.header_values("Accept-Contact").map(|v| v.replace("%3A", ":")));
            assert_eq!(accepts, tags.map(|tag| format!("*;+{tag};require;explicit")));
        }
        assert_eq!(bob.next(Kind::Raise).await.info.calling_user, Some(user("alice")));

        alice.report(north(3000.0)).await.accepted();
        assert_eq!(alice.next(Kind::AlertArea).await.info.alert_area, Some(false));
        assert_eq!(alice.next(Kind::GroupArea).await.info.group_area, Some(false));
        becomes(async || world.databases[0].number(&affiliated).await, 0).await;
        assert!(alice.state().emergency);

        alice.report(north(0.0)).await.accepted();
        alice.next(Kind::AlertArea).await;
        world.assert_no(Kind::Raise, &[&bob]).await;
        world.assert_no(Kind::AlertArea, &[&outsider, &alice]).await;
        world.assert_no(Kind::GroupArea, &[&outsider]).await;
    }
}

async fn overlapping_areas_give_one_notice_for_each_group(setup: Setup) {
    let areas = [
        area("small", json!({})),
        area("large", json!({"radius_m": 1500})),
        area("theirs", json!({"group": police()})),
        area("anybody", json!({"group": null})),
        area("video", json!({"kind": "group", "services": ["mcvideo"]})),
    ];
    let world = with_areas(setup, areas).start().await;
    let ues = trainees(&world).await;
    all_report(&ues, north(0.0)).await;
    assert_told(&world, &ues, &[(true, None), entry(), (true, Some(police()))]).await;
    assert_eq!(Vec::from_iter(ues.iter().map(|ue| ue.unread(Kind::GroupArea).len())), [0, 1, 0]);
    all_report(&ues, north(1000.0)).await;
    assert_told(&world, &ues, &[(false, None), (false, Some(police()))]).await;
    all_report(&ues, north(2000.0)).await;
    assert_told(&world, &ues, &[exit()]).await;
}

async fn every_shape_is_entered_and_left(setup: Setup) {
    let cell = |id: u32| Position { serving_cell: Some(format!("262001{id:028b}")), ..Position::default() };
    let point = |lat, lon| Position { time: None, ..at(lat, lon) };
    let square = |lon: f64, half: f64| {
        json!([
            [lon - half, -half],
            [lon + half, -half],
            [lon + half, half],
            [lon - half, half],
            [lon - half, -half]
        ])
    };
    let dateline = json!([[[179.9, 70], [-179.9, 70], [-179.9, 70.1], [179.9, 70.1], [179.9, 70]]]);
    let arc = json!({"type": "EllipsoidArc", "coordinates": [40, 0], "offset_angle_deg": 45, "included_angle_deg": 90});
    let cases = [
        (
            json!({"type": "Polygon", "coordinates": [square(10.0, 0.1), square(10.0, 0.01)]}),
            None,
            point(0.05, 10.0),
            point(0.0, 10.0),
        ),
        (
            json!({"type": "MultiPolygon", "coordinates": [[square(20.0, 0.1)], [square(21.0, 0.1)]]}),
            None,
            point(0.0, 21.0),
            point(0.0, 20.5),
        ),
        (
            json!({"type": "LineString", "coordinates": [[30, 0], [30.1, 0]]}),
            Some(50),
            point(0.0003, 30.05),
            point(0.001, 30.05),
        ),
        (arc, Some(2000), point(0.0, 40.01), point(0.0, 39.99)),
        (json!({"type": "Polygon", "coordinates": dateline}), None, point(70.05, -179.95), point(70.05, 0.0)),
        (
            json!({"type": "Point", "coordinates": [0, 89.999]}),
            Some(500),
            point(89.999, 179.0),
            point(89.99, 0.0),
        ),
        (json!({"type": "Cells", "cells": ["262-01-4711"]}), None, cell(4711), cell(4712)),
    ];
    let world = setup.start().await;
    let ues = trainees(&world).await;
    for (geometry, radius, inside, outside) in cases {
        // The area comes second, so that the search for the clients in it is tested with each shape too.
        all_report(&ues, inside.clone()).await;
        world
            .load(json!({"areas": [area("shape", json!({"geometry": geometry, "radius_m": radius}))]}))
            .await;
        assert_told(&world, &ues, &[entry()]).await;
        for (position, notice) in [(&outside, exit()), (&inside, entry()), (&outside, exit())] {
            all_report(&ues, position.clone()).await;
            assert_told(&world, &ues, &[notice]).await;
        }
    }
    let bow = json!({"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]]});
    let areas = json!({"areas": [area("bow", json!({"geometry": bow, "radius_m": null}))]});
    let refusal = world.api().post("/v1/directory", areas).await;
    assert!(refusal.status / 100 == 4 && refusal.text.contains("cross"), "{}", refusal.text);
}

async fn a_noisy_track_along_a_boundary_gives_one_entry_and_no_exit(setup: Setup) {
    let around = json!({"type": "Point", "coordinates": [CENTRE.1, CENTRE.0 + 200.0 / 111_190.0]});
    let own = area("own", json!({"group": police(), "exit_geometry": around, "exit_radius_m": 700}));
    let world = with_areas(setup, [area("hazard", json!({})), own]).start().await;
    let (ues, mut noise) = (trainees(&world).await, StdRng::seed_from_u64(3));
    for _ in 0..30 {
        all_report(&ues, north(500.0 + noise.random_range(-25.0..25.0))).await;
    }
    assert_told(&world, &ues, &[entry(), (true, Some(police()))]).await;
    all_report(&ues, north(540.0)).await;
    assert_told(&world, &ues, &[exit()]).await;
    all_report(&ues, north(890.0)).await;
    assert_told(&world, &ues, &[]).await;
    all_report(&ues, north(910.0)).await;
    assert_told(&world, &ues, &[(false, Some(police()))]).await;
}

async fn speed_and_heading_count_whether_reported_or_derived(setup: Setup) {
    let criteria = json!({"speed_kmh": {"min": 20}, "heading_deg": {"from": 350, "to": 10}});
    let world = with_areas(setup, [area("northbound", json!({"criteria": criteria}))]).start().await;
    let (ues, start) = (trainees(&world).await, Utc::now() - TimeDelta::seconds(200));
    let timed =
        |metres, seconds| Position { time: Some(start + TimeDelta::seconds(seconds)), ..north(metres) };
    for (metres, seconds, told) in [(-300.0, 0, None), (0.0, 10, Some(entry())), (-300.0, 20, Some(exit()))] {
        all_report(&ues, timed(metres, seconds)).await;
        assert_told(&world, &ues, told.as_slice()).await;
    }
    for (speed_kmh, heading_deg, told) in [
        (10.0, 0.0, None),
        (90.0, 20.0, None),
        (90.0, 355.0, Some(entry())),
        (90.0, 5.0, None),
        (9.0, 5.0, Some(exit())),
    ] {
        all_report(&ues, Position { velocity: Some(Velocity { speed_kmh, heading_deg }), ..north(0.0) })
            .await;
        assert_told(&world, &ues, told.as_slice()).await;
    }
}

async fn a_vehicle_that_passes_through_gets_the_entry_and_then_the_exit(setup: Setup) {
    let areas = [area("gate", json!({"notify_crossing": true})), area("quiet", json!({"group": police()}))];
    let world = with_areas(setup, areas).start().await;
    let (ues, start) = (trainees(&world).await, Utc::now() - TimeDelta::seconds(200));
    let timed =
        |metres, seconds| Position { time: Some(start + TimeDelta::seconds(seconds)), ..north(metres) };
    all_report(&ues, timed(-900.0, 0)).await;
    all_report(&ues, timed(900.0, 61)).await;
    assert_told(&world, &ues, &[]).await;
    // The exit waits for the entry, and does not replace it.
    ues.iter().for_each(|ue| ue.answer(Kind::AlertArea, [Answer::Status(480)]));
    all_report(&ues, timed(-900.0, 90)).await;
    assert_told(&world, &ues, &[entry(), entry(), exit()]).await;
}

async fn an_area_can_depend_on_the_users_emergency(setup: Setup) {
    let world =
        with_areas(setup, [area("rescue", json!({"criteria": {"in_emergency": true}}))]).start().await;
    for service in Service::ALL {
        let [alice, boss] = world.join_all(service, ["alice", "dispatcher"], &[police()]).await;
        let ues = std::slice::from_ref(&alice);
        alice.report(north(0.0)).await.accepted();
        assert_told(&world, ues, &[]).await;
        for (canceller, cancel) in
            [(&alice, Cancel::own(&police())), (&boss, Cancel::of(&alice.user, &police()))]
        {
            alice.raise(&police()).await.accepted();
            assert_told(&world, ues, &[entry()]).await;
            canceller.cancel(cancel).await.accepted();
            assert_told(&world, ues, &[exit()]).await;
        }
    }
}

async fn mcptt_can_write_the_group_unwrapped(setup: Setup) {
    let setup = setup.set("sip.plain_associated_group_id", true);
    let world = with_areas(setup, [area("hazard", json!({}))]).start().await;
    let ue = world.join(Service::Mcptt, "trainee", &[]).await;
    ue.report(north(0.0)).await.accepted();
    let body = String::from_utf8_lossy(ue.next(Kind::AlertArea).await.request.body()).into_owned();
    assert!(body.contains(&format!("<associated-group-id>{}</associated-group-id>", fire())), "{body}");
}
