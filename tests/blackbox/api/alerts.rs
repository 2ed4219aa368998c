//! Acting on alerts, and reading what became of them and of clients.

use reqwest::Method;

use super::*;

#[tokio::test]
async fn an_operator_raises_and_cancels_and_the_record_says_who_was_reached() {
    let world = Setup::new().start().await;
    let api = world.api().with_token(Some(&token(world.api(), "desk", "dispatcher").await));
    for service in Service::ALL {
        let [bob, carol, dave] = world.join_all(service, ["bob", "carol", "dave"], &[fire()]).await;
        carol.answer(Kind::Raise, [Answer::Status(403)]);
        let held = dave.hold(Kind::Raise);
        let location = json!({"lat": -33.86, "lon": 151.21});
        let new = json!({"service": service, "group": fire(), "user": user("alice"), "location": location});
        let created = api.post("/v1/alerts", new.clone()).await;
        assert_eq!(created.status, 201);
        assert_has(
            &created.json(),
            json!({"state": "active", "unverified": false, "organization": ORGANIZATION}),
        );
        assert_has(&created.json(), new.clone());
        assert_near(&bob.next(Kind::Raise).await, -33.86, 151.21);
        let again = api.post("/v1/alerts", new).await;
        assert_eq!((again.status, &again.json()["id"]), (200, &created.json()["id"]));

        let path = format!("/v1/alerts/{}", text(&created.json()["id"]));
        let summary =
            json!({"total": 3, "delivered": 1, "pending": 1, "failed": 1, "handed_over": 0, "released": 0});
        let listed = format!("/v1/alerts?state=active&service={service}");
        becomes(async || column(&api.items(&listed).await, "delivery"), json!([summary])).await;
        let failed = api.items(&format!("{path}/deliveries?state=failed")).await;
        assert_has(
            &failed[0],
            json!({"user": user("carol"), "identity": carol.identity, "last_status": 403}),
        );
        assert_eq!(api.items(&format!("{path}/deliveries?state=pending,failed&limit=1")).await.len(), 2);
        held.send(200).unwrap();

        // No body, and so no Content-Type.
        let cancelled = Reply::of(api.request(Method::POST, &format!("{path}/cancel"))).await.ok().json();
        assert_has(&cancelled, json!({"state": "cancelled", "cancelled_by": "desk", "verdict": null}));
        assert_eq!(bob.next(Kind::Cancel).await.info.originated_by, Some(user("alice")));
        let verdict = api
            .request(Method::POST, &format!("{path}/cancel"))
            .body(r#"{"reason":"drill","verdict":"test"}"#);
        assert_has(
            &Reply::of(verdict).await.ok().json(),
            json!({"cancel_reason": "drill", "verdict": "test"}),
        );
        world.assert_no(Kind::Cancel, &[&bob]).await;
        let detail = api.get(&path).await.ok().json();
        assert_eq!(
            column(detail["timeline"].as_array().unwrap(), "kind"),
            json!(["alert.raised", "alert.cancelled"])
        );
        assert_has(&detail["track"][0], location);
        assert_has(&detail["cancel_delivery"], json!({"total": 3, "delivered": 3}));
        assert_eq!(api.items(&format!("{path}/deliveries?limit=2")).await.len(), 6);
        assert_eq!(
            column(&api.items(&format!("{path}/deliveries?kind=cancel")).await, "kind"),
            json!(["cancel", "cancel", "cancel"])
        );
    }
    let history = api.items("/v1/alerts?verdict=test&limit=1").await;
    assert_eq!(column(&history, "service"), json!(["mcdata", "mcvideo", "mcptt"]));
    let since =
        format!("/v1/alerts?user={}&since={}", encoded(user("alice")), text(&history[1]["raised_at"]));
    assert_eq!(api.items(&since).await.len(), 2);
    assert_eq!(api.items(&format!("/v1/alerts?group={}", encoded(police()))).await.len(), 0);
}

#[tokio::test]
async fn a_gateway_relays_for_anyone_and_its_key_raises_once() {
    let world = Setup::new().start().await;
    let api = world.api();
    assert_problem(api.post("/v1/alerts", new_alert("trainee")).await, 422, "raise_alert");
    let mut relayed = new_alert("stranger");
    (relayed["relayed_by"], relayed["idempotency_key"]) = (json!("truck-1"), json!("k1"));
    let alert = api.post("/v1/alerts", relayed.clone()).await.ok().json();
    assert_has(&alert, json!({"unverified": true, "relayed_by": "truck-1", "location": null}));
    api.post(&format!("/v1/alerts/{}/cancel", text(&alert["id"])), json!({})).await.ok();
    let again = api.post("/v1/alerts", relayed.clone()).await;
    assert_eq!(again.status, 200);
    assert_has(&again.json(), json!({"id": alert["id"], "state": "cancelled"}));
    relayed["user"] = json!(user("bob"));
    assert_problem(api.post("/v1/alerts", relayed).await, 409, "another alert");
}

#[tokio::test]
async fn the_report_is_complete_and_holds_no_formula() {
    let alice = user_entry("alice", json!({"organization": "=HYPERLINK(\"x\");@SUM(1), -2"}));
    let world = Setup::new().directory(json!({"users": [alice]})).start().await;
    let (api, [alice, _bob]) =
        (world.api(), world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await);
    alice.set_position(at(-33.5, 151.5));
    alice.raise(&fire()).await.accepted();
    let path = format!("/v1/alerts/{}", world.alert_id(&alice, &fire()).await);
    world.settle().await;
    api.post(&format!("{path}/cancel"), json!({"reason": " +1\n=2", "verdict": "false"})).await.ok();
    world.settle().await;

    let report = api.get(&format!("{path}/report")).await.ok().json();
    assert_has(&report, json!({"cancel_reason": " +1\n=2", "verdict": "false"}));
    assert_eq!(
        column(report["deliveries"].as_array().unwrap(), "kind"),
        json!(["raise", "cancel", "cancel"])
    );
    assert_has(&report["audit"][0], json!({"actor": "admin", "action": "alert.cancel"}));

    let bytes =
        api.request(Method::GET, &format!("{path}/report.csv")).send().await.unwrap().bytes().await.unwrap();
    let csv = str::from_utf8(&bytes).unwrap().strip_prefix('\u{feff}').unwrap();
    let records =
        Vec::from_iter(csv.lines().filter_map(|line| line.split(',').next()).filter(|c| !c.contains('2')));
    assert_eq!(records.join(" "), "record alert event event audit delivery delivery delivery track");
    assert!(csv.contains(r#","'=HYPERLINK(""x"");'@SUM(1), '-2","#), "{csv}");
    assert!(csv.contains(",\" '+1\n'=2\",") && csv.contains(",-33."), "{csv}");
}

#[tokio::test]
async fn the_check_foretells_what_a_real_alert_gets() {
    let carol = user_entry("carol", json!({"max_affiliations": 1}));
    let world = Setup::new().directory(json!({"users": [carol]})).start().await;
    for service in Service::ALL {
        let [alice, trainee] = world.join_all(service, ["alice", "trainee"], &[fire()]).await;
        let (carol, oscar) =
            (world.join(service, "carol", &[police()]).await, world.join(service, "oscar", &[]).await);
        let (bob, dave) = (world.join(service, "bob", &[]).await, world.ue(service, "dave"));
        for (ue, status) in [(&trainee, 403), (&carol, 486), (&oscar, 403), (&dave, 404), (&bob, 200)] {
            let path = format!(
                "/v1/users/{}/alert-check?service={service}&group={}",
                encoded(&ue.user),
                encoded(fire())
            );
            let check = world.api().get(&path).await.ok().json()["checks"][0].take();
            assert_eq!(world.active_alerts(service).await.len(), 0);
            let answer = ue.raise(&fire()).await.answered(status);
            assert_eq!(check["accepted"], status == 200, "{check:#}");
            if status == 200 {
                assert_eq!(
                    column(check["recipients"].as_array().unwrap(), "identity"),
                    json!([alice.identity, trainee.identity])
                );
                assert_has(
                    &check,
                    json!({"recipient_count": 2, "absent": [user("carol"), user("dave"), user("dispatcher")]}),
                );
                assert_has(&check["clients"][0], json!({"identity": bob.identity, "affiliated": false}));
            } else {
                assert_has(&check["obstacles"][0], json!({"status": status, "warning": warning_of(&answer)}));
            }
        }
        let refusals = async || world.api().items(&format!("/v1/refusals?service={service}&limit=3")).await;
        let refusals = until("the refusals", refusals, |refusals| refusals.len() == 4).await;
        assert!(
            refusals.iter().any(|refusal| text(&refusal["reason"]).contains("lacks the right raise_alert"))
        );
    }
    assert_eq!(world.api().items("/v1/refusals?search=CAROL&status=486").await.len(), 3);
    let all = world.api().get(&format!("/v1/users/{}/alert-check", encoded(user("alice")))).await.ok().json();
    assert_eq!(all["checks"].as_array().unwrap().len(), 6);
    world.api().get("/v1/users/nobody/alert-check").await.problem(404);
}

#[tokio::test]
async fn bindings_affiliations_positions_and_area_states_are_filtered_and_paged() {
    let world = Setup::new().start().await;
    let api = world.api();
    api.put("/v1/areas/tunnel", circle(179.5, 10.0)).await.ok();
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire(), police()]).await;
    let oscar = world.join(Service::Mcdata, "oscar", &[]).await;
    for (ue, lon) in [(&alice, 179.5), (&bob, -179.5), (&oscar, 0.0)] {
        ue.report(at(10.0, lon)).await.accepted();
    }
    let users = async |path: &str| {
        let items = api.items(&format!("/v1/{path}&limit=1")).await;
        let mut names =
            Vec::from_iter(items.iter().map(|item| text(&item["user"])[4..].replace("@mc.example.org", "")));
        names.sort();
        names.join(" ")
    };
    assert_eq!(users("bindings?").await, "alice bob oscar");
    assert_eq!(users("bindings?service=mcdata").await, "oscar");
    assert_eq!(users(&format!("bindings?identity={}", encoded(&bob.identity))).await, "bob");
    assert_eq!(users("affiliations?").await, "alice alice bob bob");
    assert_eq!(
        users(&format!("affiliations?group={}&user={}", encoded(fire()), encoded(&bob.user))).await,
        "bob"
    );
    becomes(async || users("positions?").await, "alice bob oscar".to_owned()).await;
    assert_eq!(users("positions?bbox=179,9,-179,11").await, "alice bob");
    assert_eq!(users("positions?bbox=-1,9,1,11").await, "oscar");
    assert_eq!(users(&format!("positions?group={}", encoded(fire()))).await, "alice bob");
    becomes(async || users("area-states?inside=true&kind=emergency_alert").await, "alice".to_owned()).await;
    becomes(async || column(&api.items("/v1/area-states").await, "acknowledged"), json!([true])).await;
}

#[tokio::test]
async fn a_gateway_cannot_cancel_an_alert_that_its_user_has_confirmed() {
    let world = Setup::new().start().await;
    let (api, alice) = (world.api(), world.join(Service::Mcptt, "alice", &[fire()]).await);
    let relayed = json!({"service": "mcptt", "group": fire(), "user": alice.user, "relayed_by": "truck-1"});
    for (confirmed, gateway, state) in
        [(false, "truck-2", "active"), (false, "truck-1", "cancelled"), (true, "truck-1", "active")]
    {
        let alert = api.post("/v1/alerts", relayed.clone()).await.ok().json();
        if confirmed {
            alice.raise(&fire()).await.accepted();
        }
        let path = format!("/v1/alerts/{}/cancel", text(&alert["id"]));
        assert_eq!(api.post(&path, json!({"relayed_by": gateway})).await.ok().json()["state"], state);
    }
}

#[tokio::test]
async fn a_raise_takes_the_last_position_and_needs_a_group_that_is_controlled_here() {
    let remote = group_entry("police", &["alice"], json!({"controlling_psi": "sip:cf@other.example.org"}));
    let world = Setup::new().directory(json!({"groups": [remote]})).start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    alice.report(at(-33.5, 151.5)).await.accepted();
    let on = |group| json!({"service": "mcptt", "group": group, "user": alice.user});
    assert_problem(world.api().post("/v1/alerts", on(police())).await, 422, "sip:cf@other.example.org");
    world.api().post("/v1/alerts", on(fire())).await.ok();
    assert_near(&bob.next(Kind::Raise).await, -33.5, 151.5);
}
