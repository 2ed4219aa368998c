//! Which tokens authorise whom.
#![cfg(test)]

mod rotation;

use std::fs;

use aws_lc_rs::{
    hmac,
    rand::SystemRandom,
    rsa::{KeyPair, KeySize},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use mcalert_auth::{Issuer, TokenError, Verifier};
use mcalert_model::{Service, Service::*, UserId};
use mcalert_settings::Auth;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

const ISSUER: &str = "https://idms.example.org";

fn alice() -> UserId {
    "sip:alice@mc.example.org".parse().unwrap()
}

fn key_file(jwks: &str) -> (NamedTempFile, Auth) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, jwks).unwrap();
    let settings = Auth { issuer: ISSUER.into(), jwks_file: Some(file.path().into()), ..Auth::default() };
    (file, settings)
}

/// Builds a token without the library that the verifier uses.
fn jwt(header: Value, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let text = [&header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{text}.{}", URL_SAFE_NO_PAD.encode(sign(text.as_bytes())))
}

#[tokio::test]
async fn a_token_admits_to_its_own_service_only() {
    let issuer = Issuer::generate(ISSUER);
    let (_file, settings) = key_file(&issuer.jwks());
    let verifier = Verifier::start(&settings).await.unwrap();
    for granted in Service::ALL {
        let token = format!("\n  {}\n", issuer.token(&alice(), &[granted]));
        for asked in Service::ALL {
            let expected = if asked == granted { Ok(alice()) } else { Err(TokenError::Scope(asked)) };
            assert_eq!(verifier.verify(&token, asked).await, expected);
        }
    }
    let token = issuer.sign(json!({
        "iss": ISSUER, "exp": 4_000_000_000u64, "aud": "anyone",
        "scope": "openid 3gpp:mc:ptt_service 3gpp:mc:video_service 3gpp:mc:data_service",
        "mcptt_id": "SIP:p@X.org", "mcvideo_id": "sip:v@x.org", "mcdata_id": "sip:d@x.org",
    }));
    for (service, id) in [(Mcptt, "sip:p@x.org"), (Mcvideo, "sip:v@x.org"), (Mcdata, "sip:d@x.org")] {
        assert_eq!(verifier.verify(&token, service).await.unwrap().as_str(), id);
    }
}

#[tokio::test]
async fn each_claim_is_checked() {
    let issuer = Issuer::generate(ISSUER);
    let (_file, settings) = key_file(&issuer.jwks());
    let leeway = std::time::Duration::from_secs(600);
    let verifier = Verifier::start(&Auth { audience: Some("mc".into()), leeway, ..settings }).await.unwrap();
    let now = jsonwebtoken::get_current_timestamp();
    for (claim, value, refusal) in [
        ("exp", json!(now - 10), None),
        ("exp", json!(now - 700), Some(TokenError::Expired)),
        ("exp", Value::Null, Some(TokenError::Expired)),
        ("nbf", json!(now + 3600), Some(TokenError::NotYetValid)),
        ("iss", json!("https://other.example.org"), Some(TokenError::Issuer)),
        ("iss", Value::Null, Some(TokenError::Issuer)),
        ("aud", json!(["other", "mc"]), None),
        ("aud", json!("other"), Some(TokenError::Audience)),
        ("aud", Value::Null, Some(TokenError::Audience)),
        ("scope", json!(["openid", "3gpp:mc:ptt_service"]), None),
        ("scope", json!("3gpp:mcptt:ptt_server"), None),
        ("scope", json!("3gpp:mc:ptt_service_x"), Some(TokenError::Scope(Mcptt))),
        ("mcptt_id", json!(""), Some(TokenError::Identity(Mcptt))),
        ("mcptt_id", Value::Null, Some(TokenError::Identity(Mcptt))),
    ] {
        let mut claims = issuer.claims(&alice(), &[Mcptt]);
        claims["aud"] = "mc".into();
        claims[claim] = value.clone();
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        assert_eq!(verifier.verify(&issuer.sign(claims), Mcptt).await.err(), refusal, "{claim} = {value}");
    }
}

#[tokio::test]
async fn only_a_real_rs256_or_es256_signature_counts() {
    let rsa = KeyPair::generate(KeySize::Rsa2048).unwrap();
    let sign = |text: &[u8]| {
        let mut signature = vec![0; 256];
        rsa.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text, &mut signature).unwrap();
        signature
    };
    // With a sign byte and in plain Base64, as some tools write it.
    let n = STANDARD.encode([&[0], rsa.public_key().modulus().big_endian_without_leading_zero()].concat());
    let jwks = json!({"keys": [
        {"kty": "oct", "kid": "r", "k": "c2hhcmVk"},
        {"kty": "RSA", "kid": "sealing", "use": "enc", "n": n, "e": "AQAB"},
        {"kty": "RSA", "kid": "r", "n": n, "e": "AQAB"},
    ]});
    let (_file, settings) = key_file(&format!("\u{feff}{jwks}"));
    let verifier = Verifier::start(&settings).await.unwrap();

    let stranger = Issuer::generate(ISSUER);
    let claims = stranger.claims(&alice(), &[Mcptt]);
    let mac = |secret: &[u8]| {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
        jwt(json!({"alg": "HS256", "kid": "r"}), &claims, |text| hmac::sign(&key, text).as_ref().to_vec())
    };
    for (token, outcome) in [
        (jwt(json!({"alg": "RS256", "kid": "r", "typ": "at+jwt"}), &claims, sign), Ok(alice())),
        (jwt(json!({"alg": "RS256"}), &claims, sign), Ok(alice())),
        (jwt(json!({"alg": "RS256", "kid": "sealing"}), &claims, sign), Err(TokenError::UnknownKey)),
        (jwt(json!({"alg": "RS256"}), &claims, |_| sign(b"other claims")), Err(TokenError::Signature)),
        (jwt(json!({"alg": "RS256"}), &claims, |_| Vec::new()), Err(TokenError::Signature)),
        (jwt(json!({"alg": "none"}), &claims, |_| Vec::new()), Err(TokenError::Algorithm)),
        (mac(rsa.public_key().as_ref()), Err(TokenError::Algorithm)),
        (mac(b"shared"), Err(TokenError::Algorithm)),
        (stranger.sign(claims.clone()), Err(TokenError::UnknownKey)),
        (String::new(), Err(TokenError::Malformed)),
        ("a.b.c".into(), Err(TokenError::Malformed)),
        ("a".repeat(20_000), Err(TokenError::TooLong)),
    ] {
        assert_eq!(verifier.verify(&token, Mcptt).await, outcome, "{token}");
    }
}

#[tokio::test]
async fn unusable_settings_stop_the_start() {
    for (text, expected) in [
        ("<html>", "not JSON"),
        (r#"{"jwks_uri": "x"}"#, "discovery document"),
        (r#"{"keys": [{"kty": "RSA", "n": "AQAB", "e": "AQAB"}]}"#, "no signature key"),
    ] {
        let (_file, settings) = key_file(text);
        let error = Verifier::start(&settings).await.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    assert!(Verifier::start(&Auth::default()).await.unwrap_err().to_string().contains("auth.issuer"));
}

#[tokio::test]
async fn a_saved_issuer_signs_for_the_same_keys() {
    let issuer = Issuer::generate(ISSUER);
    let (_file, settings) = key_file(&issuer.jwks());
    let saved = NamedTempFile::new().unwrap();
    issuer.save(saved.path()).unwrap();
    let token = Issuer::load(saved.path()).unwrap().token(&alice(), &[Mcdata]);
    assert_eq!(Verifier::start(&settings).await.unwrap().verify(&token, Mcdata).await, Ok(alice()));
}
