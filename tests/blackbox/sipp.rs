//! SIPp, which shares no code with us, as every client and as the core.

use std::{fs, net::SocketAddr, process::Stdio};

use mcalert_client::free_port;
use mcalert_tests::*;
use tokio::process::Command;

transports!(sipp_authorises_affiliates_raises_receives_and_cancels);

fn sipp(world: &World, scenario: &str, address: SocketAddr) -> Command {
    let mut command = Command::new("sipp");
    command.arg("-sf").arg(repository().join(format!("tests/sipp/{scenario}.xml")));
    command.args(["-t", if world.setup.transport == Transport::Udp { "u1" } else { "t1" }]);
    // Its media and control sockets too stay on loopback.
    command.args([
        "-i",
        "127.0.0.1",
        "-mi",
        "127.0.0.1",
        "-ci",
        "127.0.0.1",
        "-p",
        &address.port().to_string(),
    ]);
    command
        .args(["-nostdin", "-timeout", "600s", "-max_socket", "100"])
        .current_dir(world.path())
        .kill_on_drop(true);
    command
}

fn port() -> SocketAddr {
    free_port([127, 0, 0, 1].into()).expect("a port is free")
}

async fn sipp_authorises_affiliates_raises_receives_and_cancels(setup: Setup) {
    let core = port();
    let outbound = format!("sip:{core};transport={};lr", setup.transport);
    let world = setup.set("sip.outbound", json!([outbound])).prepare().await;
    let mut receiver = sipp(&world, "receive", core);
    receiver.args(["-aa", "-trace_logs", "-log_file", "received.log"]).stdout(Stdio::null());
    let _receiver = receiver.spawn().expect("SIPp runs (Debian and Ubuntu: the package sip-tester)");
    world.start().await;
    let received = async |line: String| {
        let log = async || fs::read_to_string(world.path().join("received.log")).unwrap_or_default();
        until(&line, log, |log| log.lines().any(|logged| logged.trim_end() == line)).await
    };

    for service in Service::ALL {
        let [alice, bob] = ["alice", "bob"].map(|name| world.device(service, name));
        let play = async |scenario, device: &Device| {
            let mut command = sipp(&world, scenario, port());
            for (key, value) in [
                ("mc", service.name()),
                ("domain", DOMAIN),
                ("identity", &device.identity),
                ("user", device.user.as_str()),
                ("client", device.client_id.as_str()),
                ("group", fire().as_str()),
                ("token", &world.issuer.token(&device.user, &[service])),
            ] {
                command.args(["-key", key, value]);
            }
            command.args(["-m", "1", "-r", "100", &world.servers[0].sip.to_string()]);
            run(command, "").await.succeeded();
        };
        for device in [&alice, &bob] {
            play("authorise", device).await;
            play("affiliate", device).await;
        }
        for (scenario, alert, latitude) in [("raise", true, "4553932"), ("cancel", false, "")] {
            play(scenario, &alice).await;
            let caller = &alice.user;
            received(format!(
                "{service} {} alert={alert} receipt= caller={caller} latitude={latitude}",
                bob.identity
            ))
            .await;
            received(format!("{service} {} alert={alert} receipt=true caller= latitude=", alice.identity))
                .await;
        }
    }
    world.settle().await;
    let alerts = world.api().items("/v1/alerts?state=cancelled").await;
    assert_eq!(Vec::from_iter(alerts.iter().map(|alert| &alert["delivery"]["delivered"])), [1, 1, 1]);
}
