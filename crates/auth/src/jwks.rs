//! Reads a JSON Web Key Set (RFC 7517).

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value;

/// A token without a key ID is tried against every key, so their number bounds its cost.
const MAX_KEYS: usize = 100;

pub(crate) struct Key {
    pub(crate) id: Option<String>,
    pub(crate) algorithm: Algorithm,
    pub(crate) public: DecodingKey,
}

/// The signature keys for RS256 and ES256. Other keys are passed over (RFC 7517 section 5).
pub(crate) fn parse(text: &str) -> Result<Vec<Key>, String> {
    let set: Value =
        serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|e| format!("not JSON: {e}"))?;
    let listed = set["keys"].as_array().ok_or(match set.get("jwks_uri") {
        Some(_) => "it is a discovery document; use the address in its \"jwks_uri\"",
        None => "it has no \"keys\" list",
    })?;
    let keys: Vec<_> = listed.iter().filter_map(key).collect();
    match keys.len() {
        0 => Err("it has no signature key for RS256 (2048 bits or more) or ES256".into()),
        1..=MAX_KEYS => Ok(keys),
        _ => Err(format!("it has more than {MAX_KEYS} keys")),
    }
}

fn key(jwk: &Value) -> Option<Key> {
    // Key sets made by hand often have padding, the other Base64 alphabet or a number's sign byte.
    let number = |name: &str| {
        let text = jwk[name].as_str()?.trim_end_matches('=').replace('+', "-").replace('/', "_");
        Some(URL_SAFE_NO_PAD.decode(text).ok()?.into_iter().skip_while(|&byte| byte == 0).collect::<Vec<_>>())
    };
    let coordinate = |name| {
        let digits = number(name)?;
        Some([vec![0; 32usize.checked_sub(digits.len())?], digits].concat())
    };
    let (name, algorithm, public) = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
        ("RSA", _) => {
            let modulus = number("n").filter(|modulus| modulus.len() >= 256)?;
            ("RS256", Algorithm::RS256, DecodingKey::from_rsa_raw_components(&modulus, &number("e")?))
        }
        ("EC", Some("P-256")) => {
            let point = [vec![4], coordinate("x")?, coordinate("y")?].concat();
            ("ES256", Algorithm::ES256, DecodingKey::from_ec_der(&point))
        }
        _ => return None,
    };
    let allows = |field: &str, wanted: &str| jwk[field].is_null() || jwk[field] == wanted;
    let verifies = jwk["key_ops"].as_array().is_none_or(|uses| uses.iter().any(|name| name == "verify"));
    let id = jwk["kid"].as_str().map(str::to_owned);
    (allows("use", "sig") && allows("alg", name) && verifies).then_some(Key { id, algorithm, public })
}
