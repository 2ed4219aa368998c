//! Geometry as written: GeoJSON (RFC 7946), with two types of our own for arcs and cells.

use std::{borrow::Cow, fmt};

use mcalert_model::Coordinate;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};
use utoipa::ToSchema;

use crate::Cell;

/// A GeoJSON position: `[longitude, latitude]` in degrees. An altitude after them is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(into = "[f64; 2]")]
#[schema(value_type = Vec<f64>)]
pub struct LonLat(pub Coordinate);

/// A GeoJSON geometry, an ellipsoid arc or a list of cells. Points, lines and arcs need a radius.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ToSchema)]
#[serde(tag = "type", deny_unknown_fields)]
pub enum Geometry {
    /// A circle.
    Point { coordinates: LonLat },
    /// Several circles.
    MultiPoint { coordinates: Vec<LonLat> },
    /// A corridor along a line.
    LineString { coordinates: Vec<LonLat> },
    /// Several corridors.
    MultiLineString { coordinates: Vec<Vec<LonLat>> },
    /// An outer ring, then any holes.
    Polygon { coordinates: Vec<Vec<LonLat>> },
    /// Several polygons.
    MultiPolygon { coordinates: Vec<Vec<Vec<LonLat>>> },
    /// A sector of a ring round a centre (TS 23.032), out to the radius.
    EllipsoidArc {
        coordinates: LonLat,
        /// Metres. Default 0.
        #[serde(default)]
        inner_radius_m: f64,
        /// Where the sector starts, in degrees clockwise from north.
        offset_angle_deg: f64,
        /// How far it runs clockwise from there, up to 360.
        included_angle_deg: f64,
    },
    /// Wherever one of these is the serving cell.
    Cells { cells: Vec<Cell> },
}

impl LonLat {
    pub const fn new(lon: f64, lat: f64) -> Self {
        Self(Coordinate { lat, lon })
    }
}

impl From<Coordinate> for LonLat {
    fn from(coordinate: Coordinate) -> Self {
        Self(coordinate)
    }
}

impl From<LonLat> for [f64; 2] {
    fn from(LonLat(Coordinate { lat, lon }): LonLat) -> Self {
        [lon, lat]
    }
}

impl<'de> Deserialize<'de> for LonLat {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Numbers;

        impl<'de> de::Visitor<'de> for Numbers {
            type Value = LonLat;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("[longitude, latitude]")
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut numbers: A) -> Result<LonLat, A::Error> {
                let mut next = |n| numbers.next_element()?.ok_or_else(|| de::Error::invalid_length(n, &self));
                let position = LonLat::new(next(0)?, next(1)?);
                // Altitude and measure. More than that is a flat list of several positions.
                for _ in 0..2 {
                    numbers.next_element::<Option<f64>>()?;
                }
                Ok(position)
            }
        }

        deserializer.deserialize_seq(Numbers)
    }
}

impl JsonSchema for LonLat {
    fn schema_name() -> Cow<'static, str> {
        "LonLat".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({
            "description": "[longitude, latitude] in degrees. An altitude after them is dropped.",
            "type": "array",
            "items": {"type": "number"},
            "minItems": 2,
            "maxItems": 4,
        })
    }
}
