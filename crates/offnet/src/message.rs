//! The four messages, in one form for the three services.

use std::{fmt, str::FromStr};

use mcalert_model::{Coordinate, GroupId, UserId};

/// An ID with its spelling. We compare the canonical form, but an acknowledgement repeats the
/// received element (TS 24.282 16.3.3.3 step 2), and a peer may compare octets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spelled<T> {
    id: T,
    text: String,
}

impl<T> Spelled<T> {
    pub fn id(&self) -> &T {
        &self.id
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl<T: FromStr> FromStr for Spelled<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        Ok(Self { id: text.parse()?, text: text.trim().to_owned() })
    }
}

impl<T> fmt::Display for Spelled<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub group: Spelled<GroupId>,
    /// The user in emergency.
    pub originator: Spelled<UserId>,
    pub kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Alert { organization: Option<String>, location: Option<Location> },
    AlertAck { sender: Spelled<UserId> },
    // An MCData cancel has no sender. The other services write the originator when there is none.
    Cancel { sender: Option<Spelled<UserId>> },
    CancelAck { sender: Spelled<UserId> },
}

impl Message {
    /// The Sending user ID element, if the message has one.
    pub fn sender(&self) -> Option<&Spelled<UserId>> {
        match &self.kind {
            Kind::Alert { .. } => None,
            Kind::Cancel { sender } => sender.as_ref(),
            Kind::AlertAck { sender } | Kind::CancelAck { sender } => Some(sender),
        }
    }
}

/// The contents of a User location element, kept as received.
///
/// TS 24.282 15.2.25 names a structure but no byte form. As a local choice we write an RFC 5870
/// `geo:` URI: it identifies itself, so another maker's form is never misread as a position.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location(Vec<u8>);

impl Location {
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The position, if the contents are a `geo:` URI in WGS 84.
    pub fn coordinate(&self) -> Option<Coordinate> {
        let text = std::str::from_utf8(&self.0).ok()?.to_ascii_lowercase();
        let mut parts = text.strip_prefix("geo:")?.split(';');
        let mut numbers = parts.next()?.split(',').map(|number| number.parse().ok());
        let coordinate = Coordinate { lat: numbers.next()??, lon: numbers.next()?? };
        let wgs84 = parts.filter_map(|part| part.strip_prefix("crs=")).all(|crs| crs == "wgs84");
        (wgs84 && coordinate.is_valid()).then_some(coordinate)
    }
}

impl From<Coordinate> for Location {
    fn from(Coordinate { lat, lon }: Coordinate) -> Self {
        Self(format!("geo:{lat:.6},{lon:.6}").into_bytes())
    }
}
