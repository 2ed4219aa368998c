//! Who joins and who is released while an alert lasts.

use futures_util::future::join_all;
use mcalert_model::Position;
use mcalert_tests::*;

use super::{PLACE, alias, cast, east, listed, path, placed, raise, reviewed};

#[tokio::test]
async fn reports_bring_clients_in_and_out_but_noise_does_not() {
    let world = Setup::new().directory(cast()).start().await;
    for service in Service::ALL {
        let alice = placed(&world, service, "alice", east(0.0)).await;
        let bob = placed(&world, service, "bob", east(515.0)).await;
        let carol = placed(&world, service, "carol", east(9000.0)).await;
        let group = raise(&alice, "radius(500)").await;
        // The danger stays where it was raised.
        alice.report(east(9000.0)).await.accepted();
        reviewed(&world).await;
        world.assert_no(Kind::Raise, &[&bob, &carol]).await;

        bob.report(east(485.0)).await.accepted();
        assert_near(&bob.next(Kind::Raise).await, PLACE.lat, PLACE.lon);
        bob.report(east(515.0)).await.accepted();
        reviewed(&world).await;
        world.assert_no(Kind::Cancel, &[&bob]).await;
        bob.report(east(600.0)).await.accepted();
        assert_eq!(bob.next(Kind::Cancel).await.info.calling_group.as_ref(), Some(&group));
        alice.cancel(Cancel::own(&group)).await.accepted();

        let group = raise(&alice, "radius(500) and follow_sender").await;
        carol.next(Kind::Raise).await;
        alice.report(east(700.0)).await.accepted();
        assert_eq!(bob.next(Kind::Raise).await.info.calling_group.as_ref(), Some(&group));
        carol.next(Kind::Cancel).await;
        alice.cancel(Cancel::own(&group)).await.accepted();
        world.settle().await;
    }
}

#[tokio::test]
async fn aliases_affiliations_membership_and_authorising_count_too() {
    let world = Setup::new().directory(cast()).start().await;
    for service in Service::ALL {
        world.load(json!({"groups": [group_entry("crew", &["carol"], json!({}))]})).await;
        let [alice, bob, dave, oscar] = world.join_all(service, ["alice", "bob", "dave", "oscar"], &[]).await;
        oscar.activate(&[alias("controlx1")]).await.accepted();
        let criteria =
            format!("alias(sip:control_*) or affiliated({}) or member({})", police(), group("crew"));
        let adhoc = raise(&alice, &criteria).await;

        dave.activate(&[alias("control_1")]).await.accepted();
        bob.affiliate(&[police()]).await.accepted();
        let carol = world.join(service, "carol", &[]).await;
        for ue in [&dave, &bob, &carol] {
            ue.next(Kind::Raise).await;
        }
        // A client that starts afresh has forgotten the alert.
        carol.authorise(&carol.token).await.accepted();
        carol.next(Kind::Raise).await;

        dave.activate(&[]).await.accepted();
        bob.affiliate(&[fire()]).await.accepted();
        world.load(json!({"groups": [group_entry("crew", &[], json!({}))]})).await;
        for ue in [&dave, &bob, &carol] {
            ue.next(Kind::Cancel).await;
        }
        alice.cancel(Cancel::own(&adhoc)).await.accepted();
        world.assert_no(Kind::Raise, &[&alice, &bob, &carol, &dave, &oscar]).await;
    }
}

#[tokio::test]
async fn areas_polygons_cells_and_frmcs_names_select() {
    let cell = format!("228001{:028b}", 4711);
    let areas = json!({"areas": [
        {"id": "yard", "kind": "zone", "geometry": {"type": "Point", "coordinates": [PLACE.lon, PLACE.lat]}, "radius_m": 300},
        {"id": "tunnel", "kind": "zone", "geometry": {"type": "Cells", "cells": ["228-001-4711"]}},
    ]});
    let world = Setup::new().directory(cast()).directory(areas).start().await;
    for service in Service::ALL {
        let alice = placed(&world, service, "alice", east(0.0)).await;
        let bob = placed(&world, service, "bob", east(200.0)).await;
        let carol = placed(&world, service, "carol", east(2000.0)).await;
        let dave = placed(
            &world,
            service,
            "dave",
            Position { serving_cell: Some(cell.clone()), ..Position::default() },
        )
        .await;
        let _outdated = placed(
            &world,
            service,
            "oscar",
            Position { time: east(0.0).time.map(|now| now - chrono::TimeDelta::hours(1)), ..east(0.0) },
        )
        .await;
        for (criteria, expected) in [
            ("area(yard)", vec![&bob]),
            ("area(tunnel) or sender_areas", vec![&bob, &dave]),
            ("polygon(46.61 7.92; 46.61 7.93; 46.63 7.93; 46.63 7.92)", vec![&carol]),
            ("radius(5km) and speed(..5) and not area(yard)", vec![&carol]),
            (
                "FRMCS_CallType=REC,FRMCS_UseInitiatingArea=true,FRMCS_ListOfAdressedArea=tunnel",
                vec![&bob, &dave],
            ),
        ] {
            let group = raise(&alice, criteria).await;
            for ue in &expected {
                assert_eq!(ue.next(Kind::Raise).await.info.calling_group.as_ref(), Some(&group));
            }
            assert_eq!(listed(&world, &group).await["delivery"]["total"], expected.len(), "{criteria}");
            alice.cancel(Cancel::own(&group)).await.accepted();
        }
        world.assert_no(Kind::AlertArea, &[&alice, &bob, &dave]).await;
        assert!(bob.unread(Kind::Other).is_empty(), "a zone causes no notice");
    }
}

#[tokio::test]
async fn a_release_waits_for_its_raise_is_no_failure_and_makes_room() {
    let world = Setup::new().directory(cast()).start().await;
    for service in Service::ALL {
        let alice = placed(&world, service, "alice", east(0.0)).await;
        let bob = placed(&world, service, "bob", east(100.0)).await;
        let held = bob.hold(Kind::Raise);
        let group = raise(&alice, "preset(one)").await;
        bob.next(Kind::Raise).await;
        let alert = listed(&world, &group).await;
        let carol = placed(&world, service, "carol", east(100.0)).await;
        let read = async || world.api().get(&path(&alert, "")).await.ok().json();
        let is_full = |alert: &Value| {
            alert["timeline"].as_array().unwrap().iter().any(|event| event["data"]["full"] == true)
        };
        until("the alert to be full", read, is_full).await;
        assert!(carol.unread(Kind::Raise).is_empty());

        bob.report(east(900.0)).await.accepted();
        carol.next(Kind::Raise).await;
        assert!(bob.unread(Kind::Cancel).is_empty(), "the release passed the raise");
        held.send(480).unwrap();
        bob.next(Kind::Cancel).await;
        world.settle().await;
        let delivery = read().await["delivery"].take();
        let counts = ["total", "delivered", "released", "failed"].map(|key| delivery[key].as_u64().unwrap());
        assert_eq!(counts, [2, 1, 1, 0]);
        let released = world.api().items(&path(&alert, "/deliveries?state=released")).await;
        assert_eq!(released[0]["user"], bob.user.as_str());

        // What Carol received before her release does not count for her return.
        carol.report(east(900.0)).await.accepted();
        carol.next(Kind::Cancel).await;
        carol.answer(Kind::Raise, [Answer::Status(603)]);
        carol.report(east(100.0)).await.accepted();
        becomes(async || read().await["delivery"]["failed"].take(), json!(1)).await;
        alice.cancel(Cancel::own(&group)).await.accepted();
        world.settle().await;
        assert_eq!(read().await["cancel_delivery"]["delivered"], 2);
    }
}

#[tokio::test]
async fn reports_that_race_the_raise_and_the_cancel_end_in_the_true_state() {
    let world = Setup::new().directory(cast()).replicas(2).start().await;
    for service in Service::ALL {
        let alice = placed(&world, service, "alice", east(0.0)).await;
        let crowd =
            world.join_all(service, ["bob/1", "bob/2", "carol/1", "carol/2", "dave/1", "dave/2"], &[]).await;
        for (ue, server) in crowd.iter().zip(world.servers.iter().cycle()) {
            ue.use_replica(Some(server.hop()));
        }
        let gather = async |metres| join_all(crowd.iter().map(|ue| ue.report(east(metres)))).await;
        let alerted = async || crowd.iter().filter(|ue| !ue.state().active_alerts.is_empty()).count();
        for pause in [0, 100, 200] {
            gather(900.0).await;
            let (group, _) = tokio::join!(raise(&alice, "radius(500)"), gather(100.0));
            becomes(alerted, crowd.len()).await;
            gather(900.0).await;
            becomes(alerted, 0).await;
            let cancel = async {
                tokio::time::sleep(std::time::Duration::from_millis(pause)).await;
                alice.cancel(Cancel::own(&group)).await.accepted();
            };
            tokio::join!(cancel, gather(100.0));
            world.settle().await;
            assert_eq!(alerted().await, 0);
        }
    }
}

#[tokio::test]
async fn a_repeat_from_a_tunnel_keeps_the_place_and_releases_nobody() {
    let world = Setup::new().directory(cast()).start().await;
    let alice = placed(&world, Service::Mcptt, "alice", east(0.0)).await;
    let bob = placed(&world, Service::Mcptt, "bob", east(100.0)).await;
    let group = raise(&alice, "radius(500)").await;
    bob.next(Kind::Raise).await;
    let tunnel = Position { serving_cell: Some(format!("262001{:028b}", 1)), ..Position::default() };
    alice.report(tunnel).await.accepted();
    assert_eq!(raise(&alice, "radius(500)").await, group);
    assert_near(&bob.next(Kind::Raise).await, PLACE.lat, PLACE.lon);
    reviewed(&world).await;
    world.assert_no(Kind::Cancel, &[&bob]).await;
}
