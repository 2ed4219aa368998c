//! What is stored: each recipient's outcome, and everything that a restart needs.

use mcalert_tests::*;

arrangements!(
    each_recipients_outcome_is_recorded,
    a_cancel_waits_for_the_raise_in_flight,
    no_answer_comes_before_the_commit,
    after_kill_9_everything_is_there_and_unsent_notices_go_out,
);

/// `state`, `attempts` and `last_status` of a client's record.
fn outcome(records: &[Value], ue: &Ue) -> Value {
    let record = records
        .iter()
        .find(|record| record["user"] == ue.user.as_str())
        .expect("each recipient has a record");
    // A separate controlling function knows a client by its participating function.
    assert!(record["identity"] == ue.identity || record["identity"] == ue.psi, "{record}");
    json!([record["state"], record["attempts"], record["last_status"]])
}

async fn each_recipients_outcome_is_recorded(setup: Setup) {
    let world = setup.start().await;
    let scene = async |service| {
        let names = ["alice", "bob", "carol", "dave", "trainee"];
        let [alice, prompt, busy, refusing, slow] = world.join_all(service, names, &[fire()]).await;
        busy.answer(Kind::Raise, [Answer::Status(480)]);
        refusing.answer(Kind::Raise, [Answer::Status(603)]);
        let release = slow.hold(Kind::Raise);
        alice.raise(&fire()).await.accepted();

        let counts = async || {
            let delivery = world.active_alerts(service).await[0]["delivery"].take();
            ["total", "delivered", "pending", "failed"].map(|key| delivery[key].as_u64())
        };
        becomes(&counts, [4, 2, 1, 1].map(Some)).await;
        let id = world.alert_id(&alice, &fire()).await;
        let records = world.deliveries(&id, "raise").await;
        assert_eq!(outcome(&records, &prompt), json!(["delivered", 1, 200]));
        assert_eq!(outcome(&records, &busy), json!(["delivered", 2, 200]));
        assert_eq!(outcome(&records, &refusing), json!(["failed", 1, 603]));
        assert_eq!(outcome(&records, &slow)[0], "pending");
        release.send(200).expect("the notice is waiting");
        becomes(&counts, [4, 3, 0, 1].map(Some)).await;

        alice.cancel(Cancel::own(&fire())).await.accepted();
        let delivered =
            |records: &Vec<Value>| records.iter().filter(|it| it["state"] == "delivered").count() == 4;
        until("the cancel's records", async || world.deliveries(&id, "cancel").await, delivered).await;
        assert_eq!(refusing.unread(Kind::Raise).len(), 1);
    };
    futures_util::future::join_all(Service::ALL.map(scene)).await;
}

async fn a_cancel_waits_for_the_raise_in_flight(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [alice, bob, slow] = world.join_all(service, ["alice", "bob", "carol"], &[fire()]).await;
        let release = slow.hold(Kind::Raise);
        alice.raise(&fire()).await.accepted();
        slow.next(Kind::Raise).await;
        alice.cancel(Cancel::own(&fire())).await.accepted();
        bob.next(Kind::Cancel).await;
        assert_eq!(slow.unread(Kind::Cancel).len(), 0);

        // A temporary refusal would be retried, had the cancel not superseded the raise.
        release.send(480).expect("the notice is waiting");
        slow.next(Kind::Cancel).await;
        world.assert_no(Kind::Raise, &[&slow]).await;
    }
}

async fn no_answer_comes_before_the_commit(setup: Setup) {
    let world = setup.start().await;
    // A deferred trigger fails the COMMIT itself, after every statement has succeeded.
    let refuse = "
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'the disk is full'; END $$;
        CREATE CONSTRAINT TRIGGER refuse AFTER INSERT OR UPDATE ON alerts INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION refuse()";
    let database = world.databases.last().expect("there is a database");
    for service in Service::ALL {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &[fire()]).await;
        for (request, kind, alerts) in [
            (alice.device().raise(&fire(), &at(1.0, 2.0)), Kind::Raise, 0),
            (alice.device().cancel(&Cancel::own(&fire())), Kind::Cancel, 1),
        ] {
            database.execute(refuse).await;
            assert!(alice.send(request.clone()).await.response().status() >= 500);
            world.assert_no(kind, &[&bob]).await;
            assert_eq!(world.active_alerts(service).await.len(), alerts);

            database.execute("DROP FUNCTION refuse CASCADE").await;
            alice.send(request).await.accepted();
            bob.next(kind).await;
        }
    }
}

async fn after_kill_9_everything_is_there_and_unsent_notices_go_out(setup: Setup) {
    let world = setup.start().await;
    let mut scenes = Vec::new();
    for service in Service::ALL {
        let [alice, bob, deaf] = world.join_all(service, ["alice", "bob", "carol"], &[fire()]).await;
        deaf.script(|_| Answer::silence());
        alice.set_position(at(40.7128, -74.006));
        alice.raise(&fire()).await.accepted();
        deaf.next(Kind::Raise).await;
        scenes.push((world.alert_id(&alice, &fire()).await, [alice, bob, deaf]));
    }
    world.servers.iter().for_each(Server::kill);
    for (_, [.., deaf]) in &scenes {
        deaf.unread(Kind::Raise);
        deaf.script(|_| Answer::OK);
    }
    futures_util::future::join_all(world.servers.iter().map(Server::start)).await;

    for (id, [alice, bob, deaf]) in &scenes {
        assert_near(&deaf.next(Kind::Raise).await, 40.7128, -74.006);
        assert_eq!(&world.alert_id(alice, &fire()).await, id);
        alice.cancel(Cancel::own(&fire())).await.accepted();
        for ue in [bob, deaf] {
            ue.next(Kind::Cancel).await;
        }
        bob.raise(&fire()).await.accepted();
        alice.next(Kind::Raise).await;
    }
}

#[tokio::test]
async fn a_fan_out_writes_no_row_for_each_recipient() {
    const RECIPIENTS: usize = 300;
    let names = Vec::from_iter((0..=RECIPIENTS).map(|index| format!("member{index}")));
    let users =
        Vec::from_iter(names.iter().map(|name| user_entry(name, json!({"implicit_affiliations": [fire()]}))));
    let everybody = group_entry("fire", &Vec::from_iter(names.iter().map(String::as_str)), json!({}));
    let setup = Setup::new().set("location.enabled", false);
    let world = setup.directory(json!({"users": users, "groups": [everybody]})).start().await;
    let mut ues = Vec::new();
    for batch in names.chunks(20) {
        ues.extend(
            futures_util::future::join_all(batch.iter().map(|name| world.join(Service::Mcptt, name, &[])))
                .await,
        );
    }
    // Counts the rows that the server writes to any table but that of its lease.
    let counter = "
        CREATE SEQUENCE written;
        CREATE FUNCTION count_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('written'); RETURN NULL; END $$";
    let triggers = "
        DO $$ DECLARE name text; BEGIN
            FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'replicas' LOOP
                EXECUTE format('CREATE TRIGGER counted AFTER INSERT OR UPDATE OR DELETE ON %I
                                FOR EACH ROW EXECUTE FUNCTION count_row()', name);
                COMMIT;
            END LOOP;
        END $$";
    let database = &world.databases[0];
    database.execute(counter).await;
    database.execute(triggers).await;

    ues[0].raise(&fire()).await.accepted();
    for ue in &ues[1..] {
        ue.next(Kind::Raise).await;
    }
    world.settle().await;
    assert_eq!(world.active_alerts(Service::Mcptt).await[0]["delivery"]["delivered"], RECIPIENTS);
    let written = database.number("SELECT last_value FROM written").await;
    assert!((2..RECIPIENTS as i64 / 3).contains(&written), "{written} rows were written");
}
