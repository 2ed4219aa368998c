//! SUBSCRIBE and NOTIFY at the participating function: dialogs, their order, their bounds and their end.

use mcalert_bodies::{AnswerMode, Kind as Body, PocSettings};
use mcalert_sip::Part;
use mcalert_tests::*;

both!(
    others_are_watched_only_while_the_right_lasts,
    settings_are_shown_to_their_own_user_only,
    notifies_keep_their_order_across_replicas_and_outlive_one,
    a_subscriber_cannot_make_the_server_hold_ever_more
);

arrangements!(
    each_change_is_notified_and_each_publish_echoed,
    the_directory_takes_effect_on_live_affiliations
);
arrangements!(a_dialog_is_refreshed_fetched_and_ended);

const SUBSCRIPTIONS: &str = "SELECT count(*) FROM subscriptions";

async fn each_change_is_notified_and_each_publish_echoed(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let alice = world.join(service, "alice", &[fire()]).await;
        let mut all =
            alice.watch_with(alice.subscription(Topic::Affiliations, &alice.user, FOREVER, &[])).await;
        let first = all.next().await;
        assert_eq!(entries(&first, alice.client_id.as_str()), ["fire"]);
        let presence = first.presence.expect("a NOTIFY has the state");
        assert_eq!((&*presence.entity, presence.p_id), (alice.user.as_str(), None));
        assert!(presence.tuples[0].affiliations[0].expires > Some(chrono::Utc::now()));
        assert_eq!(first.request.header("Event"), Some("presence"));
        assert!(
            String::from_utf8_lossy(first.request.body())
                .contains(&format!("urn:3gpp:ns:{service}PresInfo:1.0"))
        );

        // The second changes nothing, and is answered by a NOTIFY all the same.
        for _ in 0..2 {
            let publish = alice.affiliation(&[police(), group("unknown")]);
            alice.send(publish.clone()).await.accepted();
            let echo = all.echo(&publish).await;
            if entries(&echo, alice.client_id.as_str()) != ["police"] {
                all.shows(&alice, &["police"]).await;
            }
        }
        alice.raise(&fire()).await.accepted();
        assert_eq!(all.shows(&alice, &["fire", "police"]).await.presence.and_then(|body| body.p_id), None);

        let radio = world.join(service, "alice/radio", &[police()]).await;
        all.shows(&radio, &["police"]).await;
        let mut one = alice
            .watch_with(alice.subscription(Topic::Affiliations, &alice.user, FOREVER, &[&radio.client_id]))
            .await;
        let tuples = one.next().await.presence.expect("a NOTIFY has the state").tuples;
        assert_eq!(Vec::from_iter(tuples.iter().map(|tuple| &*tuple.id)), [radio.client_id.as_str()]);
        radio.log_off().await.accepted();
        one.shows(&radio, &[]).await;
        alice.log_off().await.accepted();
        assert_eq!(entries(&all.ends("noresource").await, alice.client_id.as_str()), [""; 0]);
    }
}

async fn the_directory_takes_effect_on_live_affiliations(setup: Setup) {
    let world = setup.start().await;
    let names = ["deleted", "disabled", "kept", "narrowed"];
    let groups = names.map(|name| group_entry(name, &["alice", "bob"], json!({})));
    world.load(json!({"groups": groups})).await;
    let mut watched = Vec::new();
    for service in Service::ALL {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &names.map(group)).await;
        let dispatcher = world.join(service, "dispatcher", &[]).await;
        let watches = [&alice, &dispatcher].map(|ue| ue.watch(Topic::Affiliations, &alice.user));
        let watches = futures_util::future::join_all(watches).await;
        watched.push((alice, bob, watches));
    }
    let mut all_show = async |expected: &[&str]| {
        for (alice, _, watches) in &mut watched {
            for watch in watches {
                watch.shows(alice, expected).await;
            }
        }
    };
    // Only the controlling function is told of these, so apart the other must learn by its subscription.
    let change = async |entry| world.api().post("/v1/directory", json!({"groups": [entry]})).await.ok();
    change(group_entry("narrowed", &["bob"], json!({}))).await;
    all_show(&["deleted", "disabled", "kept"]).await;
    change(group_entry("disabled", &["alice", "bob"], json!({"disabled": true}))).await;
    all_show(&["deleted", "kept"]).await;
    world.api().delete(&format!("/v1/groups/{}", encoded(group("deleted")))).await.ok();
    all_show(&["kept"]).await;

    world.participating_api().delete(&format!("/v1/users/{}", encoded(user("alice")))).await.ok();
    for (alice, bob, watches) in &mut watched {
        for watch in watches {
            assert_eq!(entries(&watch.ends("noresource").await, alice.client_id.as_str()), [""; 0]);
        }
        world.settle().await;
        for name in ["narrowed", "kept"] {
            bob.raise(&group(name)).await.accepted();
        }
        assert!(world.active_alerts(bob.service).await.iter().all(|alert| alert["delivery"]["total"] == 0));
    }
}

async fn a_dialog_is_refreshed_fetched_and_ended(setup: Setup) {
    let world = setup.start().await;
    let mut lapsing = Vec::new();
    for service in Service::ALL {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &[fire()]).await;
        let subscribe = |seconds| alice.subscription(Topic::Affiliations, &alice.user, seconds, &[]);
        let mut fetch = alice.watch_with(subscribe(0)).await;
        assert_eq!(entries(&fetch.ends("timeout").await, alice.client_id.as_str()), ["fire"]);
        fetch.renew(60).await.answered(481);

        // The dialog's route set, target and event ID shape its NOTIFYs.
        let route = format!("<{}>", world.core.uri(world.setup.transport));
        let request = without(&subscribe(600), &["Event", "Contact"])
            .with_header("Event", "presence;id=7")
            .with_header("Contact", "<sip:alice@192.0.2.1:5070>")
            .with_header("Record-Route", &route);
        let mut watch = alice.watch_with(request.clone()).await;
        let first = watch.next().await.request;
        assert_eq!((first.uri(), first.header("Route")), ("sip:alice@192.0.2.1:5070", Some(&*route)));
        assert_eq!(first.header("Event"), Some("presence;id=7"));
        let repeated = alice.send(request).await.accepted();
        assert_eq!((repeated.to_tag(), repeated.header("Expires")), (first.from_tag(), Some("600")));

        let overtaken = watch.dialog.renewal(0);
        bob.send(watch.dialog.renewal(0)).await.answered(403);
        assert_eq!(watch.renew(FOREVER).await.accepted().header("Expires"), Some("4294967295"));
        watch.shows(&alice, &["fire"]).await;
        alice.send(overtaken).await.answered(500);
        watch.renew(0).await.accepted();
        watch.ends("timeout").await;
        watch.renew(60).await.answered(481);

        alice.send(without(&subscribe(60), &["Event"]).with_header("Event", "dialog")).await.answered(489);
        let carol = world.ue(service, "carol");
        carol.send(carol.subscription(Topic::Affiliations, &carol.user, 60, &[])).await.refused(404, 141);
        lapsing.push(alice.watch_with(subscribe(1)).await);
    }
    for watch in &mut lapsing {
        watch.ends("timeout").await;
    }
    becomes(async || world.databases[0].number(SUBSCRIPTIONS).await, 0).await;
}

async fn others_are_watched_only_while_the_right_lasts(setup: Setup) {
    let world = setup.start().await;
    let mut watches = Vec::new();
    for service in Service::ALL {
        let [alice, dispatcher] = world.join_all(service, ["alice", "dispatcher"], &[]).await;
        for topic in [Topic::Affiliations, Topic::Aliases] {
            alice.send(alice.subscription(topic, &dispatcher.user, FOREVER, &[])).await.answered(403);
            dispatcher
                .send(dispatcher.subscription(topic, &user("nobody"), FOREVER, &[]))
                .await
                .answered(404);
            watches.push(dispatcher.watch(topic, &alice.user).await);
        }
        // A user can be watched before they have a client.
        let mut watch = dispatcher.watch(Topic::Affiliations, &user("bob")).await;
        watch.shows(&world.join(service, "bob", &[police()]).await, &["police"]).await;
        watches.push(watch);
    }
    world.load(json!({"users": [user_entry("dispatcher", json!({}))]})).await;
    for watch in &mut watches {
        assert!(watch.ends("rejected").await.request.body().is_empty());
    }
}

async fn settings_are_shown_to_their_own_user_only(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [alice, dispatcher] = world.join_all(service, ["alice", "dispatcher"], &[]).await;
        dispatcher
            .send(dispatcher.subscription(Topic::Settings, &alice.user, FOREVER, &[]))
            .await
            .answered(403);
        let mut watch = alice.watch(Topic::Settings, &alice.user).await;
        let settings = PocSettings {
            client_id: Some(alice.client_id.clone()),
            answer_mode: service.pick([true, true, false]).then_some(AnswerMode::Manual),
            profile_index: Some(3),
            multiplex: None,
        };
        let parts = [
            alice.info_part(&alice.about(&alice.user)),
            Part::new(Body::Settings.content_type(), settings.to_xml(service)),
        ];
        alice.send(alice.publish("poc-settings", FOREVER, &parts)).await.accepted();
        let notify = watch.next().await.request;
        assert_eq!(notify.header("Event"), Some("poc-settings"));
        assert_eq!(PocSettings::parse(notify.body()).ok(), Some(settings));

        let radio = world.join(service, "alice/radio", &[]).await;
        let both = String::from_utf8_lossy(watch.next().await.request.body()).into_owned();
        assert!(both.contains(radio.client_id.as_str()) && both.contains(alice.client_id.as_str()), "{both}");
    }
}

async fn notifies_keep_their_order_across_replicas_and_outlive_one(setup: Setup) {
    let world = setup.replicas(2).start().await;
    let mut watched = Vec::new();
    for service in Service::ALL {
        let alice = world.join(service, "alice", &[]).await;
        let mut watch = alice.watch(Topic::Affiliations, &alice.user).await;
        let release = alice.hold(Kind::Notify);
        let mut publishes = Vec::new();
        for round in 0..6 {
            alice.use_replica(Some(world.servers[round % 2].hop()));
            publishes.push(alice.affiliation(&[[fire(), police()][round % 2].clone()]));
            alice.send(publishes[round].clone()).await.accepted();
        }
        world.affiliations_settle().await;
        watch.echo(&publishes[0]).await;
        assert!(alice.unread(Kind::Notify).is_empty(), "a NOTIFY passed one that was not answered");
        release.send(200).expect("the NOTIFY is held");
        for publish in &publishes[1..] {
            assert_eq!(entries(&watch.echo(publish).await, alice.client_id.as_str()), ["police"]);
        }
        watched.push((alice, watch));
    }
    world.settle().await;
    world.servers[0].kill();
    for (alice, watch) in &mut watched {
        watch.renew(600).await.accepted();
        alice.affiliate(&[fire()]).await.accepted();
        watch.shows(alice, &["fire"]).await;
    }
}

async fn a_subscriber_cannot_make_the_server_hold_ever_more(setup: Setup) {
    let world = setup.start().await;
    let database = &world.databases[0];
    for service in Service::ALL {
        let alice = world.join(service, "alice", &[]).await;
        let mut watch = alice.watch(Topic::Affiliations, &alice.user).await;
        let release = alice.hold(Kind::Notify);
        for _ in 0..24 {
            alice.affiliate(&[fire()]).await.accepted();
        }
        becomes(async || database.number("SELECT count(*) FROM subscription_changes").await, 0).await;
        assert_eq!(
            database.number("SELECT max(jsonb_array_length(echoes))::bigint FROM subscriptions").await,
            16
        );
        assert_eq!(
            database.number("SELECT count(*) FROM open_notices WHERE topic LIKE 'subscription%'").await,
            1
        );
        watch.next().await;
        release.send(481).expect("the NOTIFY is held");
        becomes(async || database.number(SUBSCRIPTIONS).await, 0).await;
        watch.renew(60).await.answered(481);
        world.assert_no(Kind::Notify, &[&alice]).await;
    }

    let bob = world.join(Service::Mcptt, "bob", &[]).await;
    let mut oldest = bob.watch(Topic::Affiliations, &bob.user).await;
    for _ in 0..4 {
        bob.watch(Topic::Affiliations, &bob.user).await;
    }
    oldest.ends("rejected").await;
    becomes(async || database.number(SUBSCRIPTIONS).await, 4).await;
    let fill = "
        INSERT INTO subscriptions (id, role, service, package, subscriber, user_id, tuples, dialog, expires_at, due_at)
        SELECT gen_random_uuid(), role, service, package, subscriber, 'other', tuples, dialog, expires_at, expires_at
        FROM subscriptions, generate_series(1, 511)";
    database.execute(fill).await;
    let refusal = bob.send(bob.subscription(Topic::Aliases, &bob.user, FOREVER, &[])).await.answered(403);
    assert_eq!(warning_of(&refusal).as_deref(), Some("a client may have 2048 subscriptions at most"));
}

#[tokio::test]
async fn a_change_that_began_before_the_subscription_is_notified() {
    let world = Setup::new().start().await;
    let alice = world.join(Service::Mcptt, "alice", &[fire()]).await;
    let mut import = world.databases[0].pool.begin().await.expect("a transaction starts");
    sqlx::raw_sql("DELETE FROM members").execute(&mut *import).await.expect("members can be removed");
    let mut watch = alice.watch(Topic::Affiliations, &alice.user).await;
    import.commit().await.expect("the removal commits");
    watch.shows(&alice, &[]).await;
}

#[tokio::test]
async fn a_subscription_restored_from_another_cluster_comes_to_rest() {
    let world = Setup::new().start().await;
    let alice = world.join(Service::Mcptt, "alice", &[fire()]).await;
    let mut watch =
        alice.watch_with(alice.subscription(Topic::Affiliations, &alice.user, FOREVER, &[])).await;
    watch.next().await;
    let database = &world.databases[0];
    database.execute("UPDATE subscriptions SET horizon = '50000000000', due_at = now()").await;
    let resting = format!("{SUBSCRIPTIONS} WHERE due_at = expires_at");
    becomes(async || database.number(&resting).await, 1).await;
}
