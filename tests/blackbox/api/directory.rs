//! Entries one at a time, and files through the API.

use reqwest::Method;

use super::*;

async fn import(api: &Api, query: &str, file: impl Into<reqwest::Body>) -> Reply {
    Reply::of(api.request(Method::POST, &format!("/v1/import?{query}")).body(file)).await
}

#[tokio::test]
async fn each_kind_of_entry_is_written_read_listed_and_deleted() {
    let world = Setup::new().empty_directory().start().await;
    let api = world.api();
    for (list, fields) in [
        ("users", json!({"organization": ORGANIZATION, "rights": ["raise_alert"]})),
        ("groups", json!({"members": [user("alice"), user("bob")], "allow_alerts": false})),
        ("aliases", json!({"users": [user("alice")], "max_holders": 1})),
        ("areas", circle(2.5, 48.5)),
        ("presets", json!({"criteria": "radius(500)"})),
    ] {
        let ids = ["a/ü b", "c", "d"];
        let paths = ids.map(|id| format!("/v1/{list}/{}", encoded(id)));
        for (path, status) in paths.iter().map(|path| (path, 201)).chain([(&paths[0], 200)]) {
            assert_eq!(api.put(path, fields.clone()).await.status, status, "{path}");
        }
        let entry = api.get(&paths[0]).await.ok().json();
        assert_has(&entry, fields);
        assert_has(&entry, json!({"id": ids[0], "services": Service::ALL}));
        assert_eq!(column(&api.items(&format!("/v1/{list}?limit=2")).await, "id"), json!(ids));
        assert_eq!(column(&api.items(&format!("/v1/{list}?search=C")).await, "id"), json!(["c"]));
        assert_problem(api.put(&paths[1], entry).await, 400, "not the one in the path");
        assert_eq!(api.delete(&paths[0]).await.status, 204);
        api.get(&paths[0]).await.problem(404);
        api.delete(&paths[0]).await.problem(404);
        assert_eq!(api.items(&format!("/v1/{list}")).await.len(), 2);
    }
    api.put("/v1/users/c", json!({"services": ["mcdata"], "disabled": true})).await.ok();
    assert_problem(api.get("/v1/users/c").await, 409, "service=");
    assert_eq!(api.get("/v1/users/c?service=mcdata").await.json()["disabled"], true);
    assert_eq!(column(&api.items("/v1/users?limit=1").await, "id"), json!(["c", "c", "d"]));
    api.delete("/v1/users/c?service=mcdata").await.ok();
    assert_eq!(api.get("/v1/users/c").await.json()["services"], json!(["mcptt", "mcvideo"]));
    assert_problem(api.put("/v1/users/c", json!({"rights": ["fly"]})).await, 400, "rights[0]");
    assert_problem(api.put("/v1/areas/c", circle(200.0, 0.0)).await, 400, "geometry");
}

#[tokio::test]
async fn removing_a_member_or_a_user_ends_what_depended_on_it() {
    let world = Setup::new().start().await;
    let api = world.api();
    let [alice, bob, carol, dave] =
        world.join_all(Service::Mcptt, ["alice", "bob", "carol", "dave"], &[fire()]).await;
    let fewer = group_entry("fire", &["alice", "carol", "dave"], json!({}));
    api.put(&format!("/v1/groups/{}", encoded(fire())), fewer).await.ok();
    api.delete(&format!("/v1/users/{}", encoded(&carol.user))).await.ok();
    carol.raise(&fire()).await.refused(404, 141);
    alice.raise(&fire()).await.accepted();
    dave.next(Kind::Raise).await;
    world.assert_no(Kind::Raise, &[&bob, &carol]).await;
}

#[tokio::test]
async fn areas_are_found_by_bounding_box() {
    let world = Setup::new().empty_directory().start().await;
    let api = world.api();
    for (id, lon, lat) in [("paris", 2.35, 48.85), ("fiji", 179.9, -17.0), ("samoa", -172.0, -13.8)] {
        api.put(&format!("/v1/areas/{id}"), circle(lon, lat)).await.ok();
    }
    for (bbox, ids) in [
        ("2.354,48.84,2.4,48.9", json!(["paris"])),
        ("2.37,48.84,2.4,48.9", json!([])),
        ("170,-20,-170,0", json!(["fiji", "samoa"])),
    ] {
        assert_eq!(column(&api.items(&format!("/v1/areas?bbox={bbox}")).await, "id"), ids, "{bbox}");
    }
}

#[tokio::test]
async fn files_load_in_any_order_and_change_only_what_they_speak_of() {
    let world = Setup::new().empty_directory().start().await;
    let api = world.api();
    let group = "<group xmlns='urn:oma:xml:poc:list-service'><list-service uri='sip:g@x'>
                 <list><entry uri='sip:a@x'/></list></list-service></group>";
    let warnings = import(api, "name=g.xml", group).await.ok().json()["warnings"].take();
    assert!(warnings.to_string().contains("user sip:a@x is not defined yet"), "{warnings}");
    let csv = b"Staff\r\nID;Organization;Rights\r\nsip:a@x; K\xf6ln ;RAISE_ALERT\r\n".as_slice();
    assert_has(&import(api, "dry_run=true", csv).await.ok().json(), json!({"dry_run": true, "created": 1}));
    api.get("/v1/users/sip:a@x").await.problem(404);
    import(api, "", csv).await.ok();
    let profile =
        "<mcptt-user-profile><Common><MCPTTUserID><uri-entry>sip:a@x</uri-entry></MCPTTUserID></Common>
                   <OnNetwork><MaxAffiliationsN2>4</MaxAffiliationsN2></OnNetwork></mcptt-user-profile>";
    import(api, "", profile).await.ok();
    let entry = api.get("/v1/users/sip:a@x?service=mcptt").await.ok().json();
    assert_has(&entry, json!({"organization": "Köln", "rights": ["raise_alert"], "max_affiliations": 4}));
    assert_eq!(api.get("/v1/groups/sip:g@x").await.json()["members"], json!(["sip:a@x"]));

    let before = api.get("/v1/directory").await.ok().text;
    let faulty = "id,rights\nsip:b@x,raise_alert\nsip:c@x,fly\n";
    assert_problem(import(api, "name=staff.csv", faulty).await, 400, "staff.csv, line 3: ");
    assert_has(&import(api, "", before.clone()).await.ok().json(), json!({"changes": []}));
    assert_problem(api.post("/v1/directory?dry_run=true", directory()).await, 400, "dry_run");
    assert_eq!(api.get("/v1/directory").await.text, before);
}

#[tokio::test]
async fn an_area_may_differ_between_services() {
    let world = Setup::new().empty_directory().start().await;
    let api = world.api();
    let file = |lon: f64, services: Value| {
        let mut area = circle(lon, 1.0);
        (area["id"], area["services"]) = (json!("a"), services);
        json!({"areas": [area]}).to_string()
    };
    import(api, "", file(1.0, json!(["mcptt"]))).await.ok();
    import(api, "", file(1.0, json!(["mcptt", "mcdata"]))).await.ok();
    import(api, "", file(2.0, json!(["mcptt"]))).await.ok();
    assert_problem(api.get("/v1/areas/a").await, 409, "differs between services");
    for (service, lon) in [("mcptt", 2.0), ("mcdata", 1.0)] {
        let area = api.get(&format!("/v1/areas/a?service={service}")).await.ok().json();
        assert_eq!(area["geometry"]["coordinates"][0], lon);
        assert_eq!(api.items(&format!("/v1/areas?service={service}&bbox={lon},0.9,{lon},1.1")).await, [area]);
    }
    let moved =
        json!({"type": "Feature", "id": "a", "geometry": {"type": "Point", "coordinates": [3.5, 1.5]}});
    import(api, "", moved.to_string()).await.ok();
    let expected = json!({"services": ["mcptt", "mcdata"], "radius_m": 500.0, "geometry": moved["geometry"]});
    assert_has(&api.get("/v1/areas/a").await.json(), expected);
    api.delete("/v1/areas/a?service=mcptt").await.ok();
    api.delete("/v1/areas/a?service=mcptt").await.problem(404);
    assert_eq!(api.get("/v1/areas/a").await.json()["services"], json!(["mcdata"]));
}

#[tokio::test]
async fn alerts_and_dispatchers_go_on_while_imports_are_stuck() {
    let world = Setup::new().start().await;
    let (api, database) = (world.api(), &world.databases[0]);
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    // An import writes users and groups first, so this stops it with those rows locked.
    let mut obstacle = database.pool.begin().await.unwrap();
    sqlx::raw_sql("LOCK presets IN SHARE MODE").execute(&mut *obstacle).await.unwrap();
    let mut entries = directory();
    entries["users"][0]["organization"] = json!("New");
    entries["presets"] = json!([{"id": "near", "criteria": "radius(500)"}]);
    let imports =
        futures_util::future::join_all([(); 6].map(|()| api.post("/v1/directory", entries.clone())));
    let meanwhile = async {
        let stuck = "SELECT count(*) FROM pg_locks WHERE relation = 'presets'::regclass AND NOT granted";
        becomes(async || database.number(stuck).await, 1).await;
        alice.raise(&fire()).await.accepted();
        assert_eq!(bob.next(Kind::Raise).await.info.organization.as_deref(), Some(ORGANIZATION));
        api.post(&format!("{}/cancel", raise(api, "carol").await), json!({})).await.ok();
        api.put("/v1/areas/hazard", circle(1.0, 1.0)).await.ok();
        assert_eq!(world.active_alerts(Service::Mcptt).await.len(), 1);
        obstacle.rollback().await.unwrap();
    };
    assert!(tokio::join!(imports, meanwhile).0.iter().all(|reply| reply.status == 200));
}
