//! A geometry made ready for questions, in metres on the ellipsoid.
//!
//! A shape is the union of its parts, each small enough to have a tight box, or else a set of cells.

mod build;
mod chain;
mod sector;
mod sweep;

use mcalert_model::{Coordinate, Position};
use rstar::{
    AABB, RTree,
    primitives::{GeomWithData, Rectangle},
};

use self::{chain::Chain, sector::Sector};
use crate::{
    Bounds, Cell, Geometry, Invalid,
    earth::{Spot, Vector},
};

/// A valid shape.
#[derive(Clone, Debug, PartialEq)]
pub struct Shape {
    parts: Box<[Part]>,
    finder: Finder,
    /// Sorted.
    cells: Box<[Cell]>,
}

#[derive(Clone, Debug, PartialEq)]
struct Part {
    bounds: Bounds,
    figure: Figure,
}

#[derive(Clone, Debug, PartialEq)]
enum Figure {
    Circle { centre: Vector, radius_m: f64 },
    Corridor { line: Chain, radius_m: f64 },
    Polygon(Chain),
    Sector(Sector),
}

/// What a position says about where a client is, read once for many shapes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fix {
    pub(crate) spot: Option<Spot>,
    pub(crate) cell: Option<Cell>,
}

impl From<&Position> for Fix {
    fn from(position: &Position) -> Self {
        Self {
            spot: position.coordinate.filter(|coordinate| coordinate.is_valid()).map(Spot::from),
            cell: position.serving_cell.as_deref().and_then(|cell| cell.parse().ok()),
        }
    }
}

impl Shape {
    /// Checks and compiles a geometry, in time n log n for n positions.
    pub fn new(geometry: &Geometry, radius_m: Option<f64>) -> Result<Self, Invalid> {
        build::shape(geometry, radius_m, "radius_m")
    }

    /// As [`Shape::new`], for a radius that has another name.
    pub(crate) fn for_exit(geometry: &Geometry, radius_m: Option<f64>) -> Result<Self, Invalid> {
        build::shape(geometry, radius_m, "exit_radius_m")
    }

    pub fn circle(centre: Coordinate, radius_m: f64) -> Result<Self, Invalid> {
        Self::new(&Geometry::Point { coordinates: centre.into() }, Some(radius_m))
    }

    /// A polygon without holes. Its first corner need not be repeated at the end.
    pub fn polygon(corners: &[Coordinate]) -> Result<Self, Invalid> {
        let ring = corners.iter().chain(corners.first()).map(|&corner| corner.into()).collect();
        Self::new(&Geometry::Polygon { coordinates: vec![ring] }, None)
    }

    /// Whether the point is inside or on the boundary. Cells contain no point.
    pub fn contains(&self, point: Coordinate) -> bool {
        self.within(point, 0.0)
    }

    /// Whether the point is inside, or at most `margin_m` outside.
    pub fn within(&self, point: Coordinate, margin_m: f64) -> bool {
        point.is_valid() && self.reaches(point.into(), margin_m)
    }

    /// Whether a position is inside or at most `margin_m` outside, by its coordinate or its serving cell.
    /// None if it lacks the one that this shape needs.
    pub fn covers(&self, position: &Position, margin_m: f64) -> Option<bool> {
        self.locate(&position.into(), margin_m)
    }

    /// How far outside the point is: 0 inside, and infinite for cells. Unlike the other questions, this
    /// one visits every edge.
    pub fn distance_m(&self, point: Coordinate) -> f64 {
        if !point.is_valid() {
            return f64::INFINITY;
        }
        let spot = point.into();
        self.parts
            .iter()
            .map(|part| part.figure.distance_m(spot, f64::INFINITY))
            .fold(f64::INFINITY, f64::min)
    }

    /// Boxes that together hold every point within `margin_m` of the shape. They may overlap, and none
    /// crosses the antimeridian. Neighbouring parts share one, so that there are at most 64.
    pub fn bounds(&self, margin_m: f64) -> Vec<Bounds> {
        let mut boxes = Vec::new();
        for parts in self.parts.chunks(self.parts.len().div_ceil(32).max(1)) {
            let split = || parts.iter().flat_map(|part| part.bounds.grown(margin_m).split());
            for western in [true, false] {
                boxes.extend(split().filter(|bounds| (bounds.west < 0.0) == western).reduce(Bounds::with));
            }
        }
        boxes
    }

    /// The cells that the shape consists of, if it is of that type.
    pub fn cells(&self) -> &[Cell] {
        &self.cells
    }

    pub(crate) fn envelopes(&self) -> impl Iterator<Item = AABB<[f64; 2]>> {
        self.parts.iter().flat_map(|part| part.bounds.envelopes())
    }

    pub(crate) fn locate(&self, fix: &Fix, margin_m: f64) -> Option<bool> {
        if self.cells.is_empty() {
            fix.spot.map(|spot| self.reaches(spot, margin_m))
        } else {
            fix.cell.map(|cell| self.cells.binary_search(&cell).is_ok())
        }
    }

    /// Whether the straight way between two points outside, at most 100 km apart, passes through.
    pub(crate) fn is_crossed(&self, from: Spot, to: Spot) -> bool {
        !self.reaches(from, 0.0)
            && self.any_part(|| Bounds::along(&[from, to]), |part| part.figure.is_crossed(from, to))
    }

    fn reaches(&self, spot: Spot, margin_m: f64) -> bool {
        self.any_part(
            || Bounds::at(spot.coordinate).grown(margin_m),
            |part| part.figure.distance_m(spot, margin_m) <= margin_m,
        )
    }

    fn any_part(&self, window: impl FnOnce() -> Bounds, test: impl Fn(&Part) -> bool) -> bool {
        match &self.finder.0 {
            None => self.parts.iter().any(test),
            Some(tree) => window().envelopes().any(|window| {
                tree.locate_in_envelope_intersecting(window).any(|hit| test(&self.parts[hit.data]))
            }),
        }
    }
}

impl Figure {
    /// How far outside the spot is. Beyond `limit_m` the answer is only some distance above that.
    fn distance_m(&self, spot: Spot, limit_m: f64) -> f64 {
        match self {
            Self::Circle { centre, radius_m } => (centre.distance_m(spot.vector) - radius_m).max(0.0),
            Self::Corridor { line, radius_m } => {
                (line.distance_m(spot.vector, radius_m + limit_m) - radius_m).max(0.0)
            }
            Self::Polygon(rings) if rings.encloses(spot.vector) => 0.0,
            Self::Polygon(_) if limit_m == 0.0 => f64::INFINITY,
            Self::Polygon(rings) => rings.distance_m(spot.vector, limit_m),
            Self::Sector(sector) => sector.distance_m(spot.coordinate, limit_m),
        }
    }

    fn is_crossed(&self, from: Spot, to: Spot) -> bool {
        let passes = |point: Vector, radius_m: f64| {
            point.distance_m(point.nearest_on(from.vector, to.vector)) <= radius_m
        };
        match self {
            Self::Circle { centre, radius_m } => passes(*centre, *radius_m),
            Self::Corridor { line, radius_m } => {
                line.is_cut(from.vector, to.vector) || line.corners().any(|corner| passes(corner, *radius_m))
            }
            Self::Polygon(rings) => rings.is_cut(from.vector, to.vector),
            Self::Sector(sector) => sector.is_crossed(from.coordinate, to.coordinate),
        }
    }
}

type Numbered = GeomWithData<Rectangle<[f64; 2]>, usize>;

/// An R-tree of numbered things, or nothing when they are so few that trying each is faster.
#[derive(Clone, Debug)]
struct Finder(Option<Box<RTree<Numbered>>>);

impl Finder {
    fn new<E: IntoIterator<Item = AABB<[f64; 2]>>>(things: impl ExactSizeIterator<Item = E>) -> Self {
        Self((things.len() > 4).then(|| {
            let numbered = things.enumerate().flat_map(|(number, envelopes)| {
                envelopes.into_iter().map(move |envelope| Numbered::new(envelope.into(), number))
            });
            Box::new(RTree::bulk_load(numbered.collect()))
        }))
    }
}

/// A finder follows from the things that it stands beside, so it never makes two owners differ.
impl PartialEq for Finder {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
