//! Keys that change, and an identity server that fails.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{ServerConfig, crypto::aws_lc_rs::default_provider, pki_types::PrivateKeyDer},
};

use super::*;

#[derive(Default)]
struct State {
    /// `None` is answered with 503.
    body: Option<String>,
    fetches: usize,
}

/// An identity server on HTTPS, with a certificate of its own making.
struct IdentityServer {
    state: Arc<Mutex<State>>,
    settings: Auth,
    _authority: NamedTempFile,
}

impl IdentityServer {
    async fn start(body: Option<String>) -> Self {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let authority = NamedTempFile::new().unwrap();
        fs::write(&authority, made.cert.pem()).unwrap();
        let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
        let tls = ServerConfig::builder_with_provider(default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let acceptor =
            TlsAcceptor::from(Arc::new(tls.with_single_cert(vec![made.cert.der().clone()], key).unwrap()));

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let settings = Auth {
            issuer: ISSUER.into(),
            jwks_url: Some(format!("https://{}/keys?key=4242", listener.local_addr().unwrap())),
            jwks_ca: Some(authority.path().into()),
            ..Auth::default()
        };
        let state = Arc::new(Mutex::new(State { body, fetches: 0 }));
        let shared = state.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let Ok(stream) = acceptor.accept(socket).await else { continue };
                let mut lines = BufReader::new(stream).lines();
                while lines.next_line().await.is_ok_and(|line| line.is_some_and(|line| !line.is_empty())) {}
                shared.lock().fetches += 1;
                let (status, body) =
                    shared.lock().body.clone().map_or((503, String::new()), |body| (200, body));
                let head =
                    format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}", body.len());
                let mut stream = lines.into_inner();
                let _ = stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await;
                let _ = stream.shutdown().await;
            }
        });
        Self { state, settings, _authority: authority }
    }
}

fn issuer_and_token() -> (Issuer, String) {
    let issuer = Issuer::generate(ISSUER);
    let token = issuer.token(&alice(), &[Mcptt]);
    (issuer, token)
}

async fn skip(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

#[tokio::test]
async fn a_changed_file_is_read_again_and_a_broken_one_is_passed_over() {
    let [(old, old_token), (new, new_token)] = [issuer_and_token(), issuer_and_token()];
    let (file, settings) = key_file(&old.jwks());
    let verifier = Verifier::start(&settings).await.unwrap();
    fs::write(&file, "{").unwrap();
    assert_eq!(verifier.verify(&new_token, Mcptt).await, Err(TokenError::UnknownKey));
    assert_eq!(verifier.verify(&old_token, Mcptt).await, Ok(alice()));
    fs::write(&file, new.jwks()).unwrap();
    until(async || verifier.verify(&old_token, Mcptt).await == Err(TokenError::UnknownKey)).await;
    assert_eq!(verifier.verify(&new_token, Mcptt).await, Ok(alice()));
}

#[tokio::test]
async fn a_new_key_is_fetched_at_once_but_unknown_ones_cannot_flood_the_server() {
    let [(old, old_token), (new, new_token)] = [issuer_and_token(), issuer_and_token()];
    let server = IdentityServer::start(Some(old.jwks())).await;
    let verifier = Verifier::start(&server.settings).await.unwrap();
    assert_eq!(verifier.verify(&old_token, Mcptt).await, Ok(alice()));
    server.state.lock().body = Some(new.jwks());
    assert_eq!(verifier.verify(&new_token, Mcptt).await, Ok(alice()));
    for _ in 0..20 {
        assert_eq!(verifier.verify(&old_token, Mcptt).await, Err(TokenError::UnknownKey));
    }
    // A third if the machine stalled for the whole pause.
    assert!((2..=3).contains(&server.state.lock().fetches));

    // A withdrawn key goes with the periodic fetch.
    server.state.lock().body = Some(old.jwks());
    skip(301).await;
    until(async || verifier.verify(&new_token, Mcptt).await.is_err()).await;
}

#[tokio::test]
async fn an_outage_delays_the_first_keys_but_does_not_take_them_away() {
    let (issuer, token) = issuer_and_token();
    let server = IdentityServer::start(None).await;
    let verifier = Verifier::start(&server.settings).await.unwrap();
    assert!(verifier.verify(&token, Mcptt).await.unwrap_err().is_temporary());

    server.state.lock().body = Some(issuer.jwks());
    skip(6).await;
    until(async || verifier.has_keys()).await;

    *server.state.lock() = State::default();
    assert_eq!(verifier.verify(&issuer_and_token().1, Mcptt).await, Err(TokenError::UnknownKey));
    assert!(server.state.lock().fetches > 0);
    assert_eq!(verifier.verify(&token, Mcptt).await, Ok(alice()));
}

#[tokio::test]
async fn an_untrusted_oversized_or_silent_server_gives_no_keys() {
    let jwks = Issuer::generate(ISSUER).jwks();
    let server = IdentityServer::start(Some(jwks.clone())).await;
    assert_eq!(Verifier::check(&server.settings).await.unwrap(), 1);

    let other = IdentityServer::start(None).await;
    let distrustful = Auth { jwks_ca: other.settings.jwks_ca.clone(), ..server.settings.clone() };
    let error = format!("{:?}", Verifier::check(&distrustful).await.unwrap_err());
    assert!(error.contains("InvalidCertificate") && !error.contains("key=4242"), "{error}");

    server.state.lock().body = Some(jwks + &" ".repeat(1 << 20));
    assert!(Verifier::check(&server.settings).await.unwrap_err().to_string().contains("larger than 1 MiB"));

    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let jwks_url = Some(format!("http://{}", silent.local_addr().unwrap()));
    tokio::time::pause();
    assert!(!Verifier::start(&Auth { jwks_url, ..server.settings }).await.unwrap().has_keys());
}
