//! Points and distances on the WGS 84 ellipsoid.
//!
//! Shapes work with Earth-centred vectors, for which the poles and the antimeridian are nothing special.
//! An edge is the cut of the surface with a plane through the centre, and is kept short enough
//! ([`MAX_EDGE_M`]) to stay within 5 cm of the geodesic.

use std::ops::{Add, Mul, Sub};

use geo::{Bearing, Destination, Distance, Geodesic, InterpolatePoint, Point};
use mcalert_model::Coordinate;

pub(crate) const MAX_EDGE_M: f64 = 25_000.0;
pub(crate) const MEAN_RADIUS_M: f64 = 6_371_008.8;
/// Just under the least radius of curvature, so that metres divided by it never give too small an angle.
pub(crate) const LEAST_RADIUS_M: f64 = 6_335_000.0;
const EQUATOR_RADIUS_M: f64 = 6_378_137.0;
const FLATTENING: f64 = 1.0 / 298.257_223_563;
/// The square of the polar radius over the equatorial one.
const SQUASH: f64 = (1.0 - FLATTENING) * (1.0 - FLATTENING);

/// The length of the shortest way over the ellipsoid.
pub fn distance_m(from: Coordinate, to: Coordinate) -> f64 {
    Vector::from(from).distance_m(to.into())
}

/// The direction in which the shortest way starts, in degrees clockwise from north, from 0 to 360.
pub fn bearing_deg(from: Coordinate, to: Coordinate) -> f64 {
    Geodesic.bearing(point(from), point(to))
}

/// Where one arrives by setting off on a bearing and going straight on.
pub fn destination(from: Coordinate, bearing_deg: f64, distance_m: f64) -> Coordinate {
    coordinate(Geodesic.destination(point(from), bearing_deg, distance_m))
}

/// The points that cut the shortest way into edges of at most [`MAX_EDGE_M`], without its ends.
pub(crate) fn waypoints(from: Coordinate, to: Coordinate) -> impl Iterator<Item = Coordinate> {
    Geodesic.points_along_line(point(from), point(to), MAX_EDGE_M, false).map(coordinate)
}

/// Metres east and north, in the plane that keeps distances and bearings from `origin` true.
pub(crate) fn offset_m(origin: Coordinate, to: Coordinate) -> geo::Coord {
    towards(bearing_deg(origin, to)) * distance_m(origin, to)
}

/// The unit vector of a bearing, with x to the east and y to the north.
pub(crate) fn towards(bearing_deg: f64) -> geo::Coord {
    bearing_deg.to_radians().sin_cos().into()
}

/// The inverse of [`towards`].
pub(crate) fn bearing_of(offset: geo::Coord) -> f64 {
    (offset.x.atan2(offset.y).to_degrees() + 360.0) % 360.0
}

fn point(coordinate: Coordinate) -> Point {
    Point::new(coordinate.lon, coordinate.lat)
}

fn coordinate(point: Point) -> Coordinate {
    Coordinate { lat: point.y(), lon: point.x() }
}

/// Earth-centred, Earth-fixed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Vector(pub(crate) [f64; 3]);

impl Vector {
    pub(crate) fn dot(self, other: Self) -> f64 {
        let (Self([a, b, c]), Self([x, y, z])) = (self, other);
        a * x + b * y + c * z
    }

    pub(crate) fn cross(self, other: Self) -> Self {
        let (Self([a, b, c]), Self([x, y, z])) = (self, other);
        Self([b * z - c * y, c * x - a * z, a * y - b * x])
    }

    pub(crate) fn length(self) -> f64 {
        self.dot(self).sqrt()
    }

    pub(crate) fn unit(self) -> Self {
        self * self.length().recip()
    }

    /// The point of the surface that lies in this direction from the centre.
    pub(crate) fn on_surface(self) -> Self {
        let Self([x, y, z]) = self;
        self * (EQUATOR_RADIUS_M / (x * x + y * y + z * z / SQUASH).sqrt())
    }

    /// The distance over the surface between two of its points.
    pub(crate) fn distance_m(self, other: Self) -> f64 {
        let chord = (other - self).length();
        if chord < 50_000.0 {
            // Within 2 mm of the geodesic, at a hundredth of its cost.
            chord + chord.powi(3) / (24.0 * MEAN_RADIUS_M * MEAN_RADIUS_M)
        } else {
            Geodesic.distance(point(self.into()), point(other.into()))
        }
    }

    /// The point of an edge that is nearest to this one. Directions from the centre keep angles on the
    /// surface almost true, so the foot of the perpendicular can be found as on a sphere.
    pub(crate) fn nearest_on(self, from: Self, to: Self) -> Self {
        let normal = from.cross(to - from);
        if from.cross(self).dot(normal) > 0.0 && self.cross(to).dot(normal) > 0.0 {
            (self - normal * (self.dot(normal) / normal.dot(normal))).on_surface()
        } else if (self - from).dot(self - from) < (self - to).dot(self - to) {
            from
        } else {
            to
        }
    }
}

impl From<Coordinate> for Vector {
    fn from(Coordinate { lat, lon }: Coordinate) -> Self {
        let ((sin_lat, cos_lat), (sin_lon, cos_lon)) =
            (lat.to_radians().sin_cos(), lon.to_radians().sin_cos());
        Self([cos_lat * cos_lon, cos_lat * sin_lon, SQUASH * sin_lat]).on_surface()
    }
}

impl From<Vector> for Coordinate {
    fn from(Vector([x, y, z]): Vector) -> Self {
        Self { lat: z.atan2(SQUASH * x.hypot(y)).to_degrees(), lon: y.atan2(x).to_degrees() }
    }
}

impl Add for Vector {
    type Output = Self;

    fn add(self, Self([x, y, z]): Self) -> Self {
        Self([self.0[0] + x, self.0[1] + y, self.0[2] + z])
    }
}

impl Sub for Vector {
    type Output = Self;

    fn sub(self, Self([x, y, z]): Self) -> Self {
        Self([self.0[0] - x, self.0[1] - y, self.0[2] - z])
    }
}

impl Mul<f64> for Vector {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self([self.0[0] * factor, self.0[1] * factor, self.0[2] * factor])
    }
}

/// A point in both forms, so that a lookup converts it once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spot {
    pub(crate) coordinate: Coordinate,
    pub(crate) vector: Vector,
}

impl From<Coordinate> for Spot {
    fn from(coordinate: Coordinate) -> Self {
        Self { coordinate, vector: coordinate.into() }
    }
}
