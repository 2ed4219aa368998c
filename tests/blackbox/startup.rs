//! Starting and stopping: the settings, the migrations and the private Postgres cluster.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    process::Command,
};

use mcalert_client::{Scratch, ServerProcess};
use mcalert_tests::*;
use nix::unistd::{Uid, User};

#[tokio::test]
async fn faulty_settings_are_refused_naming_the_key_and_the_cause() {
    let world = Setup::new().prepare().await;
    let server = &world.servers[0];
    let sound = fs::read_to_string(&server.config).unwrap();
    for (from, to, words) in [
        ("outbound =", "outbund =", &["sip", "outbund"][..]),
        ("\"udp:", "\"sctp:", &["sip.listen", "udp, tcp or tls"]),
        ("lease = \"5s\"", "lease = \"soon\"", &["delivery.lease", "expected"]),
        ("\"controlling\"", "\"steering\"", &["roles", "steering"]),
        ("domain =", "# domain =", &["domain"]),
        ("jwks.json", "absent.json", &["absent.json"]),
        ("[auth]", "[auth", &["line"]),
    ] {
        fs::write(&server.config, sound.replace(from, to)).unwrap();
        let refusal = run(server.command(), "").await;
        refusal.failed_saying(words);
        assert!(refusal.stdout.is_empty() && !refusal.stderr.contains(ADMIN_TOKEN), "{refusal:?}");
    }
    fs::write(&server.config, sound).unwrap();
    let mut command = server.command();
    command.env("MCALERT_SIP__OUTBUND", "x");
    run(command, "").await.failed_saying(&["MCALERT_SIP__OUTBUND"]);

    let _taken = std::net::TcpListener::bind(server.sip).unwrap();
    run(server.command(), "").await.failed_saying(&[&server.sip.to_string(), "in use"]);
}

#[tokio::test]
async fn the_environment_overrides_the_file() {
    let world = Setup::new()
        .empty_directory()
        .env("MCALERT_ADMIN__TOKEN", "a-secret-from-the-environment")
        .start()
        .await;
    world.api().get("/v1/alerts").await.problem(401);
    world.api().with_token(Some("a-secret-from-the-environment")).get("/v1/alerts").await.ok();
}

#[tokio::test]
async fn replicas_that_start_together_migrate_once_and_share_their_state() {
    let world = Setup::new().replicas(3).start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    alice.use_replica(Some(world.servers[2].hop()));
    alice.raise(&fire()).await.accepted();
    bob.next(Kind::Raise).await;
    for server in &world.servers {
        assert!(server.stop().await.success());
    }
}

/// Raises an alert, kills the server, and finds the alert and the clients again after a restart.
async fn outlives_kill_9(world: &World, command: impl Fn() -> Command, data: &std::path::Path) {
    let server = &world.servers[0];
    server.start_with(command()).await;
    world.load(directory()).await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    alice.raise(&fire()).await.accepted();
    let pid_file = data.join("postgres/postmaster.pid");
    assert_ne!(fs::metadata(&pid_file).expect("Postgres runs").uid(), 0);

    server.kill();
    becomes(async || pid_file.exists(), false).await;
    server.start_with(command()).await;
    assert_eq!(world.active_alerts(Service::Mcptt).await.len(), 1);
    alice.cancel(Cancel::own(&fire())).await.accepted();
    bob.next(Kind::Cancel).await;
    assert!(server.stop().await.success());
    assert!(!pid_file.exists());
}

#[tokio::test]
async fn the_private_cluster_runs_under_the_tests_user_root_or_not() {
    let world = Setup::new().private_cluster().prepare().await;
    outlives_kill_9(&world, || world.servers[0].command(), &world.path().join("data")).await;
}

#[tokio::test]
async fn the_private_cluster_runs_under_an_ordinary_user() {
    if !Uid::effective().is_root() {
        return println!("the tests' own user is an ordinary one, and has its test");
    }
    let nobody = User::from_name("nobody").unwrap().expect("the user nobody exists");
    let world = Setup::new().private_cluster().prepare().await;
    // The user cannot be expected to reach the build directory or the world's.
    let home = Scratch::new("mcalert-test-").unwrap();
    for file in [binary(), &world.servers[0].config, &world.path().join("jwks.json")] {
        let copy = home.path().join(file.file_name().unwrap());
        fs::copy(file, &copy).unwrap();
        chown(copy, Some(nobody.uid.as_raw()), None).unwrap();
    }
    chown(home.path(), Some(nobody.uid.as_raw()), None).unwrap();
    let [program, config] =
        [binary(), &world.servers[0].config].map(|file| home.path().join(file.file_name().unwrap()));
    let command = || {
        let mut command = ServerProcess::command(&program, &config);
        command.uid(nobody.uid.as_raw()).gid(nobody.gid.as_raw()).current_dir(home.path());
        command
    };
    outlives_kill_9(&world, command, &home.path().join("data")).await;
}

#[tokio::test]
async fn without_postgres_the_server_and_the_demo_say_what_to_install() {
    // In a mount namespace of its own, an empty directory lies over the packaged versions.
    let hidden = |arguments: &[&std::ffi::OsStr]| {
        let script = r#"mount -t tmpfs none /usr/lib/postgresql && PATH=/nonexistent exec "$@""#;
        let mut command = Command::new("unshare");
        command.arg(if Uid::effective().is_root() { "-m" } else { "-rm" });
        command.args(["sh", "-c", script, "sh"]).arg(binary()).args(arguments);
        command
    };
    if !hidden(&["--version".as_ref()]).output().is_ok_and(|output| output.status.success()) {
        return eprintln!("skipped: this machine cannot hide /usr/lib/postgresql in a mount namespace");
    }
    let world = Setup::new().private_cluster().prepare().await;
    let serve = ["serve".as_ref(), "--config".as_ref(), world.servers[0].config.as_os_str()];
    for arguments in [&serve[..], &["demo".as_ref(), "--once".as_ref()]] {
        run(hidden(arguments), "").await.failed_saying(&["Install", "the package postgresql"]);
    }
}
