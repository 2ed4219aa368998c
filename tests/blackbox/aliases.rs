//! Functional aliases: who gets one, how it ends, and what it means for alerts and groups.

use futures_util::future::join_all;
use mcalert_bodies::Info;
use mcalert_model::AliasId;
use mcalert_tests::*;

arrangements!(an_alert_carries_only_an_active_alias, an_alias_can_forbid_leaving_a_group);

fn alias(name: &str) -> AliasId {
    user(name).as_str().parse().expect("users and aliases have IDs of one form")
}

fn entry(name: &str, users: &[&str], max_holders: Option<u32>) -> Value {
    json!({"id": alias(name), "users": Vec::from_iter(users.iter().map(|name| user(name))), "max_holders": max_holders})
}

fn aliases() -> Value {
    let users = ["alice", "bob", "dispatcher"];
    let mut fixed = entry("fixed", &users, Some(1));
    fixed["allow_take_over"] = false.into();
    json!({"aliases": [entry("driver", &users, Some(1)), entry("crew", &users, None), fixed]})
}

/// Publishes a set of aliases, and gives the client's entries in the NOTIFY that answers.
async fn ask(ue: &Ue, watch: &mut Watch, names: &[&str], take_over: bool) -> Vec<String> {
    let publish = ue.aliases(&Vec::from_iter(names.iter().map(|name| alias(name))), take_over);
    ue.send(publish.clone()).await.accepted();
    entries(&watch.echo(&publish).await, ue.client_id.as_str())
}

#[tokio::test]
async fn aliases_are_activated_refused_and_deactivated() {
    let world = Setup::new().directory(aliases()).start().await;
    for service in Service::ALL {
        let [alice, radio, bob, carol] =
            world.join_all(service, ["alice", "alice/radio", "bob", "carol"], &[fire()]).await;
        let mut watch = alice.watch(Topic::Aliases, &alice.user).await;
        let mut bobs = bob.watch(Topic::Aliases, &bob.user).await;
        assert_eq!(ask(&alice, &mut watch, &["driver", "crew", "driver"], false).await, ["crew", "driver"]);
        // The limit counts users, not their clients.
        assert_eq!(ask(&radio, &mut watch, &["driver"], false).await, ["driver"]);
        assert_eq!(ask(&bob, &mut bobs, &["driver", "crew"], false).await, ["crew"]);

        for (ue, name) in [(&carol, "crew"), (&alice, "unknown")] {
            let refusal = ue.activate(&[alias(name)]).await.answered(403);
            assert_eq!(
                warning_of(&refusal).is_some_and(|text| text.starts_with("201 ")),
                service == Service::Mcptt
            );
        }
        let dispatcher = world.join(service, "dispatcher", &[]).await;
        dispatcher.send(alice.aliases(&[], false)).await.answered(403);
        let brief = without(&alice.aliases(&[alias("crew")], false), &["Expires"]).with_header("Expires", 60);
        alice.send(brief).await.answered(423);
        alice.activate(&Vec::from_iter((0..65).map(|n| alias(&format!("a{n}"))))).await.answered(403);

        assert_eq!(ask(&alice, &mut watch, &["crew"], false).await, ["crew"]);
        radio.log_off().await.accepted();
        assert_eq!(ask(&bob, &mut bobs, &["driver"], false).await, ["driver"]);
        assert_eq!(ask(&bob, &mut bobs, &[], false).await, [""; 0]);
        // Only the entity tag tells what a PUBLISH without a body is about.
        let published = alice.activate(&[alias("crew")]).await.accepted();
        let tag = published.header("SIP-ETag").expect("a publication has a tag");
        alice.send(alice.publish("presence", 0, &[]).with_header("SIP-If-Match", tag)).await.accepted();
        let last = watch.shows(&alice, &[]).await.request;
        assert!(
            String::from_utf8_lossy(last.body()).contains(&format!("urn:3gpp:ns:{service}PresInfoFA:1.0"))
        );
        carol.raise(&fire()).await.accepted();
        join_all([&alice, &bob].map(|ue| ue.next(Kind::Raise))).await;
    }
}

#[tokio::test]
async fn taking_over_needs_the_right_and_an_alias_that_allows_it() {
    let world = Setup::new().directory(aliases()).start().await;
    for service in Service::ALL {
        let [alice, bob, dispatcher] = world.join_all(service, ["alice", "bob", "dispatcher"], &[]).await;
        let mut holder = alice.watch(Topic::Aliases, &alice.user).await;
        let mut bobs = bob.watch(Topic::Aliases, &bob.user).await;
        let mut taker = dispatcher.watch(Topic::Aliases, &dispatcher.user).await;
        let both = ["driver", "fixed"];
        assert_eq!(ask(&alice, &mut holder, &both, false).await, both);
        assert_eq!(ask(&bob, &mut bobs, &both, true).await, [""; 0]);
        assert_eq!(ask(&dispatcher, &mut taker, &both, false).await, ["driver take-over-possible"]);
        assert_eq!(ask(&dispatcher, &mut taker, &both, true).await, ["driver"]);
        assert_eq!(entries(&holder.next().await, alice.client_id.as_str()), ["fixed"]);
    }
}

#[tokio::test]
async fn the_directory_ends_aliases_that_it_no_longer_allows() {
    let world = Setup::new().directory(aliases()).start().await;
    let mut watched = Vec::new();
    for service in Service::ALL {
        let alice = world.join(service, "alice", &[]).await;
        alice.activate(&["crew", "driver", "fixed"].map(alias)).await.accepted();
        watched.push((alice.watch(Topic::Aliases, &alice.user).await, alice));
    }
    world.load(json!({"aliases": [entry("crew", &["bob"], None), entry("fixed", &["alice"], None)]})).await;
    world.api().delete(&format!("/v1/aliases/{}", encoded(alias("driver")))).await.ok();
    for (watch, alice) in &mut watched {
        watch.shows(alice, &["fixed"]).await;
    }
}

#[tokio::test]
async fn the_limit_on_holders_stands_when_replicas_race() {
    let names = ["alice", "bob", "carol", "dave", "oscar", "trainee"];
    let world = Setup::new()
        .replicas(2)
        .directory(json!({"aliases": [entry("pair", &names, Some(2))]}))
        .start()
        .await;
    let wanted = [alias("pair")];
    for service in Service::ALL {
        let ues = world.join_all(service, names, &[]).await;
        ues.iter()
            .zip(world.servers.iter().cycle())
            .for_each(|(ue, server)| ue.use_replica(Some(server.hop())));
        for _ in 0..4 {
            for (set, holders) in [(&wanted[..], 2), (&[], 0)] {
                join_all(ues.iter().map(async |ue| ue.activate(set).await.accepted())).await;
                assert_eq!(world.databases[0].number("SELECT count(*) FROM active_aliases").await, holders);
            }
        }
    }
}

async fn an_alert_carries_only_an_active_alias(setup: Setup) {
    let world = setup.directory(aliases()).start().await;
    for service in Service::ALL {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &[fire()]).await;
        alice.activate(&[alias("driver")]).await.accepted();
        bob.activate(&[alias("crew")]).await.accepted();
        for named in [None, Some("crew"), Some("unknown"), Some("driver")] {
            let info = Info { alert: Some(true), functional_alias: named.map(alias), ..alice.about(fire()) };
            alice.send(alice.message(&[alice.info_part(&info)])).await.accepted();
            let expected = named.filter(|&name| name == "driver").map(alias);
            assert_eq!(bob.next(Kind::Raise).await.info.functional_alias, expected);
            world.settle().await;
        }
        let late = world.join(service, "carol", &[fire()]).await;
        assert_eq!(late.next(Kind::Raise).await.info.functional_alias, Some(alias("driver")));
    }
}

async fn an_alias_can_forbid_leaving_a_group(setup: Setup) {
    let groups = [
        group_entry("fire", &["alice", "bob", "carol"], json!({"aliases_must_stay": [alias("driver")]})),
        group_entry(
            "police",
            &["alice", "bob", "carol"],
            json!({"last_alias_holder_must_stay": [alias("crew")]}),
        ),
    ];
    let world = setup.directory(aliases()).directory(json!({"groups": groups})).start().await;
    for service in Service::ALL {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &[fire(), police()]).await;
        alice.activate(&[alias("driver"), alias("crew")]).await.accepted();
        bob.activate(&[alias("crew")]).await.accepted();
        let leave = async |ue: &Ue| {
            let mut watch = ue.watch(Topic::Affiliations, &ue.user).await;
            let publish = ue.affiliation(&[]);
            ue.send(publish.clone()).await.accepted();
            entries(&watch.echo(&publish).await, ue.client_id.as_str())
        };
        assert_eq!(leave(&alice).await, ["fire"]);
        assert_eq!(leave(&bob).await, ["police"]);
        let carol = world.join(service, "carol", &[]).await;
        for (ue, group) in [(&alice, fire()), (&bob, police())] {
            carol.raise(&group).await.accepted();
            assert_eq!(ue.next(Kind::Raise).await.info.calling_group, Some(group));
            ue.activate(&[]).await.accepted();
            assert_eq!(leave(ue).await, [""; 0]);
        }
    }
}
