//! Lists. A cursor is the sort key of a page's last item, so pages stay true while rows come and go.

use axum::{
    Json,
    extract::{FromRequestParts, Query},
    http::{Uri, request::Parts},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use url::form_urlencoded;
use utoipa::{IntoParams, ToSchema};

use crate::Problem;

const MAX_LIMIT: i64 = 1000;

#[derive(Serialize, ToSchema)]
pub(crate) struct Page<T> {
    pub(crate) items: Vec<T>,
    /// The `cursor` of the next page, or null after the last.
    #[schema(required)]
    pub(crate) next: Option<String>,
}

pub(crate) type Paged<T> = Result<Json<Page<T>>, Problem>;

#[derive(Default, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Paging {
    /// The most items. Default 1,000, but 100 for directory entries and for alerts that may have ended.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
    /// The `next` of the page before.
    cursor: Option<String>,
}

/// For a list that has none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NoFilter {}

/// A list's query: its own filters, and the paging that all lists share.
pub(crate) struct Listing<F>(pub(crate) F, pub(crate) Paging);

impl<F: DeserializeOwned, S: Sync> FromRequestParts<S> for Listing<F> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let (mut paging, mut filters) = (Paging::default(), form_urlencoded::Serializer::new(String::new()));
        for (name, value) in form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()) {
            match &*name {
                "cursor" => paging.cursor = Some(value.into_owned()),
                "limit" => {
                    let limit = value.parse().ok().filter(|limit| (1..=MAX_LIMIT).contains(limit));
                    let wrong = || Problem::invalid(format!("limit must be from 1 to {MAX_LIMIT}"));
                    paging.limit = Some(limit.ok_or_else(wrong)?);
                }
                _ => _ = filters.append_pair(&name, &value),
            }
        }
        let uri: Uri = format!("/?{}", filters.finish()).parse().map_err(Problem::invalid)?;
        let Query(filter) = Query::try_from_uri(&uri).map_err(|error| Problem::invalid(error.body_text()))?;
        Ok(Self(filter, paging))
    }
}

impl Paging {
    /// For items that cost more than a row each.
    pub(crate) fn heavy(self) -> Self {
        Self { limit: self.limit.or(Some(100)), ..self }
    }

    /// How many rows to read: one more than fits shows that there is a next page.
    pub(crate) fn rows(&self) -> i64 {
        self.limit.unwrap_or(MAX_LIMIT) + 1
    }

    pub(crate) fn after<K: DeserializeOwned>(&self) -> Result<Option<K>, Problem> {
        let read = |cursor| serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(cursor).ok()?).ok();
        let foreign = || Problem::invalid("the cursor is not one that this list gave out");
        self.cursor.as_ref().map(|cursor| read(cursor).ok_or_else(foreign)).transpose()
    }

    pub(crate) fn page<T, K: Serialize>(&self, mut items: Vec<T>, key: impl Fn(&T) -> K) -> Page<T> {
        let limit = self.rows() as usize - 1;
        let last = items.get(limit - 1).filter(|_| items.len() > limit);
        let next = last.map(|last| BASE64_URL_SAFE_NO_PAD.encode(serde_json::json!(key(last)).to_string()));
        items.truncate(limit);
        Page { items, next }
    }
}
