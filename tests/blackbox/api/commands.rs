//! `mcalert import`, `export`, `check`, `tokens`, the reads and the completions.

use std::{fs, process::Command};

use super::*;

const STAFF: &str =
    "id,organization,groups,rights\nsip:erin@mc.example.org,EMS,sip:fire@mc.example.org,raise_alert\n";

/// Runs a command in the world's directory, with the first server's settings.
pub(super) async fn mcalert(world: &World, arguments: &str, input: &str) -> Run {
    let mut command = Command::new(binary());
    command
        .current_dir(world.path())
        .args(arguments.split(' '))
        .arg("--config")
        .arg(&world.servers[0].config);
    run(command, input).await
}

fn parsed(run: Run) -> Value {
    serde_json::from_str(&run.succeeded()).unwrap()
}

#[tokio::test]
async fn an_import_shows_its_difference_is_all_or_nothing_and_round_trips() {
    let world = Setup::new().start().await;
    let folder = world.path().join("files");
    fs::create_dir_all(folder.join("areas")).unwrap();
    let area =
        json!({"type": "Feature", "properties": {"radius": "80"}, "geometry": circle(2.0, 48.0)["geometry"]});
    for (name, content) in
        [("staff.csv", STAFF), ("areas/depot.geojson", &area.to_string()), (".DS_Store", "\0")]
    {
        fs::write(folder.join(name), content).unwrap();
    }
    let before = mcalert(&world, "export", "").await.succeeded();
    let difference = mcalert(&world, "import --dry-run files", "").await.succeeded();
    for line in
        ["+ user sip:erin@", "members: + sip:erin@", "+ area depot", "2 created, 1 updated, 0 removed"]
    {
        assert!(difference.contains(line), "{line}: {difference}");
    }
    let faulty = mcalert(&world, "import files -", "id,rights\nsip:x@y,fly\n").await;
    faulty.failed_saying(&["standard input, line 2", "fly"]);
    mcalert(&world, "import files absent.csv", "").await.failed_saying(&["absent.csv"]);
    assert_eq!(mcalert(&world, "export", "").await.succeeded(), before);

    assert_has(
        &parsed(mcalert(&world, "import --json files files/staff.csv", "").await),
        json!({"created": 2}),
    );
    world.join(Service::Mcptt, "erin", &[fire()]).await.raise(&fire()).await.accepted();
    let audited = world.api().items("/v1/audit?action=directory.import").await;
    assert!(audited.len() == 1 && text(&audited[0]["actor"]).starts_with("cli:"), "{audited:?}");

    let exported = mcalert(&world, "export", "").await.succeeded();
    assert_eq!(mcalert(&world, "import -", &exported).await.succeeded(), "0 created, 0 updated, 0 removed\n");
    let empty = Setup::new().prepare().await;
    mcalert(&empty, "import -", &exported).await.succeeded();
    assert_eq!(mcalert(&empty, "export", "").await.succeeded(), exported);
}

#[tokio::test]
async fn a_long_import_says_what_it_is_doing() {
    let world = Setup::new().file("staff.csv", STAFF).start().await;
    let mut other = world.databases[0].pool.begin().await.unwrap();
    let lock = "SELECT pg_advisory_xact_lock(hashtextextended('directory', 0))";
    sqlx::raw_sql(lock).execute(&mut *other).await.unwrap();
    let log = world.path().join("progress");
    let mut command = tokio::process::Command::new(binary());
    command.current_dir(world.path()).args(["import", "staff.csv", "--config"]).arg(&world.servers[0].config);
    let mut import = command.stderr(fs::File::create(&log).unwrap()).kill_on_drop(true).spawn().unwrap();
    until(
        "progress",
        async || fs::read_to_string(&log).unwrap(),
        |log| log.contains("s] waiting for another"),
    )
    .await;
    other.rollback().await.unwrap();
    assert!(import.wait().await.unwrap().success());
}

#[tokio::test]
async fn commands_use_the_private_cluster_with_or_without_a_server_and_make_the_first_token() {
    let world = Setup::new().private_cluster().set("admin.token", Value::Null).prepare().await;
    let server = &world.servers[0];
    mcalert(&world, "import -", STAFF).await.succeeded();
    server.start().await;
    server.api.get("/v1/users").await.problem(401);
    mcalert(&world, "users", "").await.failed_saying(&["mcalert tokens create"]);
    let secret = mcalert(&world, "tokens create wall --role viewer --expires-in 1d", "").await.succeeded();
    fs::write(world.path().join("token"), secret).unwrap();
    let users = parsed(mcalert(&world, "users --json --token-file token", "").await);
    assert_has(&users[0], json!({"id": user("erin"), "organization": "EMS"}));
    assert_has(
        &parsed(mcalert(&world, "tokens list --json", "").await)[0],
        json!({"name": "wall", "role": "viewer"}),
    );
    mcalert(&world, "tokens revoke wall", "").await.succeeded();
    let read = async || mcalert(&world, "users --token-file token", "").await;
    until("the token to end", read, |run| !run.status.success()).await.failed_saying(&["401", "revoked"]);
    server.api.get("/readyz").await.ok();
}

#[tokio::test]
async fn the_reads_give_tables_and_json_over_all_pages() {
    let many =
        Vec::from_iter((0..1100).map(|n| json!({"id": format!("sip:u{n}@x"), "services": ["mcdata"]})));
    let world = Setup::new().directory(json!({"users": many})).start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    alice.raise(&fire()).await.accepted();
    let id = world.alert_id(&alice, &fire()).await;
    world.settle().await;
    let table = mcalert(&world, "alerts --state active --since 1h", "").await.succeeded();
    let rows = Vec::from_iter(table.lines().map(|line| Vec::from_iter(line.split_whitespace())));
    assert_eq!(rows[0].join(" "), "ID SERVICE USER GROUP STATE RAISED_AT TOTAL DELIVERED PENDING FAILED");
    assert_eq!(rows[1][..5], [&*id, "mcptt", alice.user.as_str(), fire().as_str(), "active"]);
    assert_eq!((rows.len(), &rows[1][6..]), (2, &["1", "1", "0", "0"][..]));
    let deliveries = parsed(mcalert(&world, &format!("deliveries {id} --json"), "").await);
    assert_has(&deliveries[0], json!({"identity": bob.identity, "state": "delivered"}));
    for (arguments, lines) in [
        ("users --search @x", 1100),
        ("users --limit 3", 3),
        ("groups --service MCPTT", 2),
        ("aliases", 0),
        ("areas --bbox -1,-1,1,1", 0),
        ("bindings", 2),
        ("affiliations --user sip:bob@mc.example.org", 1),
        ("positions --service mcdata", 0),
        ("area-states", 0),
        ("refusals", 0),
        ("audit --actor admin", 2),
    ] {
        assert_eq!(
            mcalert(&world, arguments, "").await.succeeded().lines().count(),
            lines + 1,
            "{arguments}"
        );
    }
}

#[tokio::test]
async fn check_passes_a_working_system_and_says_how_to_mend_each_fault() {
    let world = Setup::new().start().await;
    let server = &world.servers[0];
    let healthy = mcalert(&world, "check", "").await.succeeded();
    assert!(healthy.lines().all(|line| line.starts_with("ok ")), "{healthy}");
    assert!(healthy.contains("with 7 users") && healthy.contains("answered OPTIONS"), "{healthy}");

    // Bound but not listening, so connections are refused.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let closed = closed.local_addr().unwrap();
    server.set("database.url", format!("postgres://nobody:hunter2@{closed}/none"));
    server.set("auth.jwks_file", "absent.json");
    server.set("sip.outbound", json!([format!("sip:{closed};transport=tcp;lr")]));
    let broken = mcalert(&world, "check", "").await;
    broken.failed_saying(&["3 of the checks failed"]);
    let lines = Vec::from_iter(broken.stdout.lines());
    for (subject, setting) in
        [("database", "database.url"), ("keys", "auth.jwks_file"), ("core", "sip.outbound")]
    {
        let at = lines.iter().position(|line| line.starts_with(&format!("FAILED  {subject}"))).unwrap();
        assert!(lines[at + 1].contains("To mend") && lines[at + 1].contains(setting), "{}", broken.stdout);
    }
    assert!(!broken.stdout.contains("hunter2"));

    server.set("sip.outbund", "x");
    let misspelt = mcalert(&world, "check", "").await;
    assert!(!misspelt.status.success() && misspelt.stdout.contains("outbund"), "{misspelt:?}");
}

#[tokio::test]
async fn bash_completes_the_subcommands() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(mcalert imp); COMP_CWORD=1
                    _mcalert mcalert imp mcalert; echo "${COMPREPLY[@]}""#;
    let mut bash = Command::new("bash");
    bash.args(["-c", script]).arg(binary());
    assert_eq!(run(bash, "").await.succeeded(), "import\n");
}
