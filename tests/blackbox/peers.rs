//! The settings for reaching the core and the identity server. Their crates test the details.

use std::sync::Arc;

use mcalert_auth::Issuer;
use mcalert_client::{Client, Core, free_port};
use mcalert_sip::{Config, Listen, Tls};
use mcalert_tests::{Transport::*, *};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::test]
async fn notices_take_the_next_outbound_entry_when_the_first_falls_silent() {
    let world = Setup::new().set("sip.t1", "200ms").prepare().await;
    let links =
        [Link::new(world.core.address(), &[Tcp]).await, Link::new(world.core.address(), &[Tcp]).await];
    world.servers[0].set("sip.outbound", json!(links.each_ref().map(|link| link.uri(Tcp))));
    world.start().await;
    let [alice, bob] = world.join_all(Service::Mcptt, ["alice", "bob"], &[fire()]).await;
    links[0].cut();
    alice.raise(&fire()).await.accepted();
    assert_eq!(bob.next(Kind::Raise).await.request.addresses("Route"), [links[1].uri(Tcp)]);
}

#[tokio::test]
async fn sip_runs_over_tls_and_a_client_certificate_can_be_required() {
    let (ours, other) = (Authority::generate(), Authority::generate());
    let [listen, core_listen] =
        [(); 2].map(|()| Listen { transport: Tls, address: free_port([127, 0, 0, 1].into()).unwrap() });
    let mut setup = Setup::new().file("ca.pem", ours.pem()).set("sip.tls_ca", "ca.pem");
    for (name, (certificate, key)) in [("ours", ours.issue()), ("other", other.issue())] {
        setup = setup.file(&format!("{name}.crt"), certificate).file(&format!("{name}.key"), key);
    }
    let setup = setup.set("sip.tls_certificate", "ours.crt").set("sip.tls_key", "ours.key");
    let setup =
        setup.set("sip.tls_require_client_certificate", true).set("sip.listen", json!([listen.to_string()]));
    let world = setup
        .set("sip.outbound", json!([format!("sip:{};transport=tls;lr", core_listen.address)]))
        .start()
        .await;
    let core = async |name: &str, more: Vec<Listen>| {
        let [certificate, key, ca] =
            [&format!("{name}.crt"), &format!("{name}.key"), "ca.pem"].map(|it| world.path().join(it));
        let tls = Some(Tls { certificate, key, ca: Some(ca), require_client_certificate: true });
        let config = Config { listen: more, tls, ..Config::default() };
        let core = Core::bind_with(([127, 0, 0, 1], 0).into(), config).await.unwrap();
        core.set_servers(vec![listen]);
        core
    };
    struct Indifferent;
    impl mcalert_client::Observer for Indifferent {}
    let client = |core: &Core, name| {
        let profile = mcalert_directory::User::new(user(name));
        Client::new(core, world.device(Service::Mcptt, name), profile, Arc::new(Indifferent))
    };
    let token = |client: &Client| world.issuer.token(&client.user, &[Service::Mcptt]);

    let stranger = client(&core("other", Vec::new()).await, "carol");
    assert!(stranger.authorise(&token(&stranger)).await.is_err());
    let trusted = core("ours", vec![core_listen]).await;
    let [alice, bob] = ["alice", "bob"].map(|name| client(&trusted, name));
    for client in [&alice, &bob] {
        client.authorise(&token(client)).await.accepted();
        client.affiliate(&[fire()]).await.accepted();
    }
    alice.raise(&fire()).await.accepted();
    becomes(async || bob.state().active_alerts.len(), 1).await;
}

#[tokio::test]
async fn keys_are_fetched_again_when_they_rotate_and_outlast_the_identity_server() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/jwks", listener.local_addr().unwrap());
    let world = Setup::new().set("auth.jwks_file", Value::Null).set("auth.jwks_url", url).prepare().await;
    let keys = Arc::new(Mutex::new(world.issuer.jwks()));
    let served = keys.clone();
    let identity_server = tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let _request = stream.read(&mut [0; 4096]).await;
            let body = served.lock().clone();
            let head =
                format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
            stream.write_all((head + &body).as_bytes()).await.ok();
        }
    });
    world.start().await;
    let alice = world.join(Service::Mcptt, "alice", &[]).await;

    let successor = Issuer::generate(ISSUER);
    *keys.lock() = successor.jwks();
    let token = successor.token(&alice.user, &[Service::Mcptt]);
    becomes(async || alice.authorise(&token).await.response().status(), 200).await;
    identity_server.abort();
    alice.authorise(&alice.token).await.answered(403);
    alice.authorise(&token).await.accepted();
}
