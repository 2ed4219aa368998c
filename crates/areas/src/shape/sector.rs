//! The ellipsoid arc of TS 23.032: the points between two distances and two bearings from a centre.

use geo::Coord;
use mcalert_model::Coordinate;

use crate::earth::{MEAN_RADIUS_M, bearing_of, destination, distance_m, offset_m, towards};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sector {
    pub(super) centre: Coordinate,
    pub(super) inner_m: f64,
    pub(super) outer_m: f64,
    pub(super) start_deg: f64,
    pub(super) span_deg: f64,
}

impl Sector {
    /// How far outside the point is. Beyond `limit_m` the answer is only some distance above that.
    pub(super) fn distance_m(&self, point: Coordinate, limit_m: f64) -> f64 {
        let range_m = distance_m(self.centre, point);
        let off_ring_m = self.off_ring_m(range_m);
        if off_ring_m > limit_m || range_m == 0.0 {
            return off_ring_m;
        }
        let bearing_deg = crate::bearing_deg(self.centre, point);
        if self.faces(bearing_deg) {
            return off_ring_m;
        }
        let (sin, cos) = (range_m / MEAN_RADIUS_M).sin_cos();
        let to_side = |side_deg: f64| {
            // A sphere is good enough to find the foot: an error along the side barely changes the distance.
            let along_m = (sin * (bearing_deg - side_deg).to_radians().cos()).atan2(cos) * MEAN_RADIUS_M;
            distance_m(point, destination(self.centre, side_deg, along_m.clamp(self.inner_m, self.outer_m)))
        };
        to_side(self.start_deg).min(to_side(self.start_deg + self.span_deg))
    }

    /// Cuts the way wherever it meets a rim or a side, and tries the middle of each piece.
    pub(super) fn is_crossed(&self, from: Coordinate, to: Coordinate) -> bool {
        let from = offset_m(self.centre, from);
        let way = offset_m(self.centre, to) - from;
        let dot = |a: Coord, b: Coord| a.x * b.x + a.y * b.y;
        let cross = |a: Coord, b: Coord| a.x * b.y - a.y * b.x;
        let mut cuts = vec![0.0, 1.0];
        for side in [self.start_deg, self.start_deg + self.span_deg].map(towards) {
            cuts.push(cross(from, side) / cross(side, way));
        }
        let closest = -dot(from, way) / dot(way, way);
        for radius_m in [self.inner_m, self.outer_m] {
            let half = (closest * closest + (radius_m * radius_m - dot(from, from)) / dot(way, way)).sqrt();
            cuts.extend([closest - half, closest + half]);
        }
        // This also drops the NaN of a rim or side that is never met.
        cuts.retain(|cut| (0.0..=1.0).contains(cut));
        cuts.sort_by(f64::total_cmp);
        cuts.windows(2).map(|piece| from + way * piece[0].midpoint(piece[1])).any(|middle| {
            self.off_ring_m(dot(middle, middle).sqrt()) == 0.0 && self.faces(bearing_of(middle))
        })
    }

    fn off_ring_m(&self, range_m: f64) -> f64 {
        (self.inner_m - range_m).max(range_m - self.outer_m).max(0.0)
    }

    fn faces(&self, bearing_deg: f64) -> bool {
        (bearing_deg - self.start_deg).rem_euclid(360.0) <= self.span_deg
    }
}
