//! Geometry as written: GeoJSON (RFC 7946), with two types of our own for arcs and cells.

use std::{borrow::Cow, fmt};

use mcalert_model::Coordinate;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;
use utoipa::ToSchema;

use crate::Cell;

/// A GeoJSON position: `[longitude, latitude]` in degrees. An altitude after them is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(into = "[f64; 2]")]
#[schema(value_type = Vec<f64>)]
pub struct LonLat(pub Coordinate);

/// A GeoJSON geometry, an ellipsoid arc or a list of cells. Points, lines and arcs need a radius.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema, ToSchema)]
#[serde(tag = "type", deny_unknown_fields)]
#[schemars(transform = allow_bbox)]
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

const TYPES: &[&str] = &[
    "Point",
    "MultiPoint",
    "LineString",
    "MultiLineString",
    "Polygon",
    "MultiPolygon",
    "EllipsoidArc",
    "Cells",
];

impl Geometry {
    /// The `type` in JSON.
    pub fn type_name(&self) -> &'static str {
        TYPES[match self {
            Self::Point { .. } => 0,
            Self::MultiPoint { .. } => 1,
            Self::LineString { .. } => 2,
            Self::MultiLineString { .. } => 3,
            Self::Polygon { .. } => 4,
            Self::MultiPolygon { .. } => 5,
            Self::EllipsoidArc { .. } => 6,
            Self::Cells { .. } => 7,
        }]
    }
}

/// The members of any type. Going through this reads `type` in any letter case and gives better errors.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a GeoJSON geometry")]
struct Members {
    #[serde(rename = "type", deserialize_with = "known_type")]
    type_name: String,
    coordinates: Option<Value>,
    cells: Option<Vec<Cell>>,
    inner_radius_m: Option<f64>,
    offset_angle_deg: Option<f64>,
    included_angle_deg: Option<f64>,
    #[serde(rename = "bbox")]
    _bbox: Option<de::IgnoredAny>,
}

fn known_type<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = String::deserialize(deserializer)?;
    let known = TYPES.iter().find(|known| known.eq_ignore_ascii_case(text.trim()));
    known.map(|&known| known.into()).ok_or_else(|| de::Error::unknown_variant(&text, TYPES))
}

impl Members {
    fn coordinates<T: de::DeserializeOwned, E: de::Error>(&mut self) -> Result<T, E> {
        serde_json::from_value(take(&mut self.coordinates, "coordinates")?).map_err(|error| {
            E::custom(format_args!("the coordinates do not fit type {}: {error}", self.type_name))
        })
    }
}

fn take<T, E: de::Error>(member: &mut Option<T>, name: &'static str) -> Result<T, E> {
    member.take().ok_or_else(|| E::missing_field(name))
}

impl<'de> Deserialize<'de> for Geometry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut members = Members::deserialize(deserializer)?;
        let geometry = match members.type_name.as_str() {
            "Point" => Self::Point { coordinates: members.coordinates()? },
            "MultiPoint" => Self::MultiPoint { coordinates: members.coordinates()? },
            "LineString" => Self::LineString { coordinates: members.coordinates()? },
            "MultiLineString" => Self::MultiLineString { coordinates: members.coordinates()? },
            "Polygon" => Self::Polygon { coordinates: members.coordinates()? },
            "MultiPolygon" => Self::MultiPolygon { coordinates: members.coordinates()? },
            "EllipsoidArc" => Self::EllipsoidArc {
                coordinates: members.coordinates()?,
                inner_radius_m: members.inner_radius_m.take().unwrap_or_default(),
                offset_angle_deg: take(&mut members.offset_angle_deg, "offset_angle_deg")?,
                included_angle_deg: take(&mut members.included_angle_deg, "included_angle_deg")?,
            },
            _ => Self::Cells { cells: take(&mut members.cells, "cells")? },
        };
        let left_over = [
            ("coordinates", members.coordinates.is_some()),
            ("cells", members.cells.is_some()),
            ("inner_radius_m", members.inner_radius_m.is_some()),
            ("offset_angle_deg", members.offset_angle_deg.is_some()),
            ("included_angle_deg", members.included_angle_deg.is_some()),
        ];
        match left_over.iter().find(|(_, given)| *given) {
            Some((name, _)) => {
                Err(de::Error::custom(format_args!("type {} takes no {name}", members.type_name)))
            }
            None => Ok(geometry),
        }
    }
}

/// RFC 7946 section 5 lets any geometry carry a `bbox`. It is read and dropped.
fn allow_bbox(schema: &mut schemars::Schema) {
    for variant in schema.get_mut("oneOf").and_then(Value::as_array_mut).into_iter().flatten() {
        variant["properties"]["bbox"] = Value::Bool(true);
    }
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
