//! Old data goes, and what is still in use stays.

use mcalert_tests::*;

const AGE: &str = "2s";

async fn count(world: &World, rows: &str) -> i64 {
    world.databases[0].number(&format!("SELECT count(*) FROM {rows}")).await
}

#[tokio::test]
async fn delivery_records_go_unless_their_alert_is_active_or_a_notice_is_open() {
    let world = Setup::new().set("retention.deliveries", AGE).start().await;
    let [alice, bob, gone] = world.join_all(Service::Mcptt, ["alice", "bob", "carol"], &[fire()]).await;
    let [slow] = world.join_all(Service::Mcptt, ["dave"], &[police()]).await;
    let release = slow.hold(Kind::Cancel);
    let mut ids = Vec::new();
    for (ue, group) in [(&alice, fire()), (&alice, police()), (&bob, fire())] {
        ue.raise(&group).await.accepted();
        ids.push(world.alert_id(ue, &group).await);
    }
    world.settle().await;
    let [active, open, closed] = &ids[..] else { unreachable!() };
    alice.cancel(Cancel::own(&police())).await.accepted();
    bob.cancel(Cancel::own(&fire())).await.accepted();
    gone.next(Kind::Cancel).await;
    gone.log_off().await.accepted();
    let passer_by = world.join(Service::Mcptt, "oscar", &[]).await;
    passer_by.log_off().await.accepted();
    passer_by.raise(&fire()).await.answered(404);

    becomes(async || count(&world, "clients WHERE user_id LIKE 'sip:oscar%'").await, 0).await;
    becomes(async || count(&world, "refusals").await, 0).await;
    becomes(async || world.deliveries(closed, "raise").await.len(), 0).await;
    assert_eq!((count(&world, "alerts").await, count(&world, "clients").await), (3, 4));
    assert_eq!(
        (world.deliveries(active, "raise").await.len(), world.deliveries(open, "raise").await.len()),
        (2, 1)
    );

    release.send(200).unwrap();
    alice.cancel(Cancel::own(&fire())).await.accepted();
    becomes(
        async || (count(&world, "notices WHERE alert IS NOT NULL").await, count(&world, "clients").await),
        (0, 3),
    )
    .await;
    gone.authorise(&gone.token).await.accepted();
    gone.raise(&fire()).await.accepted();
    gone.next_where("its receipt", |it| Kind::of(it) == Kind::Receipt).await;
    assert!(!world.servers[0].log().contains("cannot remove old data"));
}

#[tokio::test]
async fn closed_alerts_and_old_positions_go_and_an_active_alert_stays_whole() {
    let world = Setup::new().set("retention.alerts", AGE).set("retention.positions", AGE).start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    world.set_group_emergency(Service::Mcptt, &police(), true).await;
    for ue in [&alice, &bob] {
        ue.report(at(1.0, 2.0)).await.accepted();
        ue.raise(&fire()).await.accepted();
    }
    let (active, closed) = (world.alert_id(&alice, &fire()).await, world.alert_id(&bob, &fire()).await);
    // More than one batch of each, and a position that is not old yet.
    let more = format!(
        "INSERT INTO tracks (alert, measured_at) SELECT '{closed}', now() FROM generate_series(1, 2500);
         INSERT INTO events (kind, alert, data) SELECT 'alert.repeated', '{closed}', '{{}}' FROM generate_series(1, 1500);
         WITH made AS (
             INSERT INTO clients (service, user_id, identity, route)
             SELECT 'mcptt', 'sip:' || n || '@example.org', '', 'direct' FROM generate_series(1, 1500) n RETURNING *
         ) INSERT INTO positions (client, measured_at)
         SELECT id, now() + CASE user_id WHEN 'sip:7@example.org' THEN interval '1h' ELSE '0' END FROM made"
    );
    world.databases[0].execute(&more).await;
    bob.cancel(Cancel::own(&fire())).await.accepted();

    becomes(
        async || {
            (count(&world, "alerts").await, count(&world, "positions WHERE measured_at IS NOT NULL").await)
        },
        (1, 1),
    )
    .await;
    becomes(async || count(&world, "events WHERE alert IS NULL").await, 0).await;
    for table in ["events", "tracks", "notices"] {
        assert_eq!(count(&world, &format!("{table} WHERE alert = '{closed}'")).await, 0, "{table}");
        assert_ne!(count(&world, &format!("{table} WHERE alert = '{active}'")).await, 0, "{table}");
    }
}

#[tokio::test]
async fn the_audit_log_loses_only_its_old_entries() {
    let world = Setup::new().set("retention.audit", AGE).start().await;
    let more = "
        INSERT INTO audit (at, actor, action, detail)
        SELECT now() + CASE n WHEN 2500 THEN interval '1h' ELSE '0' END, 'someone', 'something', '{}'
        FROM generate_series(1, 2500) n";
    world.databases[0].execute(more).await;
    becomes(async || count(&world, "audit").await, 1).await;
    assert_eq!(count(&world, "audit WHERE at > now()").await, 1);
}
