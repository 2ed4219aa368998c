//! Where the keys come from: a file or the identity server.

use std::{path::PathBuf, time::Duration};

use mcalert_settings::{Auth, read_text};
use reqwest::{Certificate, Client, Url};

use crate::{
    KeysError,
    jwks::{self, Key},
};

const MAX_BYTES: usize = 1 << 20;
const FETCH_DEADLINE: Duration = Duration::from_secs(4);

pub(crate) enum Source {
    File(PathBuf),
    Url(Client, Url),
}

impl Source {
    pub(crate) fn new(settings: &Auth) -> Result<Self, KeysError> {
        let url = match (&settings.jwks_file, &settings.jwks_url) {
            (Some(path), None) => return Ok(Self::File(path.clone())),
            (None, Some(url)) => {
                Url::parse(url).map_err(|_| KeysError::Settings("auth.jwks_url is not a URL"))?
            }
            _ => return Err(KeysError::Settings("set one of auth.jwks_file and auth.jwks_url")),
        };
        // `https_only` keeps a redirect from leading to plain HTTP.
        let mut client = Client::builder().timeout(FETCH_DEADLINE).https_only(url.scheme() == "https");
        if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
            client = client.no_proxy();
        }
        if let Some(path) = &settings.jwks_ca {
            let pem = read_text(path).map_err(|source| KeysError::Read {
                key: "auth.jwks_ca",
                path: path.clone(),
                source,
            })?;
            let roots = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|roots| !roots.is_empty());
            client = client
                .tls_certs_only(roots.ok_or(KeysError::Settings("auth.jwks_ca holds no PEM certificate"))?);
        }
        Ok(Self::Url(client.build()?, url))
    }

    pub(crate) async fn load(&self) -> Result<Vec<Key>, KeysError> {
        match self {
            Self::File(path) => {
                let owned = path.clone();
                let read = tokio::task::spawn_blocking(move || read_text(&owned)).await;
                let text = read.unwrap_or_else(|ended| Err(ended.into()));
                let text = text.map_err(|source| KeysError::Read {
                    key: "auth.jwks_file",
                    path: path.clone(),
                    source,
                })?;
                jwks::parse(&text)
                    .map_err(|cause| KeysError::Content { place: path.display().to_string(), cause })
            }
            Self::Url(client, url) => {
                let unusable =
                    |cause| KeysError::Content { place: "the answer from auth.jwks_url".into(), cause };
                let mut response = client.get(url.clone()).send().await?.error_for_status()?;
                let mut body = Vec::new();
                while let Some(chunk) = response.chunk().await? {
                    body.extend_from_slice(&chunk);
                    if body.len() > MAX_BYTES {
                        return Err(unusable("it is larger than 1 MiB".into()));
                    }
                }
                jwks::parse(&String::from_utf8_lossy(&body)).map_err(unusable)
            }
        }
    }
}
