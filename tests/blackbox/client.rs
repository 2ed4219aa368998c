//! The simulated client against the server: how it announces, and how it acts on what it is sent.

use mcalert_bodies::{Info, LocationRequest};
use mcalert_client::Action;
use mcalert_directory::Announce;
use mcalert_sip::{Listen, Part, Request};
use mcalert_tests::*;

/// Sends a client a MESSAGE through the core, as its participating function would.
async fn tell(world: &World, ue: &Ue, part: Part) {
    let request = Request::new("MESSAGE", &ue.identity).with_header("P-Asserted-Service", ue.service.icsi());
    let core = Listen { transport: Transport::Tcp, address: world.core.address() };
    world.core.send_to(core, request.with_parts(&[part])).await.accepted();
}

#[tokio::test]
async fn an_alert_is_announced_as_each_profile_says() {
    let ways = [("bob", Announce::Visual), ("carol", Announce::Audible), ("dave", Announce::Silent)];
    let users = ways.map(|(name, announce)| user_entry(name, json!({"announce": announce})));
    let world = Setup::new().directory(json!({"users": users})).start().await;
    let ues = world.join_all(Service::Mcptt, ways.map(|(name, _)| name), &[fire()]).await;
    world.join(Service::Mcptt, "alice", &[]).await.raise(&fire()).await.accepted();
    for (ue, (_, way)) in ues.iter().zip(ways) {
        let announced = |event| if let Event::Alert(alert) = event { Some(alert.announce) } else { None };
        assert_eq!(eventually("the alert", async || ue.events().into_iter().find_map(announced)).await, way);
    }
}

#[tokio::test]
async fn the_client_acts_on_area_notices_and_location_requests() {
    let alice = user_entry("alice", json!({"implicit_affiliations": [fire()]}));
    let world = Setup::new().directory(json!({"users": [alice]})).start().await;
    for service in Service::ALL {
        let (alice, bob) =
            (world.join(service, "alice", &[]).await, world.join(service, "bob", &[fire(), police()]).await);
        let answers =
            async || alice.events().iter().filter(|event| matches!(event, Event::Answer { .. })).count();
        let react = async |part| {
            let before = answers().await;
            tell(&world, &alice, part).await;
            becomes(&answers, before + 1).await;
        };
        let area = |group_area, alert_area| {
            alice.info_part(&Info {
                group_area,
                alert_area,
                associated_group: Some(police()),
                ..alice.about(&alice.user)
            })
        };

        for (entered, groups) in [(true, vec![fire(), police()]), (false, vec![fire()])] {
            react(area(Some(entered), None)).await;
            for group in [fire(), police()] {
                bob.raise(&group).await.accepted();
                world.settle().await;
                assert_eq!(alice.unread(Kind::Raise).len(), usize::from(groups.contains(&group)), "{group}");
                bob.cancel(Cancel::own(&group)).await.accepted();
            }
        }

        alice.set_position(at(-22.9068, -43.1729));
        react(
            alice.location_part(LocationRequest {
                request_id: Some("1".into()),
                ..LocationRequest::default()
            }),
        )
        .await;
        assert!(matches!(alice.events().last(), Some(Event::Answer { action: Action::Report, .. })));
        react(area(None, Some(true))).await;
        let notice = bob.next(Kind::Raise).await;
        assert_near(&notice, -22.9068, -43.1729);
        assert_eq!(notice.info.calling_group, Some(police()));
        tell(&world, &alice, area(None, Some(false))).await;
        assert_eq!((alice.state().alert, alice.state().emergency), (AlertState::Initiated, true));
    }
}

#[tokio::test]
async fn the_command_says_why_it_cannot_start() {
    let world = Setup::new().file("bad.token", "let-me-in\n").start().await;
    let client = async |token_file: &str, more: &[&str]| {
        let mut command = std::process::Command::new(binary());
        command.args([
            "client",
            "--core",
            &world.servers[0].sip.to_string(),
            "--user",
            user("alice").as_str(),
        ]);
        command.args(["--token-file", token_file]).args(more).current_dir(world.path());
        run(command, "raise fire\n").await
    };
    client("absent.token", &[]).await.failed_saying(&["absent.token"]);
    client("bad.token", &["--directory", "jwks.json"]).await.failed_saying(&["jwks.json", "keys"]);
    client("bad.token", &["--no-register"]).await.failed_saying(&["403", "101 service authorisation failed"]);
}
