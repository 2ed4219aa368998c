//! TLS, and peers that are slow, many or too large.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::{commands::mcalert, *};

async fn connect(api: &Api, send: &str) -> TcpStream {
    let mut socket = TcpStream::connect(api.base.trim_start_matches("http://")).await.unwrap();
    socket.write_all(send.as_bytes()).await.unwrap();
    socket
}

/// A request whose body never comes.
fn head(path: &str, token: &str, length: usize) -> String {
    format!(
        "POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}\r\n\r\n"
    )
}

/// What the server sends until it closes.
async fn rest(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    timeout(patience(), socket.read_to_end(&mut bytes)).await.unwrap().ok();
    String::from_utf8_lossy(&bytes).into_owned()
}

#[tokio::test]
async fn token_role_and_size_are_checked_before_a_body_is_read() {
    let world = Setup::new().empty_directory().start().await;
    let api = world.api();
    let viewer = token(api, "wall", "viewer").await;
    let chunked =
        head("/v1/alerts", ADMIN_TOKEN, 0).replace("Content-Length: 0", "Transfer-Encoding: chunked");
    for (request, status) in [
        (head("/v1/directory", "guess", 200 << 20), 401),
        (head("/v1/directory", &viewer, 200 << 20), 403),
        (head("/v1/directory", ADMIN_TOKEN, 300 << 20), 413),
        (format!("{chunked}10001\r\n{}", " ".repeat(0x10001)), 413),
    ] {
        let answer = rest(connect(api, &request).await).await;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status} ")) && answer.contains("problem+json"),
            "{answer}"
        );
    }
}

#[tokio::test]
async fn stalled_senders_and_a_crowd_of_strangers_lock_nobody_out() {
    let world = Setup::new().start().await;
    let (api, mut open) = (world.api(), Vec::new());
    let oldest = connect(api, "GET /readyz HT").await;
    for path in ["/v1/alerts", "/v1/tokens", "/v1/directory"].repeat(5) {
        open.push(connect(api, &head(path, ADMIN_TOKEN, 100)).await);
    }
    for _ in 0..520 {
        open.push(connect(api, "GET /readyz HT").await);
    }
    let newcomer = Api::new(api.base.trim_start_matches("http://").parse().unwrap());
    raise(&newcomer, "alice").await;
    newcomer.post("/v1/directory", directory()).await.ok();
    assert_eq!(newcomer.items("/v1/alerts").await.len(), 1);
    assert_eq!(rest(oldest).await, "");
}

#[tokio::test]
async fn the_api_is_served_over_tls() {
    let [ours, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let setup = Setup::new()
        .file("api.pem", ours.cert.pem())
        .file("api.key", ours.signing_key.serialize_pem())
        .file("other.pem", other.cert.pem())
        .file("other.key", other.signing_key.serialize_pem())
        .set("admin.tls_certificate", "api.pem")
        .set("admin.tls_key", "other.key");
    let world = setup.prepare().await;
    let server = &world.servers[0];
    run(server.command(), "").await.failed_saying(&["other.key", "admin.tls_key"]);
    server.set("admin.tls_key", "api.key");
    server.start().await;

    let _silent = connect(&server.api, "").await;
    assert_eq!(mcalert(&world, "alerts --json --ca-file api.pem", "").await.succeeded(), "[]\n");
    mcalert(&world, "alerts --ca-file other.pem", "").await.failed_saying(&["https://", "certificate"]);
    assert!(
        !rest(connect(&server.api, "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n").await).await.contains("HTTP")
    );
}
