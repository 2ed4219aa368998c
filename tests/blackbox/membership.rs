//! Who is affiliated: by PUBLISH, from the profile, and by an alert.

use mcalert_model::GroupId;
use mcalert_tests::*;

arrangements!(
    a_publish_is_the_clients_whole_wanted_set,
    a_publish_is_checked_and_affiliates_only_members,
    the_profile_and_an_alert_affiliate_implicitly,
    the_limit_on_affiliations_counts_all_of_a_users_clients,
);

/// The groups, of `fire` and `police`, on which the witness's alerts reach each client.
async fn reached<const N: usize>(world: &World, witness: &Ue, ues: [&Ue; N]) -> [Vec<GroupId>; N] {
    world.settle().await;
    for group in [fire(), police()] {
        witness.raise(&group).await.accepted();
    }
    world.settle().await;
    for group in [fire(), police()] {
        witness.cancel(Cancel::own(&group)).await.accepted();
    }
    ues.map(|ue| {
        let notices = ue.unread(Kind::Raise).into_iter().map(|notice| notice.info);
        let from_witness = notices.filter(|info| info.calling_user.as_ref() == Some(&witness.user));
        let mut groups = Vec::from_iter(from_witness.filter_map(|info| info.calling_group));
        groups.sort();
        groups
    })
}

async fn a_publish_is_the_clients_whole_wanted_set(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [witness, alice, radio] =
            world.join_all(service, ["dave", "alice", "alice/radio"], &[fire()]).await;
        for wanted in [vec![fire(), police()], vec![police()], vec![]] {
            alice.affiliate(&wanted).await.accepted();
            assert_eq!(reached(&world, &witness, [&alice, &radio]).await, [wanted, vec![fire()]]);
        }
        // Leaving everything needs no presence body.
        radio
            .send(radio.publish("presence", 0, &[radio.info_part(&radio.about(&radio.user))]))
            .await
            .accepted();
        assert_eq!(reached(&world, &witness, [&radio]).await, [[]]);
    }
}

async fn a_publish_is_checked_and_affiliates_only_members(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [witness, alice, bob, oscar] =
            world.join_all(service, ["dave", "alice", "bob", "oscar"], &[]).await;
        world.ue(service, "carol").affiliate(&[fire()]).await.refused(404, 141);
        let unlimited = || without(&alice.affiliation(&[fire()]), &["Expires"]);
        for request in [unlimited(), unlimited().with_header("Expires", 3600)] {
            assert_eq!(alice.send(request).await.answered(423).header("Min-Expires"), Some("4294967295"));
        }
        // The answer says nothing about each group.
        oscar.affiliate(&[fire()]).await.accepted();
        let response = bob.affiliate(&[group("nowhere"), police()]).await.accepted();
        assert_eq!(response.expires(), Ok(Some(FOREVER.into())));
        assert_eq!(reached(&world, &witness, [&alice, &oscar, &bob]).await, [vec![], vec![], vec![police()]]);
    }
}

async fn the_profile_and_an_alert_affiliate_implicitly(setup: Setup) {
    let users = ["alice", "oscar"].map(|name| user_entry(name, json!({"implicit_affiliations": [police()]})));
    let world = setup.directory(json!({"users": users})).start().await;
    for service in Service::ALL {
        let [witness, alice, radio, oscar] =
            world.join_all(service, ["dave", "alice", "alice/radio", "oscar"], &[]).await;
        alice.raise(&fire()).await.accepted();
        let expected = [vec![fire(), police()], vec![police()], vec![]];
        assert_eq!(reached(&world, &witness, [&alice, &radio, &oscar]).await, expected);

        // The client's own set replaces the implicit one.
        radio.affiliate(&[fire()]).await.accepted();
        assert_eq!(reached(&world, &witness, [&radio]).await, [[fire()]]);
    }
}

async fn the_limit_on_affiliations_counts_all_of_a_users_clients(setup: Setup) {
    let alice = user_entry("alice", json!({"max_affiliations": 1}));
    let world = setup.directory(json!({"users": [alice]})).start().await;
    for service in Service::ALL {
        let [witness, alice] = world.join_all(service, ["dave", "alice"], &[police()]).await;
        let radio = world.join(service, "alice/radio", &[fire(), police()]).await;
        assert_eq!(reached(&world, &witness, [&alice, &radio]).await, [[police()], [police()]]);
        alice.raise(&fire()).await.refused(486, 102);
        alice.raise(&police()).await.accepted();
    }
}
