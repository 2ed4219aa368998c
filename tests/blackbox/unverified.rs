//! The option to take alerts from clients that are not authorised or registered.

use mcalert_tests::*;

arrangements!(they_go_marked_to_the_configured_group_and_are_limited);
both!(a_sender_that_gives_our_address_starts_no_loop);

async fn they_go_marked_to_the_configured_group_and_are_limited(setup: Setup) {
    let setup =
        setup.set("alerts.unverified_group", police().as_str()).set("alerts.unverified_per_minute", 2);
    let world = setup.start().await;
    for service in Service::ALL {
        let desk = world.join(service, "dispatcher", &[police()]).await;
        let bob = world.join(service, "bob", &[fire()]).await;
        let [stranger, unregistered, third] =
            ["stranger", "unregistered", "third"].map(|name| world.ue(service, name));
        stranger.set_position(at(1.0, 2.0));
        stranger.raise(&fire()).await.accepted();
        let notice = desk.next(Kind::Raise).await;
        assert_near(&notice, 1.0, 2.0);
        let info = notice.info;
        assert_eq!((info.unverified, info.organization, info.calling_group), (true, None, Some(police())));
        assert_eq!(info.calling_user, Some(user(&stranger.identity)));
        stranger.next(Kind::Receipt).await;
        assert_eq!(world.active_alerts(service).await[0]["unverified"], true);

        // The core asserts nothing of a client that is not registered, and anyone can write From.
        world.core.send(unregistered.device().raise(&fire(), &at(1.0, 2.0))).await.accepted();
        assert!(desk.next(Kind::Raise).await.info.unverified);
        world.core.send(stranger.device().cancel(&Cancel::own(&police()))).await.refused(404, 141);
        third.cancel(Cancel::of(&user(&stranger.identity), &police())).await.refused(404, 141);
        assert!(third.raise(&fire()).await.answered(500).header("Retry-After").is_some());

        bob.raise(&police()).await.accepted();
        assert!(!desk.next(Kind::Raise).await.info.unverified);
        let impostor = world.attach(Device::new(service, bob.user.clone(), DOMAIN));
        impostor.raise(&police()).await.refused(404, 141);
        impostor.cancel(Cancel::own(&police())).await.refused(404, 141);

        stranger.cancel(Cancel::own(&fire())).await.accepted();
        desk.cancel(Cancel::of(&user(&unregistered.identity), &police())).await.accepted();
        desk.next(Kind::Cancel).await;
        assert_eq!(world.active_alerts(service).await.len(), 1);
        world.assert_no(Kind::Raise, &[&desk, &stranger]).await;
    }
}

async fn a_sender_that_gives_our_address_starts_no_loop(setup: Setup) {
    let world = setup.set("alerts.unverified_group", police().as_str()).start().await;
    let desk = world.join(Service::Mcptt, "dispatcher", &[police()]).await;
    let device = Device { identity: desk.psi.clone(), ..world.device(Service::Mcptt, "stranger") };
    world.core.send(device.raise(&fire(), &at(1.0, 2.0))).await.accepted();
    desk.next(Kind::Raise).await;
    world.settle().await;
    let receipts = "SELECT count(*) FROM notices WHERE kind = 'raise_receipt'";
    let mut owed = 0;
    for database in &world.databases {
        owed += database.number(receipts).await;
    }
    assert_eq!(owed, 1);
}
