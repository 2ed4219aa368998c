//! Where a client is.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

/// A WGS 84 point, in degrees north and east.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema)]
pub struct Coordinate {
    pub lat: f64,
    pub lon: f64,
}

impl Coordinate {
    pub fn is_valid(self) -> bool {
        (-90.0..=90.0).contains(&self.lat) && (-180.0..=180.0).contains(&self.lon)
    }
}

/// Movement over the ground.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Velocity {
    pub speed_kmh: f64,
    /// Degrees clockwise from north.
    pub heading_deg: f64,
}

/// What one location report says. Any part may be missing: a tunnel has cells but no coordinate.
///
/// The JSON form is stored in the database, so fields may be added but never renamed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
pub struct Position {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coordinate: Option<Coordinate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub altitude_m: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accuracy_m: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vertical_accuracy_m: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub velocity: Option<Velocity>,
    /// An ECGI or NCGI as on the wire: MCC and MNC of three digits each, then 28 or 36 binary digits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serving_cell: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub neighbouring_cells: Vec<String>,
    /// When the position was measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<DateTime<Utc>>,
}

impl Position {
    /// Whether it places the client at all.
    pub fn is_usable(&self) -> bool {
        self.coordinate.is_some() || self.serving_cell.is_some()
    }

    /// Where an alert is, given where it was and what is now reported. A report with only a cell keeps the
    /// last coordinate, with that coordinate's time, and an older report changes nothing.
    pub fn updated(known: Option<Self>, reported: Option<Self>, now: DateTime<Utc>) -> Option<Self> {
        let (known, reported) = match (known, reported) {
            (Some(known @ Self { coordinate: Some(_), .. }), Some(reported)) => (known, reported),
            (known, reported) => return reported.or(known),
        };
        // Many clients count whole seconds, and a time in the future comes from a wrong clock.
        let is_older = |(known, reported): (DateTime<Utc>, DateTime<Utc>)| {
            known <= now && (known - reported).num_seconds() > 0
        };
        Some(match reported.coordinate {
            None => Self { serving_cell: reported.serving_cell, ..known },
            Some(_) if known.time.zip(reported.time).is_some_and(is_older) => known,
            Some(_) => reported,
        })
    }
}
