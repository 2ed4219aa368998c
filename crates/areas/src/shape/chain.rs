//! Lines and rings, drawn on a plane that touches the Earth at their middle.
//!
//! The projection is from the Earth's centre (gnomonic), so edges are straight on the plane. Corners are
//! kept as integers: that halves their size, and makes every test of which side exact.

use geo::{Intersects, Line};
use rstar::AABB;

use super::Finder;
use crate::{
    Invalid,
    earth::{LEAST_RADIUS_M, Spot, Vector},
    require,
};

pub(super) type Corner = [i32; 2];

/// The largest coordinate. With it, [`side`] cannot overflow.
const EXTENT: f64 = 1e9;
/// Stands between two rings.
const BREAK: Corner = [i32::MIN; 2];
/// How many edges share one entry of the finder.
const RUN: usize = 16;
/// The cosine of the furthest that a corner may be from the middle, about 8,000 km.
const LEAST_HEIGHT: f64 = 0.3;
/// The cosine of the furthest that anything is projected. Nothing beyond it is near a corner.
const HORIZON: f64 = 0.1;
/// How far off an edge rounding can put a point that lies on it.
const ROUNDING: i64 = 2;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Chain {
    middle: Vector,
    /// Integer steps in one Earth radius.
    scale: f64,
    corners: Box<[Corner]>,
    finder: Finder,
}

/// Positive if `point` is to the left of the line from `a` to `b`: twice the area of their triangle.
pub(super) fn side(a: Corner, b: Corner, point: Corner) -> i64 {
    let from_a = |corner: Corner, axis: usize| i64::from(corner[axis]) - i64::from(a[axis]);
    from_a(b, 0) * from_a(point, 1) - from_a(b, 1) * from_a(point, 0)
}

struct Plane {
    middle: Vector,
    x: Vector,
    y: Vector,
    scale: f64,
}

impl Plane {
    fn new(middle: Vector, scale: f64) -> Self {
        let axis = if middle.0[2].abs() < 0.9 { [0.0, 0.0, 1.0] } else { [1.0, 0.0, 0.0] };
        let x = Vector(axis).cross(middle).unit();
        Self { middle, x, y: middle.cross(x), scale }
    }

    fn project(&self, point: Vector) -> Option<[f64; 2]> {
        let height = point.dot(self.middle);
        let factor = self.scale / height;
        (height > HORIZON * LEAST_RADIUS_M).then(|| [point.dot(self.x) * factor, point.dot(self.y) * factor])
    }

    fn lift(&self, [x, y]: Corner) -> Vector {
        (self.middle * self.scale + self.x * x.into() + self.y * y.into()).on_surface()
    }
}

impl Chain {
    pub(super) fn new(lines: &[impl AsRef<[Spot]>]) -> Result<Self, Invalid> {
        let vectors = || lines.iter().flat_map(|line| line.as_ref()).map(|spot| spot.vector);
        let around = vectors().fold(rstar::Envelope::new_empty(), |around: AABB<[f64; 3]>, vector| {
            rstar::Envelope::merged(&around, &AABB::from_point(vector.0))
        });
        let middle = (Vector(around.lower()) + Vector(around.upper())).unit();
        require!(
            vectors().all(|vector| vector.unit().dot(middle) >= LEAST_HEIGHT),
            "it reaches more than 8,000 km from its middle: split it into a MultiPolygon"
        );
        let mut plane = Plane::new(middle, 1.0);
        let reach = vectors().filter_map(|vector| plane.project(vector)).flatten().map(f64::abs);
        // The floor of some 6 m keeps a speck from having steps finer than the arithmetic.
        plane.scale = EXTENT / reach.fold(1e-6, f64::max);

        let mut corners = Vec::with_capacity(vectors().count() + lines.len() - 1);
        for line in lines {
            if !corners.is_empty() {
                corners.push(BREAK);
            }
            corners.extend(line.as_ref().iter().filter_map(|spot| plane.project(spot.vector)).map(rounded));
        }
        corners.dedup();
        let finder = Finder::new((0..corners.len().div_ceil(RUN)).map(|number| {
            let points = run(&corners, number).iter().filter(|&&corner| corner != BREAK);
            let points: Vec<_> = points.map(|corner| corner.map(f64::from)).collect();
            (!points.is_empty()).then(|| AABB::from_points(&points))
        }));
        Ok(Self { middle, scale: plane.scale, corners: corners.into(), finder })
    }

    pub(super) fn rings(&self) -> impl Iterator<Item = &[Corner]> {
        self.corners.split(|&corner| corner == BREAK)
    }

    pub(super) fn corners(&self) -> impl Iterator<Item = Vector> {
        let plane = self.plane();
        self.rings().flatten().map(move |&corner| plane.lift(corner))
    }

    pub(super) fn lift(&self, corner: Corner) -> Vector {
        self.plane().lift(corner)
    }

    /// Whether the rings enclose the point, by counting the edges to its right. A point on one is inside.
    pub(super) fn encloses(&self, point: Vector) -> bool {
        let on_plane = self.plane().project(point).filter(|xy| xy.iter().all(|v| v.abs() <= EXTENT + 2.0));
        let Some(point) = on_plane.map(rounded) else { return false };
        let ([x, y], near) = (point.map(f64::from), ROUNDING as f64);
        let (mut inside, mut on_edge) = (false, false);
        self.each_edge(Some(AABB::from_corners([x - near, y - near], [2.0 * EXTENT, y + near])), |a, b| {
            let spans = |axis: usize| {
                let (low, high) = (a[axis].min(b[axis]), a[axis].max(b[axis]));
                (i64::from(low) - ROUNDING..=i64::from(high) + ROUNDING).contains(&point[axis].into())
            };
            if spans(1) {
                let side = side(a, b, point);
                let length = i64::from(a[0].abs_diff(b[0])) + i64::from(a[1].abs_diff(b[1]));
                on_edge |= spans(0) && side.abs() <= ROUNDING * length;
                inside ^= (a[1] > point[1]) != (b[1] > point[1]) && (side > 0) == (b[1] > a[1]);
            }
        });
        inside || on_edge
    }

    /// The distance to the nearest edge. Beyond `limit_m` the answer is only some distance above that.
    pub(super) fn distance_m(&self, point: Vector, limit_m: f64) -> f64 {
        let plane = self.plane();
        let window = self.finder.0.as_ref().and_then(|_| {
            // The plane stretches lengths by at most the squared secant of the angle from its middle.
            let limit = limit_m / LEAST_RADIUS_M;
            let furthest = point.unit().dot(self.middle).min(1.0).acos() + limit;
            let half = self.scale * limit / furthest.cos().powi(2) + ROUNDING as f64;
            let [x, y] = plane.project(point).filter(|_| furthest < HORIZON.acos())?;
            Some(AABB::from_corners([x - half, y - half], [x + half, y + half]))
        });
        let (mut nearest, mut least) = (None, f64::INFINITY);
        self.each_edge(window, |a, b| {
            let foot = point.nearest_on(plane.lift(a), plane.lift(b));
            let chord_squared = (foot - point).dot(foot - point);
            if chord_squared < least {
                (nearest, least) = (Some(foot), chord_squared);
            }
        });
        nearest.map_or(f64::INFINITY, |foot| point.distance_m(foot))
    }

    /// Whether the way between two points meets an edge.
    pub(super) fn is_cut(&self, from: Vector, to: Vector) -> bool {
        let plane = self.plane();
        let Some((from, to)) = plane.project(from).zip(plane.project(to)) else { return false };
        let mut cut = false;
        self.each_edge(Some(AABB::from_corners(from, to)), |a, b| {
            cut = cut || Line::new(from, to).intersects(&Line::new(a.map(f64::from), b.map(f64::from)));
        });
        cut
    }

    fn plane(&self) -> Plane {
        Plane::new(self.middle, self.scale)
    }

    /// Visits, once each, at least the edges that reach into the window.
    fn each_edge(&self, window: Option<AABB<[f64; 2]>>, mut visit: impl FnMut(Corner, Corner)) {
        let mut walk = |corners: &[Corner]| {
            for edge in corners.windows(2).filter(|edge| edge[0] != BREAK && edge[1] != BREAK) {
                visit(edge[0], edge[1]);
            }
        };
        match self.finder.0.as_ref().zip(window) {
            Some((tree, window)) => {
                tree.locate_in_envelope_intersecting(window)
                    .for_each(|hit| walk(run(&self.corners, hit.data)));
            }
            None => walk(&self.corners),
        }
    }
}

fn run(corners: &[Corner], number: usize) -> &[Corner] {
    &corners[number * RUN..corners.len().min((number + 1) * RUN + 1)]
}

fn rounded(point: [f64; 2]) -> Corner {
    point.map(|value| value.round() as i32)
}
