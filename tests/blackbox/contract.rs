//! The HTTP routes that others build on: health, the directory and the list of alerts.

use mcalert_tests::*;
use reqwest::Method;

#[tokio::test]
async fn health_needs_no_token_and_everything_under_v1_does() {
    let world = Setup::new().start().await;
    for token in [None, Some("wrong"), Some(&ADMIN_TOKEN[1..])] {
        let api = world.api().with_token(token);
        for path in ["/healthz", "/readyz", "/metrics"] {
            api.get(path).await.ok();
        }
        let alert = "/v1/alerts/00000000-0000-7000-8000-000000000000";
        api.get("/v1/alerts?state=active").await.problem(401);
        api.get(&format!("{alert}/deliveries")).await.problem(401);
        api.post(&format!("{alert}/cancel"), json!({})).await.problem(401);
        api.post("/v1/directory", json!({"users": [user_entry("mallory", json!({}))]})).await.problem(401);
        api.delete("/v1/areas/tunnel").await.problem(401);
    }
    let mallory = world.ue(Service::Mcptt, "mallory");
    mallory.authorise(&mallory.token).await.refused(403, 101);
}

#[tokio::test]
async fn an_alert_is_listed_with_the_contracts_fields() {
    let world = Setup::new().start().await;
    assert_eq!(
        world.api().get("/v1/alerts?state=active").await.ok().json(),
        json!({"items": [], "next": null})
    );
    let [alice, _bob] = world.join_all(Service::Mcvideo, ["alice", "bob"], &[fire()]).await;
    let before = chrono::Utc::now();
    alice.raise(&fire()).await.accepted();
    world.settle().await;

    let alert = world.active_alerts(Service::Mcvideo).await.remove(0);
    let fields = ["service", "group", "user", "state", "location"].map(|name| &alert[name]);
    assert_eq!(json!(fields), json!(["mcvideo", fire(), user("alice"), "active", null]));
    assert_eq!(
        ["total", "delivered", "pending", "failed"].map(|name| &alert["delivery"][name]),
        [1, 1, 0, 0]
    );
    let raised_at = chrono::DateTime::parse_from_rfc3339(alert["raised_at"].as_str().unwrap()).unwrap();
    assert!((before..=chrono::Utc::now()).contains(&raised_at.to_utc()));

    let unknown = "/v1/alerts/00000000-0000-7000-8000-000000000000";
    world.api().get(&format!("{unknown}/deliveries")).await.problem(404);
    world.api().post(&format!("{unknown}/cancel"), json!({})).await.problem(404);
}

#[tokio::test]
async fn a_faulty_directory_is_refused_whole_naming_the_entry_and_the_cause() {
    let world = Setup::new().start().await;
    let post = async |body: String| {
        let reply = Reply::of(
            world
                .api()
                .request(Method::POST, "/v1/directory")
                .header("Content-Type", "application/json")
                .body(body),
        )
        .await;
        assert!(matches!(reply.status, 400 | 422), "{reply:?}");
        reply.problem(reply.status).to_string()
    };
    let erin = user_entry("erin", json!({}));
    let circle = json!({"type": "Point", "coordinates": [2.2945, 48.8584]});
    for (faulty, words) in [
        (json!({"users": [erin, user_entry("frank", json!({"rights": ["fly"]}))]}), ["frank", "fly"]),
        (
            json!({"users": [erin, user_entry("frank", json!({"organisaton": "x"}))]}),
            ["frank", "organisaton"],
        ),
        (json!({"users": [erin, user_entry("frank", json!({"services": ["mcfax"]}))]}), ["frank", "mcfax"]),
        (json!({"users": [erin, {"organization": "x"}]}), ["users", "id"]),
        (json!({"users": [erin, erin]}), ["users", "erin"]),
        (
            json!({"users": [erin], "groups": [group_entry("ems", &[], json!({"allow_alerts": "perhaps"}))]}),
            ["ems", "allow_alerts"],
        ),
        (
            json!({"users": [erin], "areas": [{"id": "yard", "kind": "group", "geometry": circle, "radius_m": 5}]}),
            ["yard", "group"],
        ),
    ] {
        let problem = post(faulty.to_string()).await;
        assert!(words.iter().all(|word| problem.contains(word)), "{words:?}: {problem}");
    }
    assert!(post(format!("{{\"users\": [{erin},\n")).await.contains("line 2"));
    let erin = world.ue(Service::Mcptt, "erin");
    erin.authorise(&erin.token).await.refused(403, 101);
}

#[tokio::test]
async fn a_directory_entry_is_in_force_at_once_and_only_in_its_services() {
    let world = Setup::new().start().await;
    let ues =
        futures_util::future::join_all(Service::ALL.map(|service| world.join(service, "trainee", &[]))).await;
    let promoted = user_entry("trainee", json!({"services": ["mcvideo"]}));
    // Only the ID is required.
    world.load(json!({"users": [promoted, {"id": user("erin"), "services": ["mcdata"]}], "groups": [{"id": group("ems")}]})).await;
    for ue in &ues {
        ue.raise(&fire()).await.answered(if ue.service == Service::Mcvideo { 200 } else { 403 });
        let erin = world.ue(ue.service, "erin");
        erin.authorise(&erin.token).await.answered(if ue.service == Service::Mcdata { 200 } else { 403 });
    }
}
