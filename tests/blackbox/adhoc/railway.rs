//! Trains on two lines, a controller, and a replica that dies in the middle of the alert.

use mcalert_model::{Position, Velocity};
use mcalert_tests::*;

use super::{alias, listed, placed, raise, reviewed};

/// The latitudes of two lines that run east, 330 m apart.
const LINES: [f64; 2] = [46.620, 46.623];

fn train(line: usize, lon: f64, speed_kmh: f64, heading_deg: f64) -> Position {
    Position { velocity: Some(Velocity { speed_kmh, heading_deg }), ..at(LINES[line], lon) }
}

fn railway() -> Value {
    let names = ["driver", "following", "oncoming", "departing", "beside", "latecomer", "controller"];
    let line = |line: usize| {
        let geometry = json!({"type": "LineString", "coordinates": [[7.7, LINES[line]], [8.1, LINES[line]]]});
        json!({"id": format!("line-{line}"), "kind": "zone", "geometry": geometry, "radius_m": 50})
    };
    json!({
        "users": names.map(|name| user_entry(name, json!({"rights": ["raise_adhoc_alert", "cancel_adhoc_alert"]}))),
        "aliases": [{"id": alias("control-valley"), "users": [user("controller")]}],
        "areas": [line(0), line(1)],
        "presets": [{"id": "danger", "criteria": "sender_areas and radius(5 km) and approaching or alias(sip:control-###)"}],
    })
}

#[tokio::test]
async fn those_heading_for_the_danger_are_alerted_though_a_replica_dies() {
    let world = Setup::new().directory(railway()).replicas(2).set("delivery.lease", "3s").start().await;
    for service in Service::ALL {
        let driver = placed(&world, service, "driver", train(0, 7.90, 0.0, 90.0)).await;
        let following = placed(&world, service, "following", train(0, 7.87, 100.0, 90.0)).await;
        let oncoming = placed(&world, service, "oncoming", train(0, 7.94, 80.0, 270.0)).await;
        let departing = placed(&world, service, "departing", train(0, 7.92, 100.0, 90.0)).await;
        let beside = placed(&world, service, "beside", train(1, 7.89, 100.0, 90.0)).await;
        let latecomer = placed(&world, service, "latecomer", train(0, 7.78, 120.0, 90.0)).await;
        let controller = world.join(service, "controller", &[]).await;
        controller.activate(&[alias("control-valley")]).await.accepted();

        // The oncoming train misses the first attempt, which dies with the replica that made it.
        oncoming.answer(Kind::Raise, [Answer::silence()]);
        driver.use_replica(Some(world.servers[0].hop()));
        let group = raise(&driver, "preset(danger)").await;
        for ue in [&following, &oncoming, &controller] {
            assert_eq!(ue.next(Kind::Raise).await.info.calling_group.as_ref(), Some(&group));
        }
        world.servers[0].kill();
        driver.use_replica(None);
        assert!(latecomer.unread(Kind::Raise).is_empty());
        latecomer.report(train(0, 7.845, 120.0, 90.0)).await.accepted();
        for ue in [&latecomer, &oncoming] {
            assert_near(&ue.next(Kind::Raise).await, LINES[0], 7.90);
        }

        // A train that brakes to a halt is still in danger.
        following.report(train(0, 7.88, 0.0, 0.0)).await.accepted();
        reviewed(&world).await;
        let alerted = [&following, &oncoming, &latecomer, &controller];
        world.assert_no(Kind::Cancel, &alerted).await;

        driver.cancel(Cancel::own(&group)).await.accepted();
        for ue in alerted {
            ue.next(Kind::Cancel).await;
        }
        for kind in [Kind::Raise, Kind::Cancel] {
            world.assert_no(kind, &[&driver, &departing, &beside]).await;
        }
        assert!(alerted.iter().all(|ue| ue.state().active_alerts.is_empty()));
        let alert = listed(&world, &group).await;
        for record in [&alert["delivery"], &alert["cancel_delivery"]] {
            assert_eq!((&record["total"], &record["delivered"]), (&json!(4), &json!(4)), "{alert}");
        }
        world.servers[0].start().await;
    }
}

#[tokio::test]
async fn the_demo_plays_it() {
    let home = temp_dir();
    let mut command = tokio::process::Command::new(binary());
    command.args(["demo", "--once", "--scenario", "railway"]).env("TMPDIR", home.path());
    let flow = run(command, "").await.succeeded();
    let alerted =
        |name| flow.lines().any(|line| line.trim().starts_with(name) && line.contains("alert user=driver"));
    let names = ["following", "oncoming", "controller", "latecomer", "departing", "other-line"];
    assert_eq!(names.map(alerted), [true, true, true, true, false, false], "{flow}");
}
