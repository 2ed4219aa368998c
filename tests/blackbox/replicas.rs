//! Several replicas on one database: no stickiness, one order, and take-over.

use std::time::{Duration, Instant};

use mcalert_tests::{Transport::*, *};
use nix::sys::signal::Signal;

arrangements!(any_replica_takes_any_request, retries_and_order_hold_across_replicas);

/// A short lease, so that take-over is soon. A stall of the test machine then causes duplicates.
fn pair() -> Setup {
    Setup::new().replicas(2).set("delivery.lease", "2s")
}

fn through<'a>(ue: &'a Ue, server: &Server) -> &'a Ue {
    ue.use_replica(Some(server.hop()));
    ue
}

fn last_word(ue: &Ue) -> Option<Kind> {
    ue.seen().iter().map(Kind::of).rfind(|kind| matches!(kind, Kind::Raise | Kind::Cancel))
}

async fn any_replica_takes_any_request(setup: Setup) {
    let area = json!({
        "id": "quarry", "kind": "emergency_alert", "radius_m": 500,
        "geometry": {"type": "Point", "coordinates": [2.0, 48.0]},
    });
    let world = setup.replicas(3).directory(json!({"areas": [area]})).start().await;
    let [a, b, c] = world.participating() else { unreachable!() };
    for service in Service::ALL {
        let [alice, bob, trainee] = ["alice", "bob", "trainee"].map(|name| world.ue(service, name));
        for ue in [&alice, &bob, &trainee] {
            through(ue, a).authorise(&ue.token).await.accepted();
            through(ue, b).affiliate(&[fire()]).await.accepted();
        }
        world.affiliations_settle().await;
        let raise = alice.device().raise(&fire(), &at(1.0, 2.0));
        let send = |server: &Server| {
            let asserted =
                raise.clone().with_header("P-Asserted-Identity", format_args!("<{}>", alice.identity));
            world.core.send_to(server.hop(), asserted)
        };
        let (first, second) = tokio::join!(send(c), send(b));
        first.accepted();
        second.accepted();
        assert_near(&bob.next(Kind::Raise).await, 1.0, 2.0);
        through(&alice, a).cancel(Cancel::own(&fire())).await.accepted();
        bob.next(Kind::Cancel).await;
        // A copy that turns up after the cancel must not raise the alert again.
        send(a).await.accepted();
        world.assert_no(Kind::Raise, &[&bob]).await;
        assert_eq!(world.active_alerts(service).await, [] as [Value; 0]);
        assert_eq!(world.databases[0].number("SELECT count(*) FROM remote_alerts").await, 0);

        for server in [a, b] {
            through(&trainee, server).report(at(48.0, 2.0)).await.accepted();
        }
        through(&trainee, c).report(at(48.1, 2.0)).await.accepted();
        let left = |received: &Received| received.info.alert_area == Some(false);
        trainee.next_where("exit", left).await;
        assert!(trainee.unread(Kind::AlertArea).len() <= 1, "an entry that two replicas saw is told once");
    }
}

async fn retries_and_order_hold_across_replicas(setup: Setup) {
    let world = setup.replicas(2).start().await;
    let [a, b] = world.participating() else { unreachable!() };
    let scene = async |service| {
        let [alice, bob, slow, busy] =
            world.join_all(service, ["alice", "bob", "carol", "dave"], &[fire()]).await;
        let release = slow.hold(Kind::Raise);
        busy.answer(Kind::Raise, std::iter::repeat_with(|| Answer::Status(480)));
        through(&alice, a).raise(&fire()).await.accepted();
        for ue in [&slow, &busy, &busy] {
            ue.next(Kind::Raise).await;
        }
        through(&alice, b).cancel(Cancel::own(&fire())).await.accepted();
        for ue in [&bob, &busy] {
            ue.next(Kind::Cancel).await;
        }
        assert_eq!(last_word(&slow), Some(Kind::Raise));
        let release_cancel = slow.hold(Kind::Cancel);
        release.send(480).expect("the notice is waiting");
        slow.next(Kind::Cancel).await;

        // A raise does not wait for the cancel in flight, which may thus overtake it, so it comes once more.
        assert_eq!(last_word(&busy), Some(Kind::Cancel));
        busy.script(|_| Answer::OK);
        through(&alice, a).raise(&fire()).await.accepted();
        slow.next(Kind::Raise).await;
        release_cancel.send(200).expect("the notice is waiting");
        slow.next(Kind::Raise).await;
        [alice, bob, slow, busy]
    };
    let ues = futures_util::future::join_all(Service::ALL.map(scene)).await;
    world.settle().await;
    for [_, _, slow, _] in &ues {
        assert_eq!((slow.unread(Kind::Raise).len(), slow.state().active_alerts.len()), (0, 1));
    }
}

#[derive(Clone, Copy, Debug)]
enum Loss {
    Killed,
    Frozen,
    CutOff,
    LostCore,
    Terminated,
}

const LOSSES: [Loss; 5] = [Loss::Killed, Loss::Frozen, Loss::CutOff, Loss::LostCore, Loss::Terminated];

/// Two replicas. The first reaches the core and Postgres through links.
struct Pair {
    world: World,
    core: Link,
    database: Link,
    _postgres: Instance,
}

impl Pair {
    async fn start(setup: Setup) -> Self {
        let postgres = Instance::postgres().await;
        postgres.start().await;
        let world = setup.on(&postgres).prepare().await;
        let (core, database) =
            (Link::new(world.core.address(), &[Tcp]).await, Link::new(postgres.address, &[Tcp]).await);
        world.servers[0].set("sip.outbound", json!([core.uri(Tcp)]));
        world.servers[0].set("database.url", database_url(database.address));
        world.start().await;
        Self { world, core, database, _postgres: postgres }
    }

    /// How long after the loss of a replica the other sends what that one had in flight.
    async fn take_over(&mut self, loss: Loss, [alice, bob]: &[Ue; 2]) -> Duration {
        let [a, b] = &self.world.servers[..] else { unreachable!() };
        becomes(async || a.api.get("/readyz").await.status, 200).await;
        bob.answer(Kind::Raise, [Answer::silence()]);
        through(alice, a).raise(&fire()).await.accepted();
        bob.next(Kind::Raise).await;
        let lost = Instant::now();
        match loss {
            Loss::Killed => a.kill(),
            Loss::Frozen => a.freeze(),
            Loss::CutOff => [&self.core, &self.database].into_iter().for_each(Link::cut),
            Loss::LostCore => self.core.close(),
            Loss::Terminated => a.signal(Signal::SIGTERM),
        }
        bob.next(Kind::Raise).await;
        let took = lost.elapsed();
        through(alice, b).cancel(Cancel::own(&fire())).await.accepted();
        bob.next(Kind::Cancel).await;

        match loss {
            Loss::Frozen => a.thaw(),
            Loss::CutOff => [&self.core, &self.database].into_iter().for_each(Link::mend),
            Loss::LostCore => {
                assert!(a.stop().await.success());
                self.core = Link::new(self.world.core.address(), &[Tcp]).await;
                a.set("sip.outbound", json!([self.core.uri(Tcp)]));
            }
            Loss::Killed | Loss::Terminated => becomes(async || a.is_running(), false).await,
        }
        if !a.is_running() {
            a.start().await;
        }
        becomes(async || a.api.get("/readyz").await.status, 200).await;
        assert_eq!(last_word(bob), Some(Kind::Cancel), "{loss:?}");
        bob.unread(Kind::Raise);
        bob.unread(Kind::Cancel);
        took
    }
}

#[tokio::test]
async fn another_replica_finishes_the_deliveries_of_one_that_is_lost() {
    // Timer F is then beyond the test's patience, so no retry can pass for a take-over.
    let mut pair = Pair::start(pair().set("sip.t1", "2s")).await;
    let ues = pair.world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    for loss in LOSSES {
        pair.take_over(loss, &ues).await;
    }
}

#[tokio::test]
#[ignore = "a measurement: scripts/faults times"]
async fn times_of_take_over() {
    let mut pair = Pair::start(Setup::new().replicas(2).default_timing()).await;
    let ues = pair.world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    for loss in LOSSES {
        let mut times = Vec::new();
        for _ in 0..5 {
            times.push(pair.take_over(loss, &ues).await);
        }
        println!("take-over, {loss:?}: {times:.2?}");
    }
}

#[tokio::test]
async fn a_raise_that_arrives_late_from_a_cut_off_replica_is_corrected() {
    let Pair { world, core, database, _postgres } = &Pair::start(pair()).await;
    let [a, b] = &world.servers[..] else { unreachable!() };
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    core.cut();
    through(&alice, a).raise(&fire()).await.accepted();
    becomes(async || core.holds("alert-ind"), true).await;
    database.cut();
    bob.next(Kind::Raise).await;
    through(&alice, b).cancel(Cancel::own(&fire())).await.accepted();
    bob.next(Kind::Cancel).await;

    core.mend();
    bob.next(Kind::Raise).await;
    database.mend();
    bob.next(Kind::Cancel).await;
    assert_eq!(last_word(&bob), Some(Kind::Cancel));
}

#[tokio::test]
async fn a_frozen_replica_wakes_without_repeating_a_superseded_raise() {
    let world = pair().transport(Udp).start().await;
    let [a, b] = &world.servers[..] else { unreachable!() };
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    bob.answer(Kind::Raise, std::iter::repeat_with(|| Answer::Status(480)));
    through(&alice, a).raise(&fire()).await.accepted();
    // Once the refusal is recorded, a retry is scheduled. It falls due during the freeze.
    let id = world.alert_id(&alice, &fire()).await;
    becomes(async || world.deliveries(&id, "raise").await[0]["last_status"].take(), json!(480)).await;
    a.freeze();
    through(&alice, b).cancel(Cancel::own(&fire())).await.accepted();
    bob.next(Kind::Cancel).await;
    bob.unread(Kind::Raise);
    a.thaw();
    becomes(async || a.api.get("/readyz").await.status, 200).await;
    through(&bob, a).raise(&police()).await.accepted();
    world.assert_no(Kind::Raise, &[&bob]).await;
}

#[tokio::test]
async fn a_participating_replica_that_wakes_relays_nothing_that_waited_for_it() {
    let world = pair().arrangement(Arrangement::Split).start().await;
    let [a, b] = world.participating() else { unreachable!() };
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    a.freeze();
    becomes(
        async || world.databases[0].number("SELECT count(*) FROM replicas WHERE lease_until > now()").await,
        1,
    )
    .await;
    world.core.route(&alice.psi, vec![a.hop()]);
    through(&alice, b).raise(&fire()).await.accepted();
    let for_bob = |leg: &mcalert_sip::Request| info_of(leg).request_uri.as_deref() == Some(bob.user.as_str());
    becomes(async || world.legs().iter().any(|leg| leg.method() == "MESSAGE" && for_bob(leg)), true).await;
    alice.cancel(Cancel::own(&fire())).await.accepted();
    let seen = "SELECT count(*) FROM supersessions WHERE NOT seen";
    becomes(async || world.databases[1].number(seen).await, 0).await;
    world.core.route(&alice.psi, vec![b.hop()]);
    a.thaw();
    bob.next(Kind::Cancel).await;
    world.assert_no(Kind::Raise, &[&bob]).await;
}

#[tokio::test]
async fn a_stopping_replica_refuses_new_work_and_finishes_what_it_has() {
    let world = Setup::new().set("delivery.drain", "60s").start().await;
    let (server, database) = (&world.servers[0], &world.databases[0]);
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    let mut obstacle = database.pool.begin().await.unwrap();
    sqlx::raw_sql("LOCK TABLE requests").execute(&mut *obstacle).await.unwrap();
    let group = fire();
    let stop = async {
        let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'requests'::regclass";
        until("the alert to wait", async || database.number(waiting).await, |&count| count > 0).await;
        server.signal(Signal::SIGTERM);
        becomes(async || server.api.get("/readyz").await.status, 503).await;
        server.api.get("/healthz").await.ok();
        assert!(bob.raise(&fire()).await.answered(503).header("Retry-After").is_some());
        obstacle.rollback().await.unwrap();
    };
    tokio::join!(alice.raise(&group), stop).0.accepted();
    bob.next(Kind::Raise).await;
    assert!(server.stop().await.success());
    assert_eq!(database.number("SELECT count(*) FROM replicas").await, 0);
}
