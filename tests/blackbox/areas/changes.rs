//! What reaches a client without a report of its own.

use super::*;

both!(
    an_area_may_differ_between_services,
    saving_or_deleting_an_area_reaches_the_clients_in_it_once,
    an_area_that_is_saved_while_clients_report_misses_nobody,
    a_validity_period_starts_and_ends_by_itself_even_across_a_crash,
    a_change_of_membership_or_alias_counts_at_once,
    the_position_in_an_alert_counts_as_a_report
);

async fn saving_or_deleting_an_area_reaches_the_clients_in_it_once(setup: Setup) {
    let world = setup.replicas(2).start().await;
    let ues = trainees(&world).await;
    let stale = [world.join(Service::Mcptt, "trainee/stale", &[]).await];
    let away = [world.join(Service::Mcptt, "trainee/away", &[]).await];
    all_report(&ues, north(400.0)).await;
    all_report(&stale, Position { time: Some(Utc::now() - TimeDelta::hours(1)), ..north(0.0) }).await;
    all_report(&away, north(5000.0)).await;
    for (fields, told) in [
        (json!({}), vec![entry()]),
        (json!({"radius_m": 600}), vec![]),
        (json!({"radius_m": 100}), vec![exit()]),
        (json!({"radius_m": 450}), vec![entry()]),
        (json!({"group": police()}), vec![exit(), (true, Some(police()))]),
    ] {
        world.load(json!({"areas": [area("hazard", fields)]})).await;
        assert_told(&world, &ues, &told).await;
    }
    // An exit needs no position at all, which retention may have deleted.
    world.databases[0].execute("DELETE FROM positions").await;
    world.participating_api().delete("/v1/areas/hazard").await.ok();
    assert_told(&world, &ues, &[(false, Some(police()))]).await;
    assert_told(&world, &[stale, away].concat(), &[]).await;
}

async fn an_area_that_is_saved_while_clients_report_misses_nobody(setup: Setup) {
    let world = setup.replicas(2).start().await;
    let ues = trainees(&world).await;
    ues[0].use_replica(Some(world.servers[1].hop()));
    for round in 0..5 {
        let metres = f64::from(round) * 5000.0;
        let centre = north(metres).coordinate.unwrap();
        let geometry = json!({"type": "Point", "coordinates": [centre.lon, centre.lat]});
        let save = world.load(json!({"areas": [area("moving", json!({"geometry": geometry}))]}));
        tokio::join!(save, all_report(&ues, north(metres)));
        assert_told(&world, &ues, &[entry()]).await;
        all_report(&ues, north(-5000.0)).await;
        assert_told(&world, &ues, &[exit()]).await;
    }
}

async fn a_validity_period_starts_and_ends_by_itself_even_across_a_crash(setup: Setup) {
    let world = setup.start().await;
    let ues = trainees(&world).await;
    all_report(&ues, north(0.0)).await;
    let soon = || Utc::now() + TimeDelta::seconds(2);
    let start = soon();
    world.load(json!({"areas": [area("works", json!({"valid_from": start}))]})).await;
    for ue in &ues {
        assert_eq!(ue.next(Kind::AlertArea).await.info.alert_area, Some(true));
        assert!(Utc::now() >= start);
    }
    world.settle().await;
    world.load(json!({"areas": [area("works", json!({"valid_until": soon()}))]})).await;
    world.servers[0].kill();
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    world.servers[0].start().await;
    for ue in &ues {
        assert_eq!(ue.next(Kind::AlertArea).await.info.alert_area, Some(false));
    }
}

async fn a_change_of_membership_or_alias_counts_at_once(setup: Setup) {
    let drivers = area("drivers", json!({"group": null, "criteria": {"aliases": ["sip:driver-*"]}}));
    let aliases = ["driver-7", "guard-7"].map(|name| json!({"id": user(name), "users": [user("trainee")]}));
    let setup = setup.directory(json!({"aliases": aliases}));
    let world = with_areas(setup, [area("hazard", json!({})), drivers]).start().await;
    let ues = trainees(&world).await;
    all_report(&ues, north(0.0)).await;
    assert_told(&world, &ues, &[entry()]).await;
    for (members, told) in [(&["bob"][..], exit()), (&["bob", "trainee"], entry())] {
        world.load(json!({"groups": [group_entry("fire", members, json!({}))]})).await;
        assert_told(&world, &ues, &[told]).await;
    }
    for (alias, told) in [(Some("guard-7"), None), (Some("driver-7"), Some(true)), (None, Some(false))] {
        for ue in &ues {
            hold_alias(&world, ue, alias.map(user).as_ref().map(|id| id.as_str())).await;
        }
        assert_told(&world, &ues, told.map(|entered| (entered, None)).as_slice()).await;
    }

    // The alias is the user's, so one that the cab radio holds counts for the handheld too.
    let (cab, handheld) = (world.join(Service::Mcptt, "trainee/cab", &[]).await, &ues[..1]);
    cab.activate(&[user("driver-7").as_str().parse().unwrap()]).await.accepted();
    assert_told(&world, handheld, &[(true, None)]).await;
    cab.log_off().await.accepted();
    assert_told(&world, handheld, &[(false, None)]).await;
}

async fn the_position_in_an_alert_counts_as_a_report(setup: Setup) {
    let world = with_areas(setup, [area("hazard", json!({}))]).start().await;
    for service in Service::ALL {
        let alice = world.join(service, "alice", &[]).await;
        alice.set_position(north(0.0));
        alice.raise(&police()).await.accepted();
        assert_told(&world, &[alice], &[entry()]).await;
    }
}

#[tokio::test]
async fn the_clients_in_a_box_or_an_area_are_found_by_index() {
    let world = Setup::new().start().await;
    let database = &world.databases[0];
    database
        .execute(
            "INSERT INTO clients (service, user_id, identity, route)
             SELECT 'mcptt', n::text, n::text, 'direct' FROM generate_series(1, 10000) n;
             INSERT INTO positions (client, measured_at, lat, lon)
             SELECT id, now(), 40.005 + id / 100 % 100 * 0.1, 0.005 + id % 100 * 0.1 FROM clients;
             INSERT INTO area_visits SELECT id, now(), '{}', ARRAY[id::text] FROM clients;
             ANALYZE positions, area_visits",
        )
        .await;
    let in_box = "positions_in_box(45, 45.25, 3, 3.35, now() - interval '1 hour')";
    assert_eq!(database.number(&format!("SELECT count(*) FROM {in_box}")).await, 12);
    for (source, index) in
        [(in_box, "positions_by_grid"), ("area_visits WHERE areas @> ARRAY['7']", "area_visits_by_area")]
    {
        let explain = sqlx::AssertSqlSafe(format!("EXPLAIN SELECT client FROM {source}"));
        let plan =
            sqlx::query_scalar::<_, String>(explain).fetch_all(&database.pool).await.unwrap().join("\n");
        assert!(plan.contains(index) && !plan.contains("Seq Scan"), "{plan}");
    }
}

async fn an_area_may_differ_between_services(setup: Setup) {
    let world = with_areas(setup, [area("hazard", json!({}))]).start().await;
    let ues = trainees(&world).await;
    all_report(&ues, north(400.0)).await;
    assert_told(&world, &ues, &[entry()]).await;
    world.load(json!({"areas": [area("hazard", json!({"services": ["mcptt"], "radius_m": 100}))]})).await;
    assert_told(&world, &ues[..1], &[exit()]).await;
    assert_told(&world, &ues[1..], &[]).await;
    world.participating_api().delete("/v1/areas/hazard").await.ok();
    assert_told(&world, &ues[1..], &[exit()]).await;
}
