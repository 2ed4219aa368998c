//! Nobody speaks for someone else: identity comes from the core's assertion, the binding and a valid token.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use mcalert_auth::Issuer;
use mcalert_bodies::{Info, Report};
use mcalert_tests::*;

arrangements!(a_body_that_names_another_sender_achieves_nothing, a_client_cannot_pass_for_a_function);
transports!(an_untrusted_peer_achieves_nothing, a_bad_token_achieves_nothing);

async fn a_body_that_names_another_sender_achieves_nothing(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [alice, bob, carol, trainee] =
            world.join_all(service, ["alice", "bob", "carol", "trainee"], &[fire()]).await;
        // From, the client ID and calling-user-id are all Alice's. Only the asserted identity is the sender's.
        let as_alice = |alert| {
            let info = Info { alert: Some(alert), calling_user: Some(user("alice")), ..alice.about(fire()) };
            alice.message(&[alice.info_part(&Info { organization: Some("Forged".into()), ..info })])
        };
        trainee.send(as_alice(true)).await.answered(403);
        world.ue(service, "dave").send(as_alice(true)).await.refused(404, 141);
        world.core.send(as_alice(true)).await.refused(404, 141);
        bob.send(as_alice(true)).await.accepted();
        let info = carol.next(Kind::Raise).await.info;
        assert_eq!(
            (info.calling_user, info.organization.as_deref()),
            (Some(user("bob")), Some(ORGANIZATION))
        );
        world.assert_no(Kind::Receipt, &[&alice]).await;

        bob.send(alice.affiliation(&[police()])).await.answered(403);
        let under_her_client_id = Device { client_id: alice.client_id.clone(), ..bob.device().clone() };
        bob.send(under_her_client_id.affiliation(&[police()])).await.response();
        let report =
            Report { reporting_user: Some(user("alice")), position: at(5.0, 5.0), ..Report::default() };
        bob.send(alice.device().report(report)).await.response();
        let her_tag = alice.state().etag.expect("she is authorised");
        trainee.send(alice.device().log_off().with_header("SIP-If-Match", her_tag)).await.response();
        trainee.send(alice.device().log_off()).await.response();

        // She is still bound, affiliated and without a position, and her alert is not Bob's to cancel.
        alice.unread(Kind::Raise);
        carol.raise(&fire()).await.accepted();
        alice.next(Kind::Raise).await;
        alice.raise(&fire()).await.accepted();
        assert_eq!(carol.next(Kind::Raise).await.location.report.and_then(|it| it.position.coordinate), None);
        bob.send(as_alice(false)).await.accepted();
        let mut owners =
            Vec::from_iter(world.active_alerts(service).await.iter().map(|it| it["user"].to_string()));
        owners.sort();
        assert_eq!(owners, ["alice", "carol"].map(|name| json!(user(name)).to_string()));
    }
}

async fn a_client_cannot_pass_for_a_function(setup: Setup) {
    let world = setup.start().await;
    for service in Service::ALL {
        let [alice, bob, carol] = world.join_all(service, ["alice", "bob", "carol"], &[fire()]).await;
        alice.raise(&fire()).await.accepted();
        carol.next(Kind::Raise).await;

        let direct = Device { psi: format!("sip:{service}-cf@{DOMAIN}"), ..bob.device().clone() };
        for (alert, caller) in [(true, "bob"), (true, "dave"), (false, "alice"), (false, "dispatcher")] {
            let info = Info { alert: Some(alert), calling_user: Some(user(caller)), ..direct.about(fire()) };
            bob.send(direct.message(&[direct.info_part(&info)])).await.answered(403);
        }
        bob.send(direct.affiliation(&[police()])).await.answered(403);

        // What a controlling function sends to a participating one, to be passed on to Carol.
        for alert in [true, false] {
            let (calling_user, calling_group) = (Some(user("alice")), Some(fire()));
            let info = Info { alert: Some(alert), calling_user, calling_group, ..bob.about(user("carol")) };
            assert!(bob.send(bob.message(&[bob.info_part(&info)])).await.response().status() >= 400);
        }
        world.assert_no(Kind::Raise, &[&carol]).await;
        world.assert_no(Kind::Cancel, &[&carol]).await;
        assert_eq!(world.active_alerts(service).await.len(), 1);
    }
}

async fn an_untrusted_peer_achieves_nothing(setup: Setup) {
    let world = setup.start().await;
    let server = &world.servers[0];
    let mut scenes = Vec::new();
    for service in Service::ALL {
        scenes.push((world.join_all(service, ["alice", "bob"], &[fire()]).await, world.ue(service, "carol")));
    }
    let trust_only = async |network: &str| {
        server.stop().await;
        server.set("sip.trusted_peers", json!([network]));
        server.start().await;
    };
    trust_only("127.0.0.2/32").await;
    for ([alice, bob], carol) in &scenes {
        alice.raise(&fire()).await.answered(403);
        bob.log_off().await.answered(403);
        carol.authorise(&carol.token).await.answered(403);
        world
            .core
            .send(world.core.third_party_register(&bob.psi, &bob.identity, 0, None))
            .await
            .answered(403);
        assert_eq!(world.active_alerts(alice.service).await.len(), 0);
    }
    trust_only("127.0.0.1/32").await;
    for ([alice, bob], carol) in &scenes {
        world.assert_no(Kind::Raise, &[bob]).await;
        carol.raise(&fire()).await.refused(404, 141);
        alice.raise(&fire()).await.accepted();
        bob.next(Kind::Raise).await;
    }
}

async fn a_bad_token_achieves_nothing(setup: Setup) {
    let world = setup.start().await;
    let (issuer, now) = (&world.issuer, chrono::Utc::now().timestamp());
    for service in Service::ALL {
        let alice = world.ue(service, "alice");
        let others = Vec::from_iter(Service::ALL.into_iter().filter(|other| *other != service));
        let claims = || issuer.claims(&alice.user, &[service]);
        let with = |name: &str, value: Value| {
            let mut claims = claims();
            claims[name] = value;
            issuer.sign(claims)
        };
        let [header, payload] =
            [json!({"alg": "none"}), claims()].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
        let bobs = issuer.token(&user("bob"), &[service]);
        let bobs = Vec::from_iter(bobs.split('.'));
        let tokens = [
            ("unsigned", format!("{header}.{payload}.")),
            ("altered", format!("{}.{payload}.{}", bobs[0], bobs[2])),
            ("by another key", Issuer::generate(ISSUER).sign(claims())),
            ("expired", with("exp", json!(now - 3600))),
            ("without an expiry", with("exp", Value::Null)),
            ("by another issuer", with("iss", json!("https://other.example.org"))),
            ("for other services", issuer.token(&alice.user, &others)),
            ("with the scope of others", with("scope", issuer.claims(&alice.user, &others)["scope"].take())),
            ("without the ID claim", with(&format!("{service}_id"), Value::Null)),
            ("of an unknown user", issuer.token(&user("nobody"), &[service])),
            ("no JWT", "let-me-in".to_owned()),
        ];
        for (fault, token) in tokens {
            println!("{service}: {fault}");
            alice.authorise(&token).await.refused(403, 101);
            let own = alice.register("sip:device.example.org", 600, Some(&token));
            let register = world.core.third_party_register(&alice.psi, &alice.identity, 600, Some(&own));
            world.core.send(register).await.refused(403, 101);
        }
        alice.raise(&fire()).await.refused(404, 141);
        alice.authorise(&issuer.sign(claims())).await.accepted();
    }
}
