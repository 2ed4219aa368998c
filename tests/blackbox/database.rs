//! Postgres in trouble, behind a pooler, and over TLS.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use mcalert_sip::Request;
use mcalert_tests::{Transport::Tcp, *};

/// Sends a request until the server is back, and insists on 503 until then.
async fn in_the_end(ue: &Ue, request: Request) {
    let status = async || ue.send(request.clone()).await.response().status();
    let served = |&status: &u16| {
        assert!(matches!(status, 200 | 500 | 503), "{status}");
        status == 200
    };
    until("the server to recover", status, served).await;
}

async fn join(world: &World, name: &str) -> Ue {
    let ue = world.ue(Service::Mcptt, name);
    in_the_end(&ue, ue.authorisation(&ue.token)).await;
    in_the_end(&ue, ue.affiliation(&[fire()])).await;
    ue
}

/// A server with the default timing, which reaches Postgres through the link.
async fn linked(postgres: &Instance) -> (World, Link, [Ue; 2]) {
    let link = Link::new(postgres.address, &[Tcp]).await;
    let world = Setup::new()
        .default_timing()
        .on(postgres)
        .set("database.url", database_url(link.address))
        .start()
        .await;
    let ues = [join(&world, "alice").await, join(&world, "bob").await];
    (world, link, ues)
}

/// Raises during an outage, and returns the request and how long its 503 took.
async fn refused(world: &World, ue: &Ue) -> (Request, Duration) {
    let (request, asked) = (ue.device().raise(&fire(), &at(1.0, 2.0)), Instant::now());
    assert!(ue.send(request.clone()).await.answered(503).header("Retry-After").is_some());
    let took = asked.elapsed();
    becomes(async || world.api().get("/readyz").await.status, 503).await;
    world.api().get("/healthz").await.ok();
    (request, took)
}

#[tokio::test]
async fn an_outage_gets_503_and_the_server_recovers_by_itself() {
    let postgres = Instance::postgres().await;
    postgres.start().await;
    let (world, link, [alice, bob]) = linked(&postgres).await;
    for crash in [true, false] {
        if crash {
            postgres.crash().await
        } else {
            link.cut()
        }
        let (request, took) = refused(&world, &alice).await;
        if crash {
            postgres.start().await
        } else {
            link.mend()
        }
        let back = Instant::now();
        in_the_end(&alice, request).await;
        bob.next(Kind::Raise).await;
        let outage = if crash { "crash" } else { "silence" };
        println!(
            "Postgres {outage}: 503 after {took:.2?}; alert delivered {:.2?} after its end",
            back.elapsed()
        );
        assert_eq!(world.active_alerts(Service::Mcptt).await.len(), 1);
        in_the_end(&alice, alice.device().cancel(&Cancel::own(&fire()))).await;
        bob.next(Kind::Cancel).await;
        bob.unread(Kind::Raise);
    }
}

#[tokio::test]
async fn fail_over_to_a_synchronous_standby_loses_nothing() {
    let primary = Instance::postgres().await;
    primary.configure("synchronous_standby_names = '*'");
    primary.start().await;
    let standby = primary.standby().await;
    standby.configure("synchronous_standby_names = ''");
    standby.start().await;
    let (world, link, [alice, bob]) = linked(&primary).await;

    // Bob refuses for now, so that every notice is still owed when the primary dies.
    let names = Vec::from_iter((0..20).map(|index| format!("g{index}")));
    let groups = Vec::from_iter(names.iter().map(|name| group(name)));
    let entries = names.iter().map(|name| group_entry(name, &["alice", "bob"], json!({})));
    world.load(json!({"groups": Vec::from_iter(entries)})).await;
    in_the_end(&bob, bob.affiliation(groups.iter().chain([&fire()]))).await;
    bob.script(|_| Answer::Status(480));
    for group in &groups {
        in_the_end(&alice, alice.device().raise(group, &at(1.0, 2.0))).await;
    }
    primary.crash().await;
    link.redirect(standby.address);
    // The standby answers, but cannot write yet.
    let (request, took) = refused(&world, &alice).await;
    bob.script(|_| Answer::OK);
    assert_eq!(standby.number("SELECT pg_promote()::int::bigint").await, 1);
    let promoted = Instant::now();
    in_the_end(&alice, request).await;
    let served = promoted.elapsed();
    becomes(async || bob.state().active_alerts.len(), groups.len() + 1).await;
    assert_eq!(world.active_alerts(Service::Mcptt).await.len(), groups.len() + 1);
    println!(
        "fail-over: 503 after {took:.2?}; 200 {served:.2?} and all delivered {:.2?} after promotion",
        promoted.elapsed()
    );
}

#[tokio::test]
async fn replicas_work_through_pgbouncer_in_transaction_mode() {
    let postgres = Instance::postgres().await;
    postgres.start().await;
    let pooler = postgres.pgbouncer();
    pooler.start().await;
    let world = Setup::new().replicas(2).on(&pooler).set("database.transaction_pooling", true).start().await;
    let scene = async |service| {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &[fire()]).await;
        for server in world.servers.iter().cycle().take(4) {
            alice.use_replica(Some(server.hop()));
            alice.report(at(1.0, 2.0)).await.accepted();
            alice.raise(&fire()).await.accepted();
            bob.next(Kind::Raise).await;
        }
        becomes(async || world.active_alerts(service).await[0]["delivery"]["delivered"].take(), json!(1))
            .await;
        alice.cancel(Cancel::own(&fire())).await.accepted();
        bob.next(Kind::Cancel).await;
    };
    join_all(Service::ALL.map(scene)).await;
    for server in &world.servers {
        assert!(server.stop().await.success());
        server.start().await;
        assert!(!server.log().contains("prepared statement"), "{}", server.log());
    }
}

#[tokio::test]
async fn postgres_is_reached_over_tls_and_its_certificate_is_checked() {
    let (authority, postgres) = (Authority::generate(), Instance::postgres().await);
    let (certificate, key) = authority.issue();
    postgres.write("data/server.crt", &certificate);
    postgres.write("data/server.key", &key);
    postgres.configure("ssl = on");
    postgres.start().await;
    let setup = Setup::new().on(&postgres).file("ours.pem", authority.pem());
    let world = setup.file("other.pem", Authority::generate().pem()).prepare().await;
    let server = &world.servers[0];
    let trust = |file| {
        let (url, file) = (database_url(postgres.address), world.path().join(file));
        server.set("database.url", format!("{url}?sslmode=verify-full&sslrootcert={}", file.display()));
    };
    trust("other.pem");
    run(server.command(), "").await.failed_saying(&["certificate"]);

    trust("ours.pem");
    world.start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    alice.raise(&fire()).await.accepted();
    bob.next(Kind::Raise).await;
    let query = "SELECT min(ssl::int)::bigint FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'mcalert'";
    assert_eq!(postgres.number(query).await, 1);
}

/// A deadline drops the request's future wherever it is: in BEGIN while the link is cut, or in COMMIT.
#[tokio::test]
async fn a_request_that_is_dropped_midway_leaves_no_transaction_open_and_loses_nothing() {
    let postgres = Instance::postgres().await;
    postgres.start().await;
    let (world, link, [alice, bob]) = linked(&postgres).await;
    let raise = alice.device().raise(&fire(), &at(1.0, 2.0));
    in_the_end(&alice, alice.device().cancel(&Cancel::own(&fire()))).await;
    link.cut();
    alice.send(raise.clone()).await.answered(503);
    link.mend();
    in_the_end(&alice, raise).await;
    // Were the dropped BEGIN still open on a reused connection, no other session would see this.
    assert_eq!(postgres.number("SELECT count(*) FROM alerts").await, 1);

    let slow_commit = "
        CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(2.5); RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER linger AFTER UPDATE ON alerts INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION linger();
        SELECT 0::bigint";
    postgres.number(slow_commit).await;
    let cancelled = async || {
        alice.send(alice.device().cancel(&Cancel::own(&fire()))).await.response();
        postgres.number("SELECT count(cancelled_at) FROM alerts").await
    };
    becomes(cancelled, 1).await;
    // The commit outlived the request that made it, and its notice goes out all the same.
    bob.next(Kind::Cancel).await;
    assert_eq!(world.active_alerts(Service::Mcptt).await.len(), 0);
    let open = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'mcalert' AND xact_start < now() - interval '1s'";
    becomes(async || postgres.number(open).await, 0).await;
}
