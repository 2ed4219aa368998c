//! Conditions beside position (TS 24.281 6.3.3.1.20, NOTE). Their form is a local choice.

use std::str::FromStr;

use mcalert_model::{AliasId, IdError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Conditions that must all hold for a client to count as inside.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Criteria {
    /// One of the user's active functional aliases must match one of these.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<AliasPattern>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speed_kmh: Option<SpeedRange>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heading_deg: Option<HeadingRange>,
    /// Whether the user must have, or must not have, an active emergency alert.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_emergency: Option<bool>,
}

impl Criteria {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// Speeds in km/h, both ends included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SpeedRange {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
}

/// Headings clockwise from `from` to `to`, in degrees from north, both included: 350 to 10 spans north.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct HeadingRange {
    pub from: f64,
    pub to: f64,
}

/// A functional alias in which `*` or `###` stands for any run of characters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(try_from = "String")]
pub struct AliasPattern(String);

impl FromStr for AliasPattern {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        text.parse::<AliasId>().map(|alias| Self(alias.to_string()))
    }
}

impl TryFrom<String> for AliasPattern {
    type Error = IdError;

    fn try_from(text: String) -> Result<Self, IdError> {
        text.parse()
    }
}
