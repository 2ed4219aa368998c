use mcalert_sip::{Config, Endpoint, SendError, Tls};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::harness::*;

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Self { issuer, folder: TempDir::new().unwrap() }
    }

    /// Settings with a certificate for `name`, trusting this authority.
    fn issue(&self, name: &str) -> Tls {
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.issuer).unwrap();
        let write = |suffix, pem: String| {
            let path = self.folder.path().join(format!("{name}.{suffix}"));
            std::fs::write(&path, pem).unwrap();
            path
        };
        Tls {
            certificate: write("crt", certificate.pem()),
            key: write("key", key.serialize_pem()),
            ca: Some(write("ca", self.issuer.pem())),
            require_client_certificate: false,
        }
    }
}

async fn connected(client: Tls, server: Tls) -> (Endpoint, Endpoint) {
    let server = answering(Config { tls: Some(server), ..on("tls") }, 200).await;
    (sender(Config { tls: Some(client), ..through("tls", &[address(&server)]) }).await, server)
}

#[tokio::test]
async fn a_batch_passes_between_mutually_authenticated_peers() {
    let authority = Authority::new();
    let server = Tls { require_client_certificate: true, ..authority.issue("127.0.0.1") };
    let (client, _server) = connected(authority.issue("client.test"), server).await;
    send(&client, "user", 2000, |_| ()).expect(Ok(200)).await;
}

#[tokio::test]
async fn a_certificate_of_another_name_or_authority_achieves_nothing() {
    let (ours, other) = (Authority::new(), Authority::new());
    let (client, server) = (ours.issue("client.test"), ours.issue("127.0.0.1"));
    let foreign = |name| Tls { ca: client.ca.clone(), ..other.issue(name) };
    for (client, server) in [
        (client.clone(), ours.issue("elsewhere.test")),
        (client.clone(), foreign("127.0.0.1")),
        (foreign("client.test"), server),
    ] {
        let (client, _server) = connected(client, server).await;
        assert_eq!(status(&client, message()).await, Err(SendError::Transport));
    }
}

#[tokio::test]
async fn a_client_without_a_certificate_is_served_unless_one_is_required() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let authority = Authority::new();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(authority.issuer.der().clone()).unwrap();
    let anonymous =
        rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let anonymous = anonymous.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(anonymous.with_no_client_auth()));
    for require_client_certificate in [false, true] {
        let tls = Tls { require_client_certificate, ..authority.issue("server.test") };
        let server = answering(Config { tls: Some(tls), ..on("tls") }, 200).await;
        let exchange = async {
            let stream = tokio::net::TcpStream::connect(address(&server)).await?;
            let mut stream = connector.connect("server.test".try_into().unwrap(), stream).await?;
            stream.write_all(&wire("OPTIONS", "one").to_bytes()).await?;
            let mut start = [0; 11];
            stream.read_exact(&mut start).await.map(|_| start)
        };
        assert_eq!(soon(exchange).await.ok(), (!require_client_certificate).then_some(*b"SIP/2.0 200"));
    }
}

#[tokio::test]
async fn an_unusable_file_is_named() {
    let authority = Authority::new();
    let (good, other) = (authority.issue("good.test"), authority.issue("other.test"));
    for (tls, name) in [
        (Tls { certificate: authority.folder.path().join("absent.pem"), ..good.clone() }, "absent.pem"),
        (Tls { certificate: other.key.clone(), ..good.clone() }, "other.test.key"),
        (Tls { key: other.key.clone(), ..good.clone() }, "other.test.key"),
        (Tls { ca: None, require_client_certificate: true, ..good }, "authority"),
    ] {
        let error =
            Endpoint::bind(Config { tls: Some(tls), ..on("tls") }, drop).await.unwrap_err().to_string();
        assert!(error.contains(name), "{error}");
    }
}
