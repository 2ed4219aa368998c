//! The three MC services. Names that differ between them are derived here.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize};

/// A mission-critical service.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    Serialize,
    schemars::JsonSchema,
    utoipa::ToSchema,
)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type), sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum Service {
    Mcptt,
    Mcvideo,
    Mcdata,
}

#[derive(Debug, thiserror::Error)]
#[error("unknown service {0:?}: expected mcptt, mcvideo or mcdata")]
pub struct UnknownService(String);

impl Service {
    pub const ALL: [Self; 3] = [Self::Mcptt, Self::Mcvideo, Self::Mcdata];

    /// The stem of the service's element names, MIME types and feature tag.
    pub const fn name(self) -> &'static str {
        self.pick(["mcptt", "mcvideo", "mcdata"])
    }

    /// The name as the specifications print it.
    pub const fn title(self) -> &'static str {
        self.pick(["MCPTT", "MCVideo", "MCData"])
    }

    /// The IMS communication service identifier.
    pub const fn icsi(self) -> &'static str {
        self.pick([
            "urn:urn-7:3gpp-service.ims.icsi.mcptt",
            "urn:urn-7:3gpp-service.ims.icsi.mcvideo",
            "urn:urn-7:3gpp-service.ims.icsi.mcdata",
        ])
    }

    /// This service's column of a row given in the order MCPTT, MCVideo, MCData.
    pub const fn pick<T: Copy>(self, row: [T; 3]) -> T {
        row[self as usize]
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Service {
    type Err = UnknownService;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .into_iter()
            .find(|service| service.name().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| UnknownService(text.to_owned()))
    }
}

impl<'de> Deserialize<'de> for Service {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
