//! Ad hoc group emergency alerts: the procedures on the wire and in the API.

mod participants;
mod railway;

use mcalert_bodies::Info;
use mcalert_client::adhoc_group;
use mcalert_model::{AliasId, Coordinate, GroupId, Position, Velocity};
use mcalert_tests::*;

const PLACE: Coordinate = Coordinate { lat: 46.62, lon: 7.9 };

arrangements!(an_alert_is_raised_received_and_cancelled);

fn alias(name: &str) -> AliasId {
    user(name).as_str().parse().expect("users and aliases have IDs of one form")
}

/// `alice` and `bob` may raise and cancel, and `carol` may only raise.
fn cast() -> Value {
    let both = json!({"rights": ["raise_adhoc_alert", "cancel_adhoc_alert"]});
    let holder = |id, name| json!({"id": alias(id), "users": [user(name)]});
    json!({
        "users": [
            user_entry("alice", both.clone()), user_entry("bob", both),
            user_entry("carol", json!({"rights": ["raise_adhoc_alert"]})),
        ],
        "aliases": [holder("driver-1", "alice"), holder("control_1", "dave"), holder("controlx1", "oscar")],
        "presets": [{"id": "one", "criteria": "radius(500)", "max_participants": 1}],
    })
}

/// So many metres east of [`PLACE`], standing.
fn east(metres: f64) -> Position {
    let lon = PLACE.lon + metres / (111_517.0 * PLACE.lat.to_radians().cos());
    Position { velocity: Some(Velocity { speed_kmh: 0.0, heading_deg: 0.0 }), ..at(PLACE.lat, lon) }
}

async fn placed(world: &World, service: Service, name: &str, position: Position) -> Ue {
    let ue = world.join(service, name, &[]).await;
    ue.report(position).await.accepted();
    ue
}

async fn raise(sender: &Ue, criteria: &str) -> GroupId {
    adhoc_group(&sender.raise_adhoc(criteria, None).await.accepted()).expect("the 200 names the group")
}

/// Waits until every active alert has been reviewed from start to end since this call, and all is delivered.
/// It needs a single replica, whose reviews of an alert follow one another.
async fn reviewed(world: &World) {
    let database = &world.databases[0];
    for _ in 0..2 {
        let now = database.number("SELECT (extract(epoch FROM now()) * 1000)::bigint").await;
        let waiting = format!(
            "SELECT count(*) FROM adhoc_alerts WHERE extract(epoch FROM due_at) * 1000 < {now} + 250"
        );
        becomes(async || database.number(&waiting).await, 0).await;
    }
    world.settle().await;
}

async fn listed(world: &World, group: &GroupId) -> Value {
    let alerts = world.participating_api().items("/v1/alerts").await;
    alerts.into_iter().find(|alert| alert["group"] == group.as_str()).expect("the alert is listed")
}

fn path(alert: &Value, rest: &str) -> String {
    format!("/v1/alerts/{}{rest}", alert["id"].as_str().expect("an alert has an ID"))
}

async fn an_alert_is_raised_received_and_cancelled(setup: Setup) {
    let world = setup.directory(cast()).start().await;
    for service in Service::ALL {
        let alice = placed(&world, service, "alice", east(0.0)).await;
        let bob = placed(&world, service, "bob", east(400.0)).await;
        let carol = placed(&world, service, "carol", east(600.0)).await;
        alice.activate(&[alias("driver-1")]).await.accepted();
        let criteria = r#"radius(500) and not user("<&>")"#;
        let response = alice.raise_adhoc(criteria, Some(&alias("driver-1"))).await.accepted();
        let group = adhoc_group(&response).unwrap();
        let about = |active| Info {
            adhoc_alert: Some(active),
            calling_group: Some(group.clone()),
            ..Info::default()
        };
        let to_bob = |active| Info {
            request_uri: Some(bob.user.to_string()),
            calling_user: Some(alice.user.clone()),
            ..about(active)
        };
        let receipt = |active| Info {
            request_uri: Some(alice.user.to_string()),
            adhoc_alert_received: Some(true),
            client_id: Some(alice.client_id.clone()),
            ..about(active)
        };

        let notice = bob.next(Kind::Raise).await;
        let expected = Info {
            organization: Some(ORGANIZATION.into()),
            functional_alias: Some(alias("driver-1")),
            adhoc_criteria: Some(criteria.into()),
            ..to_bob(true)
        };
        assert_eq!(notice.info, expected);
        assert_near(&notice, PLACE.lat, PLACE.lon);
        let element = service.pick([
            "<call-participants-criterias>",
            "<call-participants-criteria>",
            "<comn-participants-criteria>",
        ]);
        assert!(String::from_utf8_lossy(notice.request.body()).contains(element));
        assert_eq!(alice.next(Kind::Receipt).await.info, receipt(true));
        world.settle().await;
        let alert = listed(&world, &group).await;
        assert_eq!((&alert["criteria"], &alert["delivery"]["delivered"]), (&json!(criteria), &json!(1)));

        alice.cancel(Cancel::own(&group)).await.accepted();
        assert_eq!(bob.next(Kind::Cancel).await.info, to_bob(false));
        assert_eq!(alice.next(Kind::Receipt).await.info, receipt(false));
        alice.cancel_adhoc(Cancel::own(&group)).await.accepted();
        assert_eq!(alice.next(Kind::Receipt).await.info, receipt(false));
        world.assert_no(Kind::Raise, &[&alice, &carol]).await;
        world.assert_no(Kind::Cancel, &[&alice, &bob, &carol]).await;
        assert_eq!((alice.state().alert, alice.state().emergency), (AlertState::NoAlert, false));
        assert_eq!(listed(&world, &group).await["cancelled_by"], alice.user.as_str());
    }
}

#[tokio::test]
async fn refusals_say_why_and_change_nothing() {
    let world = Setup::new().directory(cast()).set("alerts.max_adhoc_participants", 2).start().await;
    for service in Service::ALL {
        let [alice, bob, carol, dave] =
            world.join_all(service, ["alice", "bob", "carol", "dave"], &[fire()]).await;
        for ue in [&bob, &carol] {
            ue.report(east(10.0)).await.accepted();
        }
        let refuses = async |criteria: &str, code: &str, cause: &str| {
            let response = alice.raise_adhoc(criteria, None).await.answered(403);
            let warning = warning_of(&response).unwrap();
            assert!(
                warning.contains(cause) && warning.starts_with(code) != (service == Service::Mcdata),
                "{warning}"
            );
            assert_eq!(info_of(&response).adhoc_alert, Some(false));
        };
        refuses("radius(500)", "187 ", "position is not known").await;
        alice.set_position(east(0.0));
        for (criteria, code, cause) in [
            ("", "187 ", "empty"),
            ("radius(wide)", "187 ", "radius: expected a distance"),
            ("area(nowhere) or radius(1)", "187 ", "no area nowhere"),
            ("preset(none)", "187 ", "no preset none"),
            ("member(sip:none@x)", "187 ", "no group sip:none@x"),
            ("speed(20..)", "187 ", "must name a place"),
            ("preset(one)", "189 ", "limit of 1"),
            (&format!("member({})", fire()), "189 ", "limit of 2"),
        ] {
            refuses(criteria, code, cause).await;
        }
        let response = dave.raise_adhoc("alias(*)", None).await.refused(403, 100);
        assert_eq!(info_of(&response).adhoc_alert, Some(false));
        world.ue(service, "oscar").raise_adhoc("alias(*)", None).await.refused(404, 141);
        world.assert_no(Kind::Raise, &[&bob, &carol, &dave]).await;
        assert_eq!(world.active_alerts(service).await, Vec::<Value>::new());

        // Carol was alerted but lacks the right; Bob has the right but was not alerted.
        let group = raise(&alice, &format!("user({})", carol.user)).await;
        for ue in [&carol, &bob] {
            let response = ue.cancel_adhoc(Cancel::of(&alice.user, &group)).await.refused(403, 100);
            assert_eq!(info_of(&response).adhoc_alert, Some(true));
        }
        alice.send(alice.adhoc_cancel(&Cancel::own(&fire()))).await.refused(404, 163);
        assert_eq!(listed(&world, &group).await["state"], "active");
        let dispatcher = world.join(service, "dispatcher", &[]).await;
        dispatcher.cancel_adhoc(Cancel::of(&alice.user, &group)).await.accepted();
        for ue in [&alice, &carol] {
            let info = ue.next(Kind::Cancel).await.info;
            assert_eq!(
                (info.calling_user, info.originated_by),
                (Some(user("dispatcher")), Some(user("alice")))
            );
        }

        let group = raise(&alice, &format!("user({})", bob.user)).await;
        bob.cancel_adhoc(Cancel::of(&alice.user, &group)).await.accepted();
        assert_eq!(alice.next(Kind::Cancel).await.info.calling_group, Some(group));
    }
    let preset = json!({"presets": [{"id": "bad", "criteria": "radius("}]});
    let problem = world.api().post("/v1/directory", preset).await.problem(400);
    assert!(problem["detail"].as_str().unwrap().contains("closing parenthesis"), "{problem}");
}

#[tokio::test]
async fn a_repeat_at_any_replica_makes_no_second_group() {
    let world = Setup::new().directory(cast()).replicas(2).start().await;
    for service in Service::ALL {
        let alice = placed(&world, service, "alice", east(0.0)).await;
        let bob = placed(&world, service, "bob", east(100.0)).await;
        let carol = placed(&world, service, "carol", east(2000.0)).await;
        let request = alice.adhoc_raise("radius(500)", None, &east(0.0));
        let mut groups = Vec::new();
        for server in &world.servers {
            alice.use_replica(Some(server.hop()));
            groups.push(adhoc_group(&alice.send(request.clone()).await.accepted()).unwrap());
        }
        bob.next(Kind::Raise).await;
        world.assert_no(Kind::Raise, &[&bob]).await;

        // A new request moves the alert, and one that names the group may change its criteria.
        alice.set_position(east(1900.0));
        groups.push(raise(&alice, "radius(500)").await);
        carol.next(Kind::Raise).await;
        bob.next(Kind::Cancel).await;
        let wider = Info {
            adhoc_alert: Some(true),
            adhoc_criteria: Some("radius(3km)".into()),
            ..alice.about(&groups[0])
        };
        groups.push(
            adhoc_group(&alice.send(alice.message(&[alice.info_part(&wider)])).await.accepted()).unwrap(),
        );
        assert_eq!(bob.next(Kind::Raise).await.info.adhoc_criteria, wider.adhoc_criteria);
        assert!(groups.iter().all(|group| *group == groups[0]), "{groups:?}");
        assert_eq!(world.active_alerts(service).await.len(), 1);

        let nameless = Info { adhoc_alert: Some(false), ..Info::default() };
        alice.send(alice.message(&[alice.info_part(&nameless)])).await.accepted();
        assert_eq!(world.active_alerts(service).await.len(), 0);
    }
}

#[tokio::test]
async fn a_dispatcher_previews_raises_and_cancels_through_the_api() {
    let world = Setup::new().arrangement(Arrangement::Split).directory(cast()).start().await;
    let api = world.participating_api();
    for service in Service::ALL {
        let dispatcher = placed(&world, service, "dispatcher", east(9000.0)).await;
        let bob = placed(&world, service, "bob", east(100.0)).await;
        let body = json!({"service": service, "user": dispatcher.user, "criteria": "radius(500)", "location": PLACE});
        let with = |key: &str, value: Value| {
            let mut body = body.clone();
            body[key] = value;
            body
        };
        let only = |ue: &Ue| json!({"total": 1, "items": [{"user": ue.user, "client_id": ue.client_id}]});
        let preview = async |body| api.post("/v1/adhoc-alerts/preview", body).await;
        assert_eq!(preview(body.clone()).await.ok().json(), only(&bob));
        assert_eq!(preview(with("location", Value::Null)).await.ok().json(), only(&dispatcher));
        preview(with("criteria", json!("radius(x)"))).await.problem(422);
        world.api().post("/v1/adhoc-alerts", body.clone()).await.problem(409);
        api.post("/v1/adhoc-alerts", with("user", json!(user("dave")))).await.problem(422);
        api.post("/v1/adhoc-alerts", with("location", json!({"lat": 91, "lon": 0}))).await.problem(400);
        world.assert_no(Kind::Raise, &[&bob]).await;

        let keyed = with("idempotency_key", json!(service));
        let created = api.post("/v1/adhoc-alerts", keyed.clone()).await;
        let alert = created.json();
        assert_eq!(
            (created.status, &alert["criteria"], &alert["location"]),
            (201, &body["criteria"], &body["location"])
        );
        assert_near(&bob.next(Kind::Raise).await, PLACE.lat, PLACE.lon);
        // The danger stays where it was marked, wherever the dispatcher goes.
        dispatcher.report(east(9100.0)).await.accepted();
        for again in [keyed.clone(), body.clone()] {
            let reply = api.post("/v1/adhoc-alerts", again).await;
            assert_eq!((reply.status, &reply.json()["id"]), (200, &alert["id"]));
        }
        let mut other = keyed.clone();
        other["criteria"] = json!("radius(5)");
        api.post("/v1/adhoc-alerts", other).await.problem(409);

        let cancelled = api.post(&path(&alert, "/cancel"), json!({"verdict": "test"})).await.ok().json();
        assert_eq!((&cancelled["state"], &cancelled["verdict"]), (&json!("cancelled"), &json!("test")));
        assert_eq!(bob.next(Kind::Cancel).await.info.adhoc_alert, Some(false));
        assert_eq!(api.post("/v1/adhoc-alerts", keyed).await.ok().json()["state"], "cancelled");
        world.assert_no(Kind::Raise, &[&bob, &dispatcher]).await;
    }
}
