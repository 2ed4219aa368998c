//! Boxes of latitude and longitude, which may be too large but are never too small.

use mcalert_model::Coordinate;
use rstar::AABB;

use crate::earth::{LEAST_RADIUS_M, Spot};

/// Covers the gap between an edge and its geodesic, and rounding.
const SLACK_M: f64 = 1.0;

/// A box in degrees, edges included. In those that a shape gives out, `west` is never above `east` and
/// both are from -180 to 180. Inside this crate they run on past the antimeridian until split.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub south: f64,
    pub north: f64,
    pub west: f64,
    pub east: f64,
}

impl Bounds {
    pub fn contains(&self, Coordinate { lat, lon }: Coordinate) -> bool {
        (self.south..=self.north).contains(&lat) && (self.west..=self.east).contains(&lon)
    }

    pub(crate) fn at(Coordinate { lat, lon }: Coordinate) -> Self {
        Self { south: lat, north: lat, west: lon, east: lon }
    }

    /// The box of a line of short edges, which must not be empty.
    pub(crate) fn along(line: &[Spot]) -> Self {
        let mut bounds = Self::at(line[0].coordinate);
        let (mut lon, mut bulge_m) = (bounds.west, 0.0_f64);
        for (from, to) in line.iter().zip(&line[1..]) {
            let turn = (to.coordinate.lon - from.coordinate.lon + 540.0) % 360.0 - 180.0;
            lon += turn;
            bounds = bounds.with(Self::at(Coordinate { lon, ..to.coordinate }));
            // An edge bows towards the pole, by less than this.
            bulge_m = bulge_m.max((to.vector - from.vector).length() * turn.abs().to_radians() / 4.0);
        }
        bounds.grown(bulge_m)
    }

    /// The least box that holds both.
    pub fn with(self, other: Self) -> Self {
        Self {
            south: self.south.min(other.south),
            north: self.north.max(other.north),
            west: self.west.min(other.west),
            east: self.east.max(other.east),
        }
    }

    /// A box that holds everything within a distance of this one.
    pub(crate) fn grown(self, metres: f64) -> Self {
        let degrees = ((metres + SLACK_M) / LEAST_RADIUS_M).to_degrees();
        let (south, north) = ((self.south - degrees).max(-90.0), (self.north + degrees).min(90.0));
        let wider = (degrees / north.max(-south).to_radians().cos()).min(360.0);
        Self { south, north, west: self.west - wider, east: self.east + wider }
    }

    /// One box, or two if it lies across the antimeridian.
    pub(crate) fn split(self) -> impl Iterator<Item = Self> {
        let shift = ((self.west + 180.0) / 360.0).floor() * 360.0;
        let (west, east) = (self.west - shift, self.east - shift);
        let span = |west, east| Some(Self { west, east, ..self });
        let boxes = match east {
            _ if east - west >= 360.0 => [span(-180.0, 180.0), None],
            180.0.. => [span(west, 180.0), span(-180.0, east - 360.0)],
            _ => [span(west, east), None],
        };
        boxes.into_iter().flatten()
    }

    /// The split boxes, as an R-tree takes them.
    pub(crate) fn envelopes(self) -> impl Iterator<Item = AABB<[f64; 2]>> {
        self.split().map(Self::envelope)
    }

    pub(crate) fn envelope(self) -> AABB<[f64; 2]> {
        AABB::from_corners([self.west, self.south], [self.east, self.north])
    }
}
