//! The HTTP API of one server.

use std::net::SocketAddr;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder, header::HeaderMap};
use serde_json::Value;

use crate::patience;

/// The `admin.token` of every server under test.
pub const ADMIN_TOKEN: &str = "a-long-secret-for-the-tests-only";

/// An ID as a path segment or query value.
pub fn encoded(id: impl ToString) -> String {
    utf8_percent_encode(&id.to_string(), NON_ALPHANUMERIC).to_string()
}

#[derive(Clone)]
pub struct Api {
    http: reqwest::Client,
    /// `http://ADDRESS`
    pub base: String,
    token: Option<String>,
}

/// A complete HTTP response.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Api {
    pub fn new(address: SocketAddr) -> Self {
        // With no roots to load, a client is quick to build.
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(patience()).build();
        let http = http.expect("an HTTP client can be built");
        Self { http, base: format!("http://{address}"), token: Some(ADMIN_TOKEN.into()) }
    }

    /// The same server, with another bearer token or none.
    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: token.map(str::to_owned), ..self.clone() }
    }

    /// For headers, other bodies or streams. [`Reply::of`] sends it.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.base));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::of(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request(Method::POST, path).json(&body)).await
    }

    pub async fn put(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request(Method::PUT, path).json(&body)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        Reply::of(self.request(Method::DELETE, path)).await
    }

    /// The items of a list, over all its pages.
    pub async fn items(&self, path: &str) -> Vec<Value> {
        let (mut items, mut page) = (Vec::new(), path.to_owned());
        loop {
            let list = self.get(&page).await.ok().json();
            items.extend_from_slice(list["items"].as_array().expect("a list has items"));
            let Some(cursor) = list["next"].as_str() else { return items };
            page = format!("{path}{}cursor={}", if path.contains('?') { '&' } else { '?' }, encoded(cursor));
        }
    }
}

impl Reply {
    pub async fn of(request: RequestBuilder) -> Self {
        let response = request.send().await.expect("the server answers over HTTP");
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Self { status, headers, text: response.text().await.expect("the body arrives") }
    }

    /// Asserts a 2xx status.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert!((200..300).contains(&self.status), "{self:?}");
        self
    }

    /// Asserts an RFC 9457 problem with this status, and returns it.
    #[track_caller]
    pub fn problem(&self, status: u16) -> Value {
        assert_eq!(
            (self.status, self.header("content-type")),
            (status, Some("application/problem+json")),
            "{self:?}"
        );
        self.json()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}
