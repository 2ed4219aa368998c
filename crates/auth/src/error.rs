//! Why a token is refused, and why keys cannot be had.

use std::{io, path::PathBuf};

use mcalert_model::Service;

use crate::claims;

/// Why a token authorises nobody. Safe to log: it holds nothing taken from the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("the identity server's keys have not been fetched yet")]
    NoKeys,
    #[error("the token is longer than 16 KiB")]
    TooLong,
    #[error("the token is not a well-formed signed JWT")]
    Malformed,
    #[error("the token is not signed with RS256 or ES256")]
    Algorithm,
    #[error("the token names a key that the identity server does not publish")]
    UnknownKey,
    #[error("the token's signature is wrong")]
    Signature,
    #[error("the token has expired, or has no exp claim")]
    Expired,
    #[error("the token is not valid yet")]
    NotYetValid,
    #[error("the token's iss claim is not auth.issuer")]
    Issuer,
    #[error("the token's aud claim does not hold auth.audience")]
    Audience,
    #[error("the token lacks the scope {}", claims::scope(*.0))]
    Scope(Service),
    #[error("the token has no usable {} claim", claims::id_claim(*.0))]
    Identity(Service),
}

impl TokenError {
    /// The fault is ours, and the same token may work later.
    pub fn is_temporary(&self) -> bool {
        *self == Self::NoKeys
    }
}

/// Why the identity server's keys cannot be had.
#[derive(Debug, thiserror::Error)]
pub enum KeysError {
    #[error("{0}")]
    Settings(&'static str),
    #[error("{key}: cannot read {}", path.display())]
    Read { key: &'static str, path: PathBuf, source: io::Error },
    #[error("auth.jwks_url: cannot fetch the keys")]
    Fetch(#[source] reqwest::Error),
    #[error("{place} is not a usable JWKS: {cause}")]
    Content { place: String, cause: String },
}

impl From<reqwest::Error> for KeysError {
    fn from(error: reqwest::Error) -> Self {
        // The URL may hold credentials.
        Self::Fetch(error.without_url())
    }
}
