//! Location: configuration, reports, the position of an alert, and requests by other users.

use chrono::{TimeDelta, Utc};
use futures_util::future::join_all;
use mcalert_bodies::{
    Configuration, Info, Kind as Body, Location, LocationFilter, LocationRequest, Report, ResourceList, Scope,
};
use mcalert_model::{Coordinate, Position, Reporting, Velocity};
use mcalert_sip::{Part, Request};
use mcalert_tests::*;

arrangements!(
    a_report_is_stored_before_its_answer_and_never_replaced_by_an_older_one,
    authorised_users_request_locations,
    an_alerts_position_is_ordered_with_reports,
);

/// Columns of a client's row in `client_positions`, or null.
async fn stored(world: &World, ue: &Ue) -> Value {
    let query = "SELECT to_jsonb(p) FROM client_positions p WHERE service = $1 AND client_id = $2";
    let query = sqlx::query_scalar(query).bind(ue.service.name()).bind(ue.client_id.as_str());
    query.fetch_optional(&world.databases[0].pool).await.unwrap().unwrap_or_default()
}

#[track_caller]
fn assert_about(found: &Value, expected: f64, tolerance: f64) {
    assert!(
        found.as_f64().is_some_and(|found| (found - expected).abs() <= tolerance),
        "{found}, not {expected}"
    );
}

/// A position at a latitude, stamped so many seconds from now.
fn stamped(lat: f64, seconds: i64) -> Position {
    Position { time: Some(Utc::now() + TimeDelta::seconds(seconds)), ..at(lat, 2.0) }
}

/// A request or configuration for these users.
fn about(sender: &Ue, body: impl Into<Location>, names: &[&str]) -> Request {
    let list = ResourceList { entries: names.iter().map(|name| user(name).to_string()).collect() };
    let list = Part::new(Body::ResourceLists.content_type(), list.to_xml(sender.service));
    sender.message(&[sender.location_part(body), list])
}

fn request(id: &str) -> LocationRequest {
    LocationRequest { request_id: Some(id.to_owned()), ..LocationRequest::default() }
}

fn every(seconds: u32) -> Reporting {
    serde_json::from_value(json!({"normal": {"period_s": seconds}, "emergency": {"distance_m": 7}})).unwrap()
}

#[tokio::test]
async fn a_client_is_configured_from_the_settings_or_its_users_entry() {
    let setup = Setup::new().set("location.normal.period_s", 45).set("location.emergency.distance_m", 7);
    let world =
        setup.directory(json!({"users": [user_entry("bob", json!({"reporting": every(9)}))]})).start().await;
    for service in Service::ALL {
        for (name, seconds) in [("alice", 45), ("bob", 9)] {
            let ue = world.join(service, name, &[]).await;
            let notice = ue.next(Kind::Configuration).await;
            assert_eq!(notice.location.configuration.unwrap().reporting(), every(seconds));
            assert_eq!(notice.info.request_uri.as_deref(), Some(ue.user.as_str()));
            assert_eq!(
                notice.request.addresses("P-Asserted-Identity"),
                [format!("sip:{service}-pf@{DOMAIN}")]
            );
        }
    }
    world.servers[0].stop().await;
    world.servers[0].set("location.enabled", false);
    world.servers[0].start().await;
    let carol = world.join(Service::Mcptt, "carol", &[]).await;
    world.assert_no(Kind::Configuration, &[&carol]).await;
}

async fn a_report_is_stored_before_its_answer_and_never_replaced_by_an_older_one(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let alice = world.ue(service, "alice");
        alice.report(at(1.0, 1.0)).await.refused(404, 141);
        alice.authorise(&alice.token).await.accepted();
        let cell = format!("262001{:028b}", 4711);
        let full = Position {
            altitude_m: Some(312.0),
            accuracy_m: Some(10.0),
            velocity: Some(Velocity { speed_kmh: 80.0, heading_deg: 270.0 }),
            serving_cell: Some(cell.clone()),
            ..stamped(-33.0, -100)
        };
        alice.report(full).await.accepted();
        let row = stored(&world, &alice).await;
        assert_eq!(row["serving_cell"], cell);
        for (column, expected) in [("lat", -33.0), ("lon", 2.0), ("altitude_m", 312.0), ("speed_kmh", 80.0)] {
            assert_about(&row[column], expected, 1e-4);
        }
        assert_about(&row["accuracy_m"], 10.0, 2.0);

        alice.report(stamped(5.0, -200)).await.accepted();
        alice.report(Position::default()).await.accepted();
        assert_eq!(stored(&world, &alice).await, row);

        // 0.01 degrees north in 40 s is 100 km/h.
        let start = stamped(10.0, -60);
        let end = Position { time: start.time.map(|time| time + TimeDelta::seconds(40)), ..at(10.01, 2.0) };
        alice.report(start).await.accepted();
        alice.report(end).await.accepted();
        let row = stored(&world, &alice).await;
        assert_about(&row["speed_kmh"], 100.0, 3.0);
        assert!(row["heading_deg"].as_f64().unwrap().to_radians().cos() > 0.999);

        alice.report(stamped(20.0, 86_400 * 365)).await.accepted();
        assert_about(&stored(&world, &alice).await["lat"], 20.0, 1e-4);
        alice.report(stamped(21.0, 0)).await.accepted();
        assert_about(&stored(&world, &alice).await["lat"], 21.0, 1e-4);

        let broken =
            Part::new(Body::Location(Some(service)).content_type(), "<location-info><Report ReportType");
        alice.send(alice.message(&[broken])).await.answered(400);
    }
}

#[tokio::test]
async fn a_report_moves_its_sender_whoever_the_body_names() {
    let world = Setup::new().start().await;
    let [alice, bob] = world.join_all(Service::Mcdata, ["alice", "bob"], &[]).await;
    let info =
        Info { calling_user: Some(user("bob")), client_id: Some(bob.client_id.clone()), ..Info::default() };
    let report = Report { reporting_user: Some(user("bob")), position: at(3.0, 4.0), ..Report::default() };
    alice.send(alice.message(&[alice.info_part(&info), alice.location_part(report)])).await.accepted();
    assert_about(&stored(&world, &alice).await["lat"], 3.0, 1e-4);
    assert_eq!(stored(&world, &bob).await, Value::Null);
}

#[tokio::test]
async fn an_active_alert_follows_its_client_and_keeps_a_track() {
    let world = Setup::new().start().await;
    let track = async |alert: &str| -> Vec<i32> {
        let query = "SELECT round(lat)::integer FROM tracks WHERE alert = $1::uuid ORDER BY measured_at, id";
        sqlx::query_scalar(query).bind(alert).fetch_all(&world.databases[0].pool).await.unwrap()
    };
    for service in Service::ALL {
        let [alice, radio] = world.join_all(service, ["alice", "alice/radio"], &[fire()]).await;
        alice.report(stamped(9.0, -50)).await.accepted();
        alice.set_position(stamped(10.0, -40));
        alice.raise(&fire()).await.accepted();
        let alert = world.alert_id(&alice, &fire()).await;
        world.settle().await;
        assert_about(&stored(&world, &alice).await["lat"], 10.0, 1e-4);

        alice.report(stamped(11.0, -30)).await.accepted();
        alice.report(stamped(70.0, -35)).await.accepted();
        alice.report(stamped(12.0, -20)).await.accepted();
        radio.report(at(71.0, 2.0)).await.accepted();
        let tunnel = Position { serving_cell: Some(format!("262001{:028b}", 1)), ..stamped(0.0, -15) };
        alice.report(Position { coordinate: None, ..tunnel }).await.accepted();
        assert_about(&world.active_alerts(service).await[0]["location"]["lat"], 12.0, 1e-4);
        let bob = world.join(service, "bob", &[fire()]).await;
        assert_near(&bob.next(Kind::Raise).await, 12.0, 2.0);

        alice.cancel(Cancel::own(&fire())).await.accepted();
        alice.report(at(13.0, 2.0)).await.accepted();
        assert_eq!(track(&alert).await, [10, 11, 12]);
        world.settle().await;
    }
}

#[tokio::test]
async fn alerts_pass_while_reports_are_held_up_and_shed() {
    let world = Setup::new().set("database.deadline", "6s").start().await;
    let [alice, bob] = world.join_all(Service::Mcvideo, ["alice", "bob"], &[fire()]).await;
    let first = stamped(1.0, -30);
    alice.report(first.clone()).await.accepted();
    let mut holder = world.databases[0].pool.begin().await.unwrap();
    sqlx::query("SELECT FROM positions FOR UPDATE").execute(&mut *holder).await.unwrap();

    let alerts = async {
        for (own, lat) in [(Position::default(), 1.0), (at(3.0, 2.0), 3.0)] {
            alice.send(alice.device().raise(&fire(), &own)).await.accepted();
            let notice = bob.next(Kind::Raise).await;
            assert_near(&notice, lat, 2.0);
            let time = notice.location.report.unwrap().position.time;
            assert_eq!(time.map(|t| t.timestamp()), own.time.or(first.time).map(|t| t.timestamp()));
        }
        alice.cancel(Cancel::own(&fire())).await.accepted();
    };
    let (shed, ()) = tokio::join!(alice.report(stamped(2.0, -20)), alerts);
    assert!(shed.answered(500).header("Retry-After").is_some());
    holder.rollback().await.unwrap();
    world.settle().await;
    assert_about(&stored(&world, &alice).await["lat"], 3.0, 1e-4);
}

#[tokio::test]
async fn reports_share_commits_and_touch_no_index() {
    let names: Vec<_> = (0..100).map(|n| format!("unit{n}")).collect();
    let users: Vec<_> = names.iter().map(|name| user_entry(name, json!({}))).collect();
    let world = Setup::new().directory(json!({"users": users})).start().await;
    let ues = join_all(names.iter().map(|name| world.join(Service::Mcptt, name, &[]))).await;
    let database = &world.databases[0];
    // With room in every page, only a changed index column can keep an update out of place.
    database.execute("ALTER TABLE positions SET (fillfactor = 10)").await;
    for lat in [48.001, 48.002] {
        // Held until all have been sent, so that the result does not depend on the speed of the sender.
        let mut holder = database.pool.begin().await.unwrap();
        sqlx::query("LOCK positions").execute(&mut *holder).await.unwrap();
        let release = async {
            world.ue(Service::Mcptt, "oscar").raise(&fire()).await.refused(404, 141);
            holder.rollback().await.unwrap();
        };
        let (answers, ()) = tokio::join!(join_all(ues.iter().map(|ue| ue.report(at(lat, 2.001)))), release);
        answers.into_iter().for_each(|answer| drop(answer.accepted()));
    }
    assert_eq!(database.number("SELECT count(*) FROM positions WHERE lat > 48.0015").await, 100);
    let commits = database.number("SELECT count(DISTINCT xmin::text) FROM positions").await;
    assert!(commits <= 25, "{commits} commits for 100 reports");
    world.servers[0].stop().await;
    let in_place = "SELECT n_tup_hot_upd FROM pg_stat_user_tables WHERE relname = 'positions'";
    until("updates that touch no index", async || database.number(in_place).await, |&hot| hot >= 100).await;
}

async fn authorised_users_request_locations(setup: Setup) {
    let private = user_entry("carol", json!({"share_location": false}));
    let yard = json!({"id": "yard", "kind": "group", "group": group("nobody"),
        "geometry": {"type": "Point", "coordinates": [2, 1]}, "radius_m": 500});
    let entries = json!({"users": [private], "groups": [{"id": group("nobody")}], "areas": [yard]});
    let world = setup.replicas(2).directory(entries).start().await;
    for service in Service::ALL {
        let [boss, alice, bob, carol] =
            world.join_all(service, ["dispatcher", "alice", "bob", "carol"], &[]).await;
        bob.use_replica(Some(world.servers[1].hop()));
        let stranger = world.ue(service, "oscar");
        stranger.send(about(&stranger, request("r"), &["bob"])).await.refused(404, 141);
        boss.send(about(&boss, request("r"), &[])).await.refused(403, service.pick([192, 191, 244]));
        alice.send(about(&alice, request("r"), &["bob"])).await.refused(403, service.pick([193, 192, 245]));

        alice.report(at(1.0, 2.0)).await.accepted();
        carol.report(at(5.0, 2.0)).await.accepted();
        bob.report(stamped(60.0, -3600)).await.accepted();
        bob.set_position(at(3.0, 2.0));
        let result = async |id: &str, name: &str| {
            let fits =
                |r: &Report| r.report_id.as_deref() == Some(id) && r.reporting_user == Some(user(name));
            boss.next_where(id, |received| received.location.report.as_ref().is_some_and(fits)).await
        };
        boss.send(about(&boss, request("r<1>"), &["alice", "bob", "carol", "dave", "ghost"]))
            .await
            .accepted();
        assert_near(&result("r<1>", "alice").await, 1.0, 2.0);
        assert_near(&result("r<1>", "bob").await, 3.0, 2.0);
        assert_eq!(bob.next(Kind::LocationRequest).await.info.calling_user, Some(user("dispatcher")));
        world.assert_no(Kind::LocationRequest, &[&alice, &carol]).await;

        alice.set_position(at(1.001, 2.0));
        boss.send(about(&boss, LocationRequest { refresh: true, ..request("r2") }, &["alice"]))
            .await
            .accepted();
        assert_near(&result("r2", "alice").await, 1.001, 2.0);

        let filtered = |area: &str, inside| LocationRequest {
            filter: Some(LocationFilter { area: area.to_owned(), inside }),
            ..request("r3")
        };
        for (inside, name) in [(true, "alice"), (false, "bob")] {
            boss.send(about(&boss, filtered("yard", inside), &["alice", "bob"])).await.accepted();
            result("r3", name).await;
        }
        boss.send(about(&boss, filtered("moon", true), &["alice"])).await.answered(400);

        // An answer counts once.
        let again = Report { report_id: Some("r2".into()), position: at(9.0, 9.0), ..Report::default() };
        alice.send(alice.device().report(again)).await.accepted();
        world.assert_no(Kind::LocationReport, &[&boss, &alice]).await;
    }
}

#[tokio::test]
async fn a_location_request_may_name_a_functional_alias() {
    let driver = user("driver");
    let world =
        Setup::new().directory(json!({"aliases": [{"id": driver, "users": [user("alice")]}]})).start().await;
    for service in Service::ALL {
        let [boss, alice, bob] = world.join_all(service, ["dispatcher", "alice", "bob"], &[]).await;
        for ue in [&alice, &bob] {
            ue.report(at(1.0, 2.0)).await.accepted();
        }
        crate::areas::hold_alias(&world, &alice, Some(driver.as_str())).await;
        let alias = driver.as_str().parse().ok();
        let info = Info { location_of_alias: alias.clone(), ..Info::default() };
        for parts in [
            vec![boss.info_part(&info), boss.location_part(request("a"))],
            vec![boss.location_part(LocationRequest { alias: alias.clone(), ..request("b") })],
        ] {
            boss.send(boss.message(&parts)).await.accepted();
            let report = boss.next(Kind::LocationReport).await.location.report.unwrap();
            assert_eq!((report.reporting_user, report.alias), (Some(user("alice")), alias.clone()));
            assert!(
                report.position.coordinate.is_some_and(|Coordinate { lat, .. }| (lat - 1.0).abs() < 1e-4)
            );
        }
        world.assert_no(Kind::LocationReport, &[&boss]).await;
    }
}

#[tokio::test]
async fn authorised_users_change_the_configuration_of_others() {
    let world = Setup::new().start().await;
    for service in Service::ALL {
        let [boss, alice, radio, bob] =
            world.join_all(service, ["dispatcher", "alice", "alice/radio", "bob"], &[]).await;
        for ue in [&alice, &radio, &bob] {
            ue.next(Kind::Configuration).await;
        }
        let wanted = |scope| Configuration { scope, ..Configuration::from(&every(3)) };
        bob.send(about(&bob, wanted(Scope::Full), &["alice"]))
            .await
            .refused(403, service.pick([194, 193, 246]));
        boss.send(about(&boss, wanted(Scope::Full), &[])).await.refused(403, service.pick([192, 191, 244]));
        for scope in [Scope::Full, Scope::Update] {
            boss.send(about(&boss, wanted(scope), &["alice"])).await.accepted();
            for ue in [&alice, &radio] {
                let notice = ue.next(Kind::Configuration).await;
                assert_eq!(notice.location.configuration, Some(wanted(scope)));
                assert_eq!(notice.info.calling_user, Some(user("dispatcher")));
            }
        }
        world.assert_no(Kind::Configuration, &[&alice, &radio, &bob]).await;
    }
}

async fn an_alerts_position_is_ordered_with_reports(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [boss, alice, bob] = world.join_all(service, ["dispatcher", "alice", "bob"], &[fire()]).await;
        let raise = async |position: Position, told: f64| {
            alice.send(alice.device().raise(&fire(), &position)).await.accepted();
            assert_near(&bob.next(Kind::Raise).await, told, 2.0);
        };
        alice.report(stamped(1.0, -90)).await.accepted();
        let cell = Some(format!("262001{:028b}", 1));
        raise(Position { coordinate: None, serving_cell: cell, ..stamped(0.0, -80) }, 1.0).await;

        let second = stamped(2.0, -60);
        raise(second.clone(), 2.0).await;
        boss.send(about(&boss, request("r"), &["alice"])).await.accepted();
        let answers =
            |received: &Received| received.location.report.as_ref().is_some_and(|r| r.report_id.is_some());
        assert_near(&boss.next_where("result", answers).await, 2.0, 2.0);
        raise(stamped(9.0, -70), 2.0).await;

        alice.send(alice.device().raise(&group("nobody"), &stamped(8.0, -50))).await.answered(404);

        // Of two positions with one stamp, the later to arrive counts.
        raise(second.clone(), 2.0).await;
        alice.report(Position { time: second.time, ..at(3.0, 2.0) }).await.accepted();
        world.settle().await;
        assert_about(&stored(&world, &alice).await["lat"], 3.0, 1e-4);
    }
}
