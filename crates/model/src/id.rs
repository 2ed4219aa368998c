//! Identities, held in canonical form so that equal IDs are equal strings, in memory and in SQL.
//!
//! `sip:` and `sips:` IDs follow RFC 3261 19.1.4 and `tel:` IDs RFC 3966 section 4. Any other ID is
//! an opaque string. The canonical form is stored, so changing it needs a migration.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// Keeps an ID well inside what a Postgres index entry can hold.
const MAX_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdError {
    #[error("an ID cannot be empty")]
    Empty,
    #[error("an ID cannot be longer than {MAX_BYTES} bytes")]
    TooLong,
    #[error("an ID cannot contain the character {0:?}")]
    Character(char),
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $canonical:path) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema)]
        #[serde(try_from = "String")]
        #[cfg_attr(feature = "sqlx", derive(sqlx::Type), sqlx(transparent))]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                checked(text).map($canonical).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = IdError;

            fn try_from(text: String) -> Result<Self, IdError> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

id!(
    /// The MC service ID of a user.
    UserId,
    canonical
);
id!(
    /// The MC service ID of a group.
    GroupId,
    canonical
);
id!(
    /// A functional alias.
    AliasId,
    canonical
);
id!(
    /// One of a user's devices, usually a UUID URN.
    ClientId,
    canonical
);
id!(
    /// A public user or service identity of the IMS core, for comparing. A `user=phone` SIP URI
    /// with a global number is the same identity as its `tel:` URI (RFC 3261 19.1.6).
    PublicId,
    canonical_public
);

fn checked(text: &str) -> Result<&str, IdError> {
    let text = text.trim();
    // XML 1.0 cannot carry U+FFFE or U+FFFF, even escaped.
    let forbidden = |c: &char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    match text.len() {
        0 => Err(IdError::Empty),
        1..=MAX_BYTES => text.chars().find(forbidden).map_or(Ok(text), |c| Err(IdError::Character(c))),
        _ => Err(IdError::TooLong),
    }
}

fn canonical(text: &str) -> String {
    match text.split_once(':') {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("sip") => sip("sip:", rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("sips") => sip("sips:", rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("tel") => tel(rest),
        _ => text.to_owned(),
    }
}

fn canonical_public(text: &str) -> String {
    let id = canonical(text);
    match id.strip_prefix("sip:").and_then(|rest| rest.split_once('@')) {
        Some((number, host)) if number.starts_with('+') && host.split(';').any(|p| p == "user=phone") => {
            tel(number)
        }
        _ => id,
    }
}

fn sip(scheme: &str, rest: &str) -> String {
    let mut id = String::with_capacity(scheme.len() + rest.len());
    id.push_str(scheme);
    let rest = match rest.split_once('@') {
        Some((user, rest)) => {
            push_unescaped(&mut id, user);
            id.push('@');
            rest
        }
        None => rest,
    };
    let (rest, headers) = rest.split_once('?').unwrap_or((rest, ""));
    let mut parts = rest.split(';');
    id.extend(parts.next().unwrap_or_default().trim_end().chars().map(|c| c.to_ascii_lowercase()));
    // Only these parameters make two URIs differ when just one has them.
    let significant = |parameter: &&str| {
        let name = parameter.split('=').next().unwrap_or_default();
        ["maddr", "method", "transport", "ttl", "user"].iter().any(|known| known.eq_ignore_ascii_case(name))
    };
    push_sorted(&mut id, ';', ';', parts.filter(significant));
    push_sorted(&mut id, '?', '&', headers.split('&'));
    id
}

fn tel(rest: &str) -> String {
    let mut parts = rest.split(';');
    let number = parts.next().unwrap_or_default().trim_end();
    let separator = |c: char| "-.()".contains(c);
    // Some systems name groups `tel:fire-1`: no number, so its hyphen is no visual separator.
    let dialled = number.chars().all(|c| c.is_ascii_hexdigit() || "+*#".contains(c) || separator(c));
    let mut id = String::from("tel:");
    id.extend(number.chars().filter(|&c| !(dialled && separator(c))).map(|c| c.to_ascii_lowercase()));
    push_sorted(&mut id, ';', ';', parts);
    id
}

fn push_sorted<'a>(id: &mut String, first: char, between: char, parts: impl Iterator<Item = &'a str>) {
    let mut parts: Vec<_> =
        parts.map(str::trim).filter(|p| !p.is_empty()).map(str::to_ascii_lowercase).collect();
    parts.sort();
    for (index, part) in parts.iter().enumerate() {
        id.push(if index == 0 { first } else { between });
        id.push_str(part);
    }
}

/// Decodes the escapes of unreserved characters, which equal their plain form, and spells the rest alike.
fn push_unescaped(id: &mut String, text: &str) {
    let mut pieces = text.split('%');
    id.push_str(pieces.next().unwrap_or_default());
    for piece in pieces {
        let hex = piece.get(..2).filter(|hex| hex.bytes().all(|b| b.is_ascii_hexdigit()));
        match hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
            Some(byte) if byte.is_ascii_alphanumeric() || b"-_.!~*'()".contains(&byte) => {
                id.push(byte.into());
                id.push_str(&piece[2..]);
            }
            Some(byte) => id.push_str(&format!("%{byte:02X}{}", &piece[2..])),
            // A lone `%` would join whatever is decoded after it into a new escape.
            None => id.push_str(&format!("%25{piece}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_id_share_a_stable_form() {
        for (written, form) in [
            (" SIP:%61lice@AtLanTa.CoM;Transport=TCP ", "sip:alice@atlanta.com;transport=tcp"),
            ("sip:Alice@example.org;gr=urn:uuid:1;lr", "sip:Alice@example.org"),
            ("sip:a%3bb;c@h;user=ip;maddr=x?b=2&a=1", "sip:a%3Bb;c@h;maddr=x;user=ip?a=1&b=2"),
            ("sip:%%341@[2001:DB8::1]:5060", "sip:%2541@[2001:db8::1]:5060"),
            ("TEL:+1-(555)-555.0101", "tel:+15555550101"),
            ("tel:G-101", "tel:g-101"),
            ("Police@Example.org", "Police@Example.org"),
        ] {
            assert_eq!(written.parse::<UserId>().unwrap().as_str(), form);
            assert_eq!(form.parse::<UserId>().unwrap().as_str(), form);
        }
    }

    #[test]
    fn a_phone_uri_is_its_tel_uri_only_as_a_public_identity() {
        let uri = "sip:+1-555@ims.example.org;user=phone";
        assert_eq!(uri.parse::<PublicId>().unwrap().as_str(), "tel:+1555");
        assert_eq!(uri.parse::<UserId>().unwrap().as_str(), uri);
        assert_eq!("sip:+1555@h".parse::<PublicId>().unwrap().as_str(), "sip:+1555@h");
    }

    #[test]
    fn unusable_ids_are_refused() {
        assert_eq!(" ".parse::<GroupId>(), Err(IdError::Empty));
        assert_eq!("a\r\nb".parse::<GroupId>(), Err(IdError::Character('\r')));
        assert_eq!("a".repeat(513).parse::<GroupId>(), Err(IdError::TooLong));
    }
}
