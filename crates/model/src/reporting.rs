//! When a client is asked to report its location.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

/// The location reporting configuration that a client gets after service authorisation.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema,
)]
#[serde(default, deny_unknown_fields)]
pub struct Reporting {
    /// Default: every 60 s and every 100 m.
    pub normal: Triggers,
    /// While the user's alert is active. Default: every 5 s and every 20 m.
    pub emergency: Triggers,
}

/// Any one trigger causes a report. With none, the client reports only when asked.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema,
)]
#[serde(default, deny_unknown_fields)]
pub struct Triggers {
    /// Seconds between periodic reports.
    #[schema(value_type = Option<u32>, minimum = 1)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period_s: Option<NonZeroU32>,
    /// Metres travelled since the last report.
    #[schema(value_type = Option<u32>, minimum = 1)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distance_m: Option<NonZeroU32>,
    /// Report on every change of serving cell.
    pub cell_change: bool,
    /// Least seconds between two reports. Default 1.
    #[schema(value_type = u32, minimum = 1)]
    pub min_interval_s: NonZeroU32,
}

impl Default for Triggers {
    fn default() -> Self {
        Self { period_s: None, distance_m: None, cell_change: false, min_interval_s: NonZeroU32::MIN }
    }
}

impl Default for Reporting {
    fn default() -> Self {
        let every = |seconds, metres| Triggers {
            period_s: NonZeroU32::new(seconds),
            distance_m: NonZeroU32::new(metres),
            ..Triggers::default()
        };
        Self { normal: every(60, 100), emergency: every(5, 20) }
    }
}
