//! Connections: TLS, their number, and peers that stall.

use std::{
    collections::VecDeque,
    error::Error,
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::Router;
use hyper::{server::conn::http1, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use mcalert_settings::Admin;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::{AbortHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;

const MAX_CONNECTIONS: usize = 512;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// For a handshake, for a request's head (so also between requests), and for a peer to take what is sent.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ListenerError {
    #[error("cannot listen on {0} (admin.listen)")]
    Bind(SocketAddr, #[source] io::Error),
    #[error("cannot use {} (admin.{key})", path.display())]
    Tls { key: &'static str, path: PathBuf, source: Box<dyn Error + Send + Sync> },
}

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
}

/// Whether a connection has shown a valid token. Every request carries its connection's.
#[derive(Clone, Default)]
pub(crate) struct Trust(Arc<AtomicBool>);

impl Trust {
    pub(crate) fn grant(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Listener {
    pub async fn bind(admin: &Admin) -> Result<Self, ListenerError> {
        let tls = acceptor(admin)?;
        let bound = TcpListener::bind(admin.listen).await;
        Ok(Self { socket: bound.map_err(|error| ListenerError::Bind(admin.listen, error))?, tls })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub(crate) async fn serve(self, router: Router) {
        let mut tasks = JoinSet::new();
        let mut open = VecDeque::<(Trust, AbortHandle)>::new();
        loop {
            let stream = match self.socket.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection to the API");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    continue;
                }
            };
            while tasks.try_join_next().is_some() {}
            open.retain(|(_, task)| !task.is_finished());
            if open.len() >= MAX_CONNECTIONS {
                // The oldest stranger makes room, so that strangers cannot lock an operator or a probe out.
                let stranger = open.iter().position(|(trust, _)| !trust.0.load(Ordering::Relaxed));
                let Some((_, task)) = stranger.and_then(|index| open.remove(index)) else { continue };
                task.abort();
            }
            let trust = Trust::default();
            let task = tasks.spawn(connection(stream, self.tls.clone(), router.clone(), trust.clone()));
            open.push_back((trust, task));
        }
    }
}

async fn connection(stream: TcpStream, tls: Option<TlsAcceptor>, router: Router, trust: Trust) {
    let served = async {
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(PATIENCE))?;
        match tls {
            Some(tls) => {
                http(tokio::time::timeout(PATIENCE, tls.accept(stream)).await??, router, trust).await
            }
            None => http(stream, router, trust).await,
        }
    };
    if let Err(error) = served.await {
        tracing::debug!(%error, "a connection to the API ended");
    }
}

async fn http(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, trust: Trust) -> io::Result<()> {
    let router = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(trust.clone());
        router.call(request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    builder.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
}

fn acceptor(admin: &Admin) -> Result<Option<TlsAcceptor>, ListenerError> {
    let Some((certificate, key)) = admin.tls_certificate.as_ref().zip(admin.tls_key.as_ref()) else {
        return Ok(None);
    };
    let of_chain = |source| ListenerError::Tls { key: "tls_certificate", path: certificate.clone(), source };
    let of_key = |source| ListenerError::Tls { key: "tls_key", path: key.clone(), source };
    let chain: Vec<_> = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect)
        .map_err(|error| of_chain(error.into()))?;
    if chain.is_empty() {
        return Err(of_chain("it holds no PEM certificate".into()));
    }
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| of_key(error.into()))?;
    let config = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| of_key(error.into()))?;
    Ok(Some(Arc::new(config).into()))
}
