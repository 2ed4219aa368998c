//! Tokens, roles, the audit log, errors, and the description of the API.

use reqwest::Method;

use super::*;

#[tokio::test]
async fn the_description_in_the_repository_is_the_one_served() {
    let world = Setup::new().empty_directory().start().await;
    let served = world.api().with_token(None).get("/openapi.json").await.ok().text;
    let path = repository().join("schemas/openapi.json");
    if std::env::var_os("UPDATE").is_some() {
        std::fs::write(&path, &served).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == served, "run this test with UPDATE=1");
    let document: Value = serde_json::from_str(&served).unwrap();
    for reference in served.split("\"#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"][name].is_object(), "{name} is not defined");
    }
}

#[tokio::test]
async fn every_operation_needs_a_token_of_the_role_that_it_states() {
    let world = Setup::new().start().await;
    let api = world.api();
    let roles = ["viewer", "dispatcher"];
    let tokens = [token(api, "wall", roles[0]).await, token(api, "desk", roles[1]).await];
    let (document, mut dispatchers_may) = (api.get("/openapi.json").await.json(), Vec::new());
    for (template, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in
            operations.as_object().unwrap().iter().filter(|_| template.starts_with("/v1"))
        {
            let (verb, path) =
                (method.to_uppercase().parse::<Method>().unwrap(), template.replace(['{', '}'], ""));
            let status = async |token: Option<&str>| {
                api.with_token(token).request(verb.clone(), &path).send().await.unwrap().status().as_u16()
            };
            assert_eq!([status(None).await, status(Some("guess")).await], [401; 2], "{method} {path}");
            let needed = text(&operation["security"][0]["token"][0]);
            let rank = roles.iter().position(|role| *role == needed).unwrap_or(2);
            for (held, token) in tokens.iter().enumerate() {
                let status = status(Some(token)).await;
                assert!(status < 500 && status != 401, "{method} {path}: {status}");
                assert_eq!(status == 403, held < rank, "{method} {path} as {}", roles[held]);
            }
            assert!(rank > 0 || method == "get", "a viewer may {method} {path}");
            dispatchers_may.extend((rank == 1).then(|| format!("{method} {path}")));
        }
    }
    dispatchers_may.sort();
    let expected = "delete /v1/areas/id, post /v1/adhoc-alerts, post /v1/adhoc-alerts/preview, \
                    post /v1/alerts, post /v1/alerts/id/cancel, put /v1/areas/id, put /v1/groups/id/emergency";
    assert_eq!(dispatchers_may.join(", "), expected);
}

#[tokio::test]
async fn a_token_is_stored_hashed_and_works_on_every_replica_until_it_ends() {
    let world = Setup::new().replicas(2).start().await;
    let secret = token(world.api(), "desk", "dispatcher").await;
    let [here, there] = [0, 1].map(|index| world.servers[index].api.with_token(Some(&secret)));
    for api in [&there, &here] {
        assert_has(&api.get("/v1/whoami").await.ok().json(), json!({"name": "desk", "role": "dispatcher"}));
    }
    let (tail, database) = (&secret[4..], &world.databases[0]);
    for table in ["tokens", "audit"] {
        let query = format!("SELECT count(*) FROM {table} t WHERE strpos(t::text, '{tail}') > 0");
        assert_eq!(database.number(&query).await, 0);
    }
    assert!(!world.api().get("/v1/tokens").await.ok().text.contains(tail));
    for (name, status) in [("desk", 409), ("Admin", 409), ("a b", 400)] {
        world.api().post("/v1/tokens", json!({"name": name, "role": "viewer"})).await.problem(status);
    }

    world.api().delete("/v1/tokens/desk").await.ok();
    assert_problem(here.get("/v1/whoami").await, 401, "revoked");
    becomes(async || there.get("/v1/whoami").await.status, 401).await;

    let brief = world.api().with_token(Some(&token(world.api(), "brief", "viewer").await));
    database.execute("UPDATE tokens SET expires_at = now()").await;
    assert_problem(brief.get("/v1/whoami").await, 401, "expired");
    assert!(world.servers.iter().all(|server| !server.log().contains(tail)));
}

#[tokio::test]
async fn a_change_and_its_audit_entry_commit_together() {
    let world = Setup::new().start().await;
    let api = world.api().with_token(Some(&token(world.api(), "ops", "admin").await));
    let (alert, erin) = (raise(&api, "alice").await, format!("/v1/users/{}", encoded(user("erin"))));
    api.post(&format!("{alert}/cancel"), json!({})).await.ok();
    let emergency = format!("/v1/groups/{}/emergency", encoded(fire()));
    api.put(&emergency, json!({"service": "mcptt", "active": true})).await.ok();
    api.put(&erin, json!({"organization": "EMS"})).await.ok();
    api.delete(&erin).await.ok();
    api.delete(&erin).await.problem(404);
    let log = api.items("/v1/audit?actor=ops&limit=2").await;
    let actions = json!(["user.delete", "user.put", "group_emergency.set", "alert.cancel", "alert.raise"]);
    assert_eq!(column(&log, "action"), actions);
    assert_eq!(
        (&log[0]["target"], &log[0]["detail"]["before"][0]["organization"]),
        (&json!(user("erin")), &json!("EMS"))
    );

    world.databases[0].execute("ALTER TABLE audit ADD CHECK (actor <> 'ops') NOT VALID").await;
    api.post("/v1/alerts", new_alert("bob")).await.problem(500);
    api.put(&erin, json!({"organization": "EMS"})).await.problem(500);
    assert_eq!(api.items("/v1/alerts?state=active").await, [] as [Value; 0]);
    api.get(&erin).await.problem(404);
}

#[tokio::test]
async fn every_error_is_a_problem_that_names_its_cause() {
    let world = Setup::new().start().await;
    let api = world.api();
    let stranger = api.with_token(None).get("/v1/nothing").await;
    assert_eq!(stranger.header("www-authenticate"), Some("Bearer"));
    assert_problem(stranger, 401, "Bearer");
    let wrong_method = api.delete("/v1/alerts").await;
    assert!(
        wrong_method.header("allow").is_some_and(|allow| allow.contains("GET") && allow.contains("POST"))
    );
    assert_problem(wrong_method, 405, "Allow");
    for (path, status, words) in [
        ("/v1/nothing", 404, "route"),
        ("/v1/alerts/7", 404, "no alert 7"),
        ("/v1/alerts?state=open", 400, "active"),
        ("/v1/alerts?stat=active", 400, "stat"),
        ("/v1/alerts?since=yesterday", 400, "since"),
        ("/v1/alerts?since=-200000-01-01T00:00:00Z", 400, "cannot be stored"),
        ("/v1/alerts?limit=0", 400, "limit"),
        ("/v1/alerts?cursor=x", 400, "cursor"),
        // The cursor "\u0000".
        ("/v1/users?cursor=Ilx1MDAwMCI", 400, "cannot be stored"),
        ("/v1/users?search=%00", 400, "U+0000"),
        ("/v1/areas/a%00", 400, "U+0000"),
        ("/v1/areas/%FF", 400, "UTF-8"),
        ("/v1/users/a%0Ab", 400, "character"),
        ("/v1/areas?bbox=1,2,NaN,4", 400, "bbox"),
    ] {
        assert_problem(api.get(path).await, status, words);
    }
    let with = |field: &str, value: Value| {
        let mut alert = new_alert("alice");
        alert[field] = value;
        alert.to_string()
    };
    for (body, status, words) in [
        ("{".to_owned(), 400, "not valid JSON"),
        ("[".repeat(10_000), 400, "recursion"),
        (String::new(), 400, "missing field"),
        (with("service", json!("fax")), 400, "unknown service"),
        (with("organization", json!("a\0b")), 400, "U+0000"),
        (with("location", json!({"lat": 91, "lon": 0})), 400, "lat"),
        (with("idempotency_key", json!("k".repeat(5000))), 400, "longer"),
    ] {
        assert_problem(Reply::of(api.request(Method::POST, "/v1/alerts").body(body)).await, status, words);
    }
    assert_eq!(api.items("/v1/alerts").await, [] as [Value; 0]);
}

#[tokio::test]
async fn a_server_without_identity_keys_stays_ready_for_its_bound_clients() {
    let world = Setup::new().start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    let server = &world.servers[0];
    server.stop().await;
    // The server's own API stands for an identity server that has no keys to give.
    server.set("auth.jwks_file", Value::Null);
    server.set("auth.jwks_url", format!("{}/no-keys", server.api.base));
    server.start().await;
    server.api.get("/readyz").await.ok();
    assert_has(&server.api.get("/v1/status").await.json(), json!({"ready": true, "identity_keys": false}));
    alice.raise(&fire()).await.accepted();
    bob.next(Kind::Raise).await;
}
