//! A client ends in the true state, whatever fails on the way.

use super::*;

both!(
    a_notice_is_retried_until_its_200_and_only_then_recorded,
    an_exit_at_another_replica_waits_for_the_entry_in_flight_and_ends_its_retries,
    a_server_restart_repeats_only_what_was_not_acknowledged,
    a_client_that_starts_afresh_is_told_where_it_is
);

/// What operators see of a client: whether it is inside, and whether it has acknowledged that.
async fn recorded(world: &World, ue: &Ue) -> Vec<(bool, bool)> {
    let query = "SELECT inside, acknowledged FROM client_area_states WHERE service = $1 AND client_id = $2";
    let query = sqlx::query_as(query).bind(ue.service.name()).bind(ue.client_id.as_str());
    query.fetch_all(&world.databases[0].pool).await.unwrap()
}

async fn hazard(setup: Setup) -> (World, Vec<Ue>) {
    let world = with_areas(setup, [area("hazard", json!({}))]).start().await;
    let ues = trainees(&world).await;
    (world, ues)
}

async fn a_notice_is_retried_until_its_200_and_only_then_recorded(setup: Setup) {
    let (world, ues) = hazard(setup).await;
    let mut releases = Vec::new();
    for (ue, first) in ues.iter().zip([202, 403, 500]) {
        let (release, status) = tokio::sync::oneshot::channel();
        let held = Answer::Later(Box::pin(async { status.await.unwrap_or(500) }));
        ue.answer(Kind::AlertArea, [Answer::Status(first), held]);
        releases.push(release);
    }
    all_report(&ues, north(0.0)).await;
    for (ue, release) in ues.iter().zip(releases) {
        ue.next(Kind::AlertArea).await;
        ue.next(Kind::AlertArea).await;
        assert_eq!(recorded(&world, ue).await, [(true, false)]);
        release.send(200).unwrap();
        becomes(async || recorded(&world, ue).await, vec![(true, true)]).await;
    }
    assert_told(&world, &ues, &[]).await;
}

async fn an_exit_at_another_replica_waits_for_the_entry_in_flight_and_ends_its_retries(setup: Setup) {
    let (world, ues) = hazard(setup.replicas(2)).await;
    for ue in &ues {
        let release = ue.hold(Kind::AlertArea);
        ue.report(north(0.0)).await.accepted();
        ue.next(Kind::AlertArea).await;
        ue.use_replica(Some(world.servers[1].hop()));
        ue.report(north(10.0)).await.accepted();
        ue.report(north(900.0)).await.accepted();
        assert_eq!(recorded(&world, ue).await, [(false, false)]);
        let seen = "SELECT count(*) FROM supersessions WHERE seen";
        becomes(async || world.databases[0].number(seen).await, 1).await;
        assert!(ue.unread(Kind::AlertArea).is_empty());
        release.send(480).unwrap();
        assert_told(&world, std::slice::from_ref(ue), &[exit()]).await;
    }
}

async fn a_server_restart_repeats_only_what_was_not_acknowledged(setup: Setup) {
    let (world, ues) = hazard(setup.set("delivery.lease", "3s")).await;
    all_report(&ues, north(0.0)).await;
    assert_told(&world, &ues, &[entry()]).await;
    let late = [world.join(Service::Mcptt, "trainee/late", &[]).await];
    late[0].answer(Kind::AlertArea, [Answer::silence()]);
    all_report(&late, north(0.0)).await;
    late[0].next(Kind::AlertArea).await;
    world.servers[0].kill();
    world.servers[0].start().await;
    all_report(&ues, north(10.0)).await;
    assert_told(&world, &late, &[entry()]).await;
    assert_told(&world, &ues, &[]).await;
    all_report(&ues, north(900.0)).await;
    assert_told(&world, &ues, &[exit()]).await;
}

async fn a_client_that_starts_afresh_is_told_where_it_is(setup: Setup) {
    let (world, ues) = hazard(setup).await;
    let restart = async |log_off: bool| {
        for ue in &ues {
            if log_off {
                ue.log_off().await.accepted();
                assert_eq!(recorded(&world, ue).await, []);
            }
            ue.authorise(&ue.token).await.accepted();
        }
    };
    let age = "UPDATE positions SET measured_at = measured_at - interval '1 hour', stamped_at = NULL";
    all_report(&ues, north(0.0)).await;
    assert_told(&world, &ues, &[entry()]).await;
    for log_off in [false, true] {
        restart(log_off).await;
        all_report(&ues, north(0.0)).await;
        assert_told(&world, &ues, &[entry()]).await;
        restart(log_off).await;
        assert_told(&world, &ues, &[entry()]).await;

        // An old position proves nothing, and the next report is an entry again.
        world.databases[0].execute(age).await;
        restart(log_off).await;
        assert_told(&world, &ues, (!log_off).then(exit).as_slice()).await;
        all_report(&ues, north(0.0)).await;
        assert_told(&world, &ues, &[entry()]).await;
    }

    for ue in &ues {
        ue.log_off().await.accepted();
    }
    world.databases[0].execute("UPDATE area_reviews SET due_at = now()").await;
    let kept = "SELECT (SELECT count(*) FROM area_visits) + (SELECT count(*) FROM area_notices)";
    becomes(async || world.databases[0].number(kept).await, 0).await;
}
