//! The affiliation PUBLISH beyond a client's own set: entity tags and other users.

use mcalert_bodies::{AffiliationCommand, Kind as Body};
use mcalert_sip::{Request, Response};
use mcalert_tests::*;

arrangements!(entity_tags_refresh_modify_and_remove, a_dispatcher_affiliates_another_user,);
arrangements!(a_command_is_relayed_and_its_answer_returned);

fn matching(request: Request, earlier: &Response) -> Request {
    request.with_header("SIP-If-Match", earlier.header("SIP-ETag").expect("a publication has a tag"))
}

async fn entity_tags_refresh_modify_and_remove(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [alice, bob] = world.join_all(service, ["alice", "bob"], &[]).await;
        let mut watch = alice.watch(Topic::Affiliations, &alice.user).await;
        let first = alice.affiliate(&[fire()]).await.accepted();
        watch.shows(&alice, &["fire"]).await;
        let refresh = matching(alice.publish("presence", FOREVER, &[]), &first);
        let second = alice.send(refresh.clone()).await.accepted();
        assert_ne!(first.header("SIP-ETag"), second.header("SIP-ETag"));
        assert_eq!(alice.send(refresh).await.accepted().header("SIP-ETag"), second.header("SIP-ETag"));

        alice.send(matching(alice.affiliation(&[police()]), &first)).await.answered(412);
        bob.send(matching(bob.publish("presence", 0, &[]), &second)).await.answered(412);
        alice.send(alice.publish("presence", FOREVER, &[])).await.answered(400);
        let brief = alice.send(matching(alice.publish("presence", 3600, &[]), &second)).await.answered(423);
        assert_eq!(brief.header("Min-Expires"), Some("4294967295"));
        watch.renew(FOREVER).await.accepted();
        assert_eq!(entries(&watch.next().await, alice.client_id.as_str()), ["fire"]);

        let third = alice.send(matching(alice.affiliation(&[police()]), &second)).await.accepted();
        watch.shows(&alice, &["police"]).await;
        alice.send(matching(alice.publish("presence", 0, &[]), &third)).await.accepted();
        watch.shows(&alice, &[]).await;
        alice.send(matching(alice.publish("presence", FOREVER, &[]), &third)).await.answered(412);
    }
}

async fn a_dispatcher_affiliates_another_user(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [alice, radio, bob, dispatcher] =
            world.join_all(service, ["alice", "alice/radio", "bob", "dispatcher"], &[]).await;
        let mut watch = alice.watch(Topic::Affiliations, &alice.user).await;
        bob.send(bob.affiliation_of(&alice.user, &alice.client_id, &[fire()])).await.answered(403);
        for (name, client) in [("nobody", &alice), ("carol", &alice), ("alice", &bob)] {
            dispatcher
                .send(dispatcher.affiliation_of(&user(name), &client.client_id, &[fire()]))
                .await
                .answered(404);
        }

        let publish = dispatcher.affiliation_of(&alice.user, &alice.client_id, &[fire()]);
        let published = dispatcher.send(publish.clone()).await.accepted();
        watch.echo(&publish).await;
        world.settle().await;
        bob.raise(&fire()).await.accepted();
        alice.next(Kind::Raise).await;
        world.assert_no(Kind::Raise, &[&radio, &dispatcher]).await;
        dispatcher.send(matching(dispatcher.publish("presence", 0, &[]), &published)).await.accepted();
        watch.shows(&alice, &[]).await;

        // With its own client ID in the tuple, the sender addresses all the user's clients.
        dispatcher
            .send(dispatcher.affiliation_of(&alice.user, &dispatcher.client_id, &[police()]))
            .await
            .accepted();
        watch
            .until(|notify| {
                [&alice, &radio].iter().all(|ue| entries(notify, ue.client_id.as_str()) == ["police"])
            })
            .await;
    }
}

async fn a_command_is_relayed_and_its_answer_returned(setup: Setup) {
    let world = setup.start().await;
    let command = AffiliationCommand { affiliate: vec![fire()], deaffiliate: vec![police()] };
    for service in Service::ALL {
        let [alice, bob, dispatcher] =
            world.join_all(service, ["alice", "bob", "dispatcher"], &[police()]).await;
        bob.send(bob.affiliation_command(&alice.user, &command)).await.answered(403);
        dispatcher.send(dispatcher.affiliation_command(&user("carol"), &command)).await.answered(404);

        let request = dispatcher.affiliation_command(&alice.user, &command);
        for _ in 0..2 {
            dispatcher.send(request.clone()).await.accepted();
        }
        let [Received { request, info, .. }] = &alice.unread(Kind::Other)[..] else {
            panic!("not one command")
        };
        assert!(request.has_icsi(service.icsi()));
        assert_eq!(
            (info.request_uri.as_deref(), &info.calling_user),
            (Some(alice.user.as_str()), &Some(user("dispatcher")))
        );
        let parts = request.parts().expect("the body is well-formed");
        let part =
            parts.iter().find(|part| part.content_type == Body::AffiliationCommand(service).content_type());
        assert_eq!(part.and_then(|part| AffiliationCommand::parse(&part.body).ok()).as_ref(), Some(&command));

        alice.answer(Kind::Other, [Answer::Status(486)]);
        dispatcher.send(dispatcher.affiliation_command(&alice.user, &command)).await.answered(486);
        // The server itself has changed nothing.
        let mut fetch = alice.watch_with(alice.subscription(Topic::Affiliations, &alice.user, 0, &[])).await;
        assert_eq!(entries(&fetch.next().await, alice.client_id.as_str()), ["police"]);
    }
}
