//! An area as an operator writes it. The JSON form is stored, so fields are never renamed.

use chrono::{DateTime, Utc};
use mcalert_model::{GroupId, Service};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::{CompiledArea, Criteria, Geometry, Invalid};

/// Which notice an area causes (TS 24.281 6.3.3.1.20 and 6.3.3.1.21).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, JsonSchema, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AreaKind {
    /// On entry the client raises an emergency alert.
    EmergencyAlert,
    /// On entry the client affiliates to the group, and on exit it de-affiliates.
    Group,
    /// No notice: a named place, such as a railway line, for the criteria of ad hoc alerts.
    Zone,
}

impl AreaKind {
    /// The name in JSON.
    pub const fn name(self) -> &'static str {
        match self {
            Self::EmergencyAlert => "emergency_alert",
            Self::Group => "group",
            Self::Zone => "zone",
        }
    }
}

impl<'de> Deserialize<'de> for AreaKind {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        [Self::EmergencyAlert, Self::Group, Self::Zone]
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| serde::de::Error::unknown_variant(&text, &["emergency_alert", "group", "zone"]))
    }
}

/// A place whose entry and exit are notified to clients.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Area {
    pub id: String,
    /// Default: all three.
    #[serde(default = "all_services")]
    pub services: Vec<Service>,
    pub kind: AreaKind,
    /// The area applies to this group's members, or without one to everybody. Kind `group` needs one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupId>,
    pub geometry: Geometry,
    /// Metres: the radius round a point, the half width of a corridor, or an arc's outer radius.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub radius_m: Option<f64>,
    /// A client leaves when it is more than this many metres outside. Default 30.
    #[serde(default = "default_exit_margin_m")]
    pub exit_margin_m: f64,
    /// In place of the margin: a client leaves when it is outside both this and `geometry`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exit_geometry: Option<Geometry>,
    /// The `radius_m` of `exit_geometry`, or without one a larger radius for `geometry`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exit_radius_m: Option<f64>,
    /// Notify entry and exit to a client that passes through between two reports at most 60 s apart.
    #[serde(default)]
    pub notify_crossing: bool,
    #[serde(default, deserialize_with = "null_as_default", skip_serializing_if = "Criteria::is_empty")]
    pub criteria: Criteria,
    /// The area is in force from this instant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_from: Option<DateTime<Utc>>,
    /// The area ends at this instant, and the clients in it leave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_until: Option<DateTime<Utc>>,
    /// Seconds for which reports must place a client inside before it enters. Default: none.
    #[serde(default, deserialize_with = "whole_number", skip_serializing_if = "Option::is_none")]
    pub entry_dwell_s: Option<u32>,
    /// Seconds for which reports must place a client outside before it leaves. Default: none.
    #[serde(default, deserialize_with = "whole_number", skip_serializing_if = "Option::is_none")]
    pub exit_dwell_s: Option<u32>,
    /// A report that implies a higher speed since the one before changes nothing. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_plausible_speed_kmh: Option<f64>,
}

impl Area {
    /// An area with every option at its default.
    pub fn new(id: impl Into<String>, kind: AreaKind, geometry: Geometry) -> Self {
        Self {
            id: id.into(),
            services: all_services(),
            kind,
            group: None,
            geometry,
            radius_m: None,
            exit_margin_m: default_exit_margin_m(),
            exit_geometry: None,
            exit_radius_m: None,
            notify_crossing: false,
            criteria: Criteria::default(),
            valid_from: None,
            valid_until: None,
            entry_dwell_s: None,
            exit_dwell_s: None,
            max_plausible_speed_kmh: None,
        }
    }

    /// Checks the area and makes it ready for the index.
    pub fn compile(&self) -> Result<CompiledArea, Invalid> {
        CompiledArea::new(self)
    }
}

fn all_services() -> Vec<Service> {
    Service::ALL.to_vec()
}

fn default_exit_margin_m() -> f64 {
    30.0
}

fn null_as_default<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Criteria, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// Reads an optional count. Like JSON Schema, it takes `32.0` for 32, as data tools often write it.
pub fn whole_number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u32>, D::Error> {
    let Some(number) = Option::<f64>::deserialize(deserializer)? else { return Ok(None) };
    if f64::from(number as u32) == number {
        return Ok(Some(number as u32));
    }
    Err(serde::de::Error::invalid_value(serde::de::Unexpected::Float(number), &"a whole number, 0 or more"))
}
