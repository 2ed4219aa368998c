//! A stand-in for the identity server, for demos and tests. It signs whatever it is asked to.

use std::{
    fmt,
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use aws_lc_rs::{
    digest::{SHA256, digest},
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use mcalert_model::{Service, UserId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::claims;

const LIFETIME_S: u64 = 24 * 3600;

/// Signs ES256 tokens with a key of its own.
#[derive(Clone)]
pub struct Issuer {
    url: String,
    key: EncodingKey,
    key_id: String,
    /// Uncompressed: 4, then x and y.
    point: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    issuer: String,
    /// PKCS #8, in URL-safe Base64.
    private_key: String,
}

impl Issuer {
    /// An issuer with a new key. `url` becomes its tokens' `iss` claim.
    pub fn generate(url: impl Into<String>) -> Self {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING);
        let pkcs8 = pair.and_then(|pair| pair.to_pkcs8v1()).expect("P-256 is always available");
        Self::from_pkcs8(url.into(), pkcs8.as_ref()).expect("a key that was just made is valid")
    }

    fn from_pkcs8(url: String, pkcs8: &[u8]) -> Option<Self> {
        let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8).ok()?;
        let point = pair.public_key().as_ref().to_vec();
        let key_id = URL_SAFE_NO_PAD.encode(&digest(&SHA256, &point).as_ref()[..9]);
        Some(Self { url, key: EncodingKey::from_ec_der(pkcs8), key_id, point })
    }

    /// Writes the URL and private key to a file that only its owner can read.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let saved =
            Saved { issuer: self.url.clone(), private_key: URL_SAFE_NO_PAD.encode(self.key.as_bytes()) };
        // A new file, since an existing one would keep its mode.
        let draft = path.with_added_extension("new");
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(&serde_json::to_vec(&saved)?)?;
        file.sync_all()?;
        fs::rename(draft, path)
    }

    /// Reads what [`Self::save`] wrote.
    pub fn load(path: &Path) -> io::Result<Self> {
        let saved = serde_json::from_str::<Saved>(&mcalert_settings::read_text(path)?).ok();
        saved
            .and_then(|saved| {
                Self::from_pkcs8(saved.issuer, &URL_SAFE_NO_PAD.decode(saved.private_key).ok()?)
            })
            .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "not a saved issuer key"))
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The public key, as the content of `auth.jwks_file`.
    pub fn jwks(&self) -> String {
        let [x, y] = [&self.point[1..33], &self.point[33..]].map(|half| URL_SAFE_NO_PAD.encode(half));
        let key = json!({"kty": "EC", "crv": "P-256", "alg": "ES256", "use": "sig", "kid": self.key_id, "x": x, "y": y});
        json!({"keys": [key]}).to_string()
    }

    /// A token that admits `user` to `services` for a day.
    pub fn token(&self, user: &UserId, services: &[Service]) -> String {
        self.sign(self.claims(user, services))
    }

    /// The claims of [`Self::token`], to alter before signing.
    pub fn claims(&self, user: &UserId, services: &[Service]) -> Value {
        let now = jsonwebtoken::get_current_timestamp();
        let scope = services.iter().map(|&service| claims::scope(service)).collect::<Vec<_>>().join(" ");
        let mut all = json!({
            "iss": self.url, "sub": user, "client_id": "mcalert", "iat": now, "exp": now + LIFETIME_S, "scope": scope,
        });
        for &service in services {
            all[claims::id_claim(service)] = user.as_str().into();
        }
        all
    }

    /// Signs exactly these claims.
    pub fn sign(&self, claims: Value) -> String {
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some(self.key_id.clone());
        jsonwebtoken::encode(&header, &claims, &self.key).expect("the key was checked when it was read")
    }
}

impl fmt::Debug for Issuer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Issuer").field("url", &self.url).field("key_id", &self.key_id).finish_non_exhaustive()
    }
}
