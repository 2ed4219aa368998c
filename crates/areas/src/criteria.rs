//! Conditions beside position (TS 24.281 6.3.3.1.20, NOTE). Their form is a local choice.

use std::str::FromStr;

use mcalert_model::{AliasId, IdError, Velocity};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Invalid, require};

/// Below this, a heading says more about GPS noise than about where the client is going.
const LEAST_SPEED_FOR_HEADING_KMH: f64 = 5.0;
const MAX_ALIAS_PATTERNS: usize = 1000;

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

    pub fn validate(&self) -> Result<(), Invalid> {
        require!(self.aliases.len() <= MAX_ALIAS_PATTERNS, "more than {MAX_ALIAS_PATTERNS} aliases");
        self.speed_kmh
            .iter()
            .try_for_each(SpeedRange::validate)
            .map_err(|fault| fault.within("speed_kmh"))?;
        self.heading_deg
            .iter()
            .try_for_each(HeadingRange::validate)
            .map_err(|fault| fault.within("heading_deg"))
    }

    /// Whether the conditions on aliases and emergency hold.
    pub fn admits_user(&self, active_aliases: &[AliasId], in_emergency: bool) -> bool {
        let matched = |pattern: &AliasPattern| active_aliases.iter().any(|alias| pattern.matches(alias));
        self.in_emergency.is_none_or(|wanted| wanted == in_emergency)
            && (self.aliases.is_empty() || self.aliases.iter().any(matched))
    }

    /// Whether the conditions on speed and heading hold. None if that cannot be told.
    pub fn admits_motion(&self, velocity: Option<Velocity>) -> Option<bool> {
        let speed = self.speed_kmh.map_or(Some(true), |range| Some(range.contains(velocity?.speed_kmh)));
        let heading = self.heading_deg.map_or(Some(true), |range| range.admits(velocity?));
        match (speed, heading) {
            (Some(false), _) | (_, Some(false)) => Some(false),
            _ => speed.and(heading),
        }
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

impl SpeedRange {
    pub fn validate(&self) -> Result<(), Invalid> {
        let usable = |speed: &f64| speed.is_finite() && *speed >= 0.0;
        require!(self.min.iter().chain(&self.max).all(usable), "a speed must be 0 or more");
        require!(self.min.or(self.max).is_some(), "it needs min or max");
        require!(self.max.is_none_or(|max| self.contains(max)), "min is above max");
        Ok(())
    }

    pub fn contains(&self, speed_kmh: f64) -> bool {
        self.min.is_none_or(|min| speed_kmh >= min) && self.max.is_none_or(|max| speed_kmh <= max)
    }
}

/// Headings clockwise from `from` to `to`, in degrees from north, both included: 350 to 10 spans north.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct HeadingRange {
    pub from: f64,
    pub to: f64,
}

impl HeadingRange {
    pub fn validate(&self) -> Result<(), Invalid> {
        require!(
            [self.from, self.to].iter().all(|end| (0.0..=360.0).contains(end)),
            "it must be from 0 to 360"
        );
        Ok(())
    }

    /// From 0 to 360 is every heading.
    pub fn contains(&self, heading_deg: f64) -> bool {
        let span = if self.to < self.from { self.to - self.from + 360.0 } else { self.to - self.from };
        (heading_deg - self.from).rem_euclid(360.0) <= span
    }

    /// Whether a client heads this way. None if it is too slow to have a heading.
    pub fn admits(&self, velocity: Velocity) -> Option<bool> {
        (velocity.speed_kmh >= LEAST_SPEED_FOR_HEADING_KMH).then(|| self.contains(velocity.heading_deg))
    }
}

/// A functional alias in which `*` or `###` stands for any run of characters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(try_from = "String")]
pub struct AliasPattern(String);

impl AliasPattern {
    /// The canonical form, in which every wildcard is `*`.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, alias: &AliasId) -> bool {
        let Some((start, rest)) = self.0.split_once('*') else { return self.0 == alias.as_str() };
        let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = alias.as_str().strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
        // Taking each piece at its first place is never wrong, so nothing is tried twice.
        between
            .and_then(|text| middle.split('*').try_fold(text, |text, piece| Some(text.split_once(piece)?.1)))
            .is_some()
    }
}

impl FromStr for AliasPattern {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let text = text.trim().replace("###", "*").replace("%23%23%23", "*");
        let is_sip = text.split_once(':').is_some_and(|(scheme, _)| {
            ["sip", "sips"].iter().any(|known| known.eq_ignore_ascii_case(scheme))
        });
        // In `sip:Driver*` the wildcard stands for the host too. What is left is a user part, whose case counts.
        let host = if is_sip && text.contains('*') && !text.contains('@') { "@h" } else { "" };
        let alias: AliasId = format!("{text}{host}").parse()?;
        Ok(Self(alias.as_str().strip_suffix(host).unwrap_or(alias.as_str()).to_owned()))
    }
}

impl TryFrom<String> for AliasPattern {
    type Error = IdError;

    fn try_from(text: String) -> Result<Self, IdError> {
        text.parse()
    }
}
