//! From a geometry to a shape, or to the reason why it is none.

use std::collections::VecDeque;

use mcalert_model::Coordinate;

use super::{Figure, Finder, Part, Shape, chain::Chain, sector::Sector, sweep};
use crate::{
    Bounds, Geometry, Invalid, LonLat,
    earth::{MAX_EDGE_M, Spot, waypoints},
    require,
};

/// The most positions or cells in a geometry. An edge counts once for each 25 km of its length.
const MAX_POSITIONS: usize = 100_000;
/// Enough for a circle to cover the Earth.
const MAX_CIRCLE_M: f64 = 20_100_000.0;
/// For corridors and arcs, whose distances are approximations that worsen with size.
const MAX_RADIUS_M: f64 = 2_500_000.0;
/// Points further apart are so nearly opposite that the short way is anybody's guess.
const MAX_LEG_M: f64 = 19_900_000.0;
/// How many edges of a corridor share one box.
const PIECE: usize = 32;

pub(super) fn shape(geometry: &Geometry, radius_m: Option<f64>, radius_name: &str) -> Result<Shape, Invalid> {
    let type_name = geometry.type_name();
    let radius = |most_m: f64| {
        let radius_m = radius_m.ok_or_else(|| Invalid(format!("type {type_name} needs {radius_name}")))?;
        require!(radius_m > 0.0 && radius_m <= most_m, "{radius_name} must be above 0 and at most {most_m}");
        Ok(radius_m)
    };
    let no_radius = || {
        require!(radius_m.is_none(), "type {type_name} takes no {radius_name}");
        Ok(())
    };
    let mut builder = Builder { parts: Vec::with_capacity(1), positions: 0 };
    let mut cells = Vec::new();
    match geometry {
        Geometry::Point { coordinates } => builder.circle(*coordinates, radius(MAX_CIRCLE_M)?)?,
        Geometry::MultiPoint { coordinates } => {
            let radius_m = radius(MAX_CIRCLE_M)?;
            each("point", coordinates, |centre| builder.circle(*centre, radius_m))?;
        }
        Geometry::LineString { coordinates } => builder.corridor(coordinates, radius(MAX_RADIUS_M)?)?,
        Geometry::MultiLineString { coordinates } => {
            let radius_m = radius(MAX_RADIUS_M)?;
            each("line", coordinates, |line| builder.corridor(line, radius_m))?;
        }
        Geometry::Polygon { coordinates } => no_radius().and_then(|()| builder.polygon(coordinates))?,
        Geometry::MultiPolygon { coordinates } => {
            no_radius()?;
            each("polygon", coordinates, |rings| builder.polygon(rings))?;
        }
        &Geometry::EllipsoidArc { coordinates, inner_radius_m, offset_angle_deg, included_angle_deg } => {
            builder.sector(Sector {
                centre: checked(coordinates)?,
                inner_m: inner_radius_m,
                outer_m: radius(MAX_RADIUS_M)?,
                start_deg: offset_angle_deg,
                span_deg: included_angle_deg,
            })?;
        }
        Geometry::Cells { cells: listed } => {
            no_radius()?;
            builder.count(listed.len())?;
            cells.clone_from(listed);
            cells.sort_unstable();
        }
    }
    require!(builder.positions > 0, "it is empty");
    cells.dedup();
    let finder = Finder::new(builder.parts.iter().map(|part| part.bounds.envelopes()));
    Ok(Shape { parts: builder.parts.into(), finder, cells: cells.into() })
}

fn each<T>(what: &str, all: &[T], mut add: impl FnMut(&T) -> Result<(), Invalid>) -> Result<(), Invalid> {
    all.iter().zip(1..).try_for_each(|(one, n)| add(one).map_err(|fault| fault.within(format!("{what} {n}"))))
}

struct Builder {
    parts: Vec<Part>,
    positions: usize,
}

impl Builder {
    fn count(&mut self, positions: usize) -> Result<(), Invalid> {
        self.positions += positions;
        require!(
            self.positions <= MAX_POSITIONS,
            "more than {MAX_POSITIONS} positions or cells, counting one for each 25 km of an edge"
        );
        Ok(())
    }

    fn add(&mut self, core: Bounds, radius_m: f64, figure: Figure) {
        self.parts.push(Part { bounds: core.grown(radius_m), figure });
    }

    fn circle(&mut self, centre: LonLat, radius_m: f64) -> Result<(), Invalid> {
        self.count(1)?;
        let centre = checked(centre)?;
        self.add(Bounds::at(centre), radius_m, Figure::Circle { centre: centre.into(), radius_m });
        Ok(())
    }

    fn sector(&mut self, sector: Sector) -> Result<(), Invalid> {
        self.count(1)?;
        let Sector { centre, inner_m, outer_m, start_deg, span_deg } = sector;
        require!(
            (0.0..outer_m).contains(&inner_m),
            "inner_radius_m must be from 0 to below the outer radius"
        );
        require!((0.0..=360.0).contains(&start_deg), "offset_angle_deg must be from 0 to 360");
        require!(span_deg > 0.0 && span_deg <= 360.0, "included_angle_deg must be above 0 and at most 360");
        self.add(Bounds::at(centre), outer_m, Figure::Sector(sector));
        Ok(())
    }

    fn corridor(&mut self, line: &[LonLat], radius_m: f64) -> Result<(), Invalid> {
        let corners = self.corners(line)?;
        require!(corners.len() >= 2, "a line needs two different positions");
        let spots = self.short_edges(corners)?;
        for start in (0..spots.len() - 1).step_by(PIECE) {
            let piece = &spots[start..spots.len().min(start + PIECE + 1)];
            let line = Chain::new(&[piece])?;
            // Rounding can leave nothing of an edge that is a few nanometres long.
            let figure = if line.rings().all(|corners| corners.len() > 1) {
                Figure::Corridor { line, radius_m }
            } else {
                Figure::Circle { centre: piece[0].vector, radius_m }
            };
            self.add(Bounds::along(piece), radius_m, figure);
        }
        Ok(())
    }

    fn polygon(&mut self, written: &[Vec<LonLat>]) -> Result<(), Invalid> {
        require!(!written.is_empty(), "a polygon needs an outer ring");
        let mut rings = Vec::with_capacity(written.len());
        for (number, ring) in written.iter().enumerate() {
            rings.push(self.ring(ring).map_err(|fault| fault.within(sweep::name(number)))?);
        }
        let chain = Chain::new(&rings)?;
        sweep::check(chain.rings()).map_err(|fault| {
            let Coordinate { lat, lon } = chain.lift(fault.near).into();
            Invalid(format!("{} near [{lon:.6}, {lat:.6}]", fault.reason))
        })?;
        require!(chain.rings().all(|ring| ring.len() > 3), "a ring is too small to enclose anything");
        let mut bounds = Bounds::along(&rings[0]);
        // An outer ring that spans all longitudes may go round a pole, even if a hole then takes that out.
        if bounds.east - bounds.west >= 360.0 {
            let lat = 90.0_f64.copysign(Coordinate::from(chain.lift([0, 0])).lat);
            bounds = bounds.with(Bounds::at(Coordinate { lat, lon: bounds.west }));
        }
        self.add(bounds, 0.0, Figure::Polygon(chain));
        Ok(())
    }

    fn ring(&mut self, ring: &[LonLat]) -> Result<Vec<Spot>, Invalid> {
        let corners = self.corners(ring)?;
        require!(corners.first() == corners.last(), "its last position must repeat its first");
        let corners = without_seam(corners);
        require!(corners.len() > 3, "it needs three different corners, joined the short way round the Earth");
        require!(!is_straight(&corners), "its corners lie on one line, so it encloses nothing");
        self.short_edges(corners)
    }

    fn corners(&mut self, line: &[LonLat]) -> Result<Vec<Coordinate>, Invalid> {
        self.count(line.len())?;
        let mut corners = line.iter().map(|&position| checked(position)).collect::<Result<Vec<_>, _>>()?;
        for corner in &mut corners {
            // One spelling for each point of the antimeridian and for each pole.
            if is_on_seam(*corner) {
                corner.lon = 180.0;
            }
        }
        corners.dedup();
        Ok(corners)
    }

    fn short_edges(&mut self, corners: Vec<Coordinate>) -> Result<Vec<Spot>, Invalid> {
        let mut spots: Vec<Spot> = Vec::with_capacity(corners.len());
        for to in corners.into_iter().map(Spot::from) {
            let long = spots.last().map(|&from| (from, from.vector.distance_m(to.vector)));
            if let Some((from, length_m)) = long.filter(|&(_, length_m)| length_m > MAX_EDGE_M) {
                require!(length_m <= MAX_LEG_M, "an edge joins opposite ends of the Earth: add a position");
                self.count((length_m / MAX_EDGE_M) as usize)?;
                spots.extend(waypoints(from.coordinate, to.coordinate).map(Spot::from));
            }
            spots.push(to);
        }
        Ok(spots)
    }
}

fn checked(LonLat(position): LonLat) -> Result<Coordinate, Invalid> {
    let Coordinate { lat, lon } = position;
    require!(
        position.is_valid(),
        "[{lon:?}, {lat:?}] is not [longitude from -180 to 180, latitude from -90 to 90]"
    );
    Ok(position)
}

fn is_on_seam(corner: Coordinate) -> bool {
    corner.lon.abs() == 180.0 || corner.lat.abs() == 90.0
}

/// Flat maps draw a ring round a pole with a detour up the antimeridian and back, which encloses nothing.
fn without_seam(closed: Vec<Coordinate>) -> Vec<Coordinate> {
    let mut ring = VecDeque::with_capacity(closed.len());
    for corner in closed {
        match ring.len().checked_sub(2) {
            Some(before) if ring[before] == corner && is_on_seam(corner) && is_on_seam(ring[before + 1]) => {
                ring.pop_back();
            }
            _ => ring.push_back(corner),
        }
    }
    while ring.len() > 3 && ring[1] == ring[ring.len() - 2] && is_on_seam(ring[0]) && is_on_seam(ring[1]) {
        ring.pop_front();
        ring.pop_back();
    }
    ring.into()
}

/// Corners in line on a flat map enclose a sliver on the Earth, which nobody means. A ring round a pole
/// is in line too, but spans half of all longitudes or more.
fn is_straight(corners: &[Coordinate]) -> bool {
    let offsets = || corners.iter().map(|corner| (corner.lon - corners[0].lon, corner.lat - corners[0].lat));
    let (west, east) = offsets().fold((0.0_f64, 0.0_f64), |(west, east), (x, _)| (west.min(x), east.max(x)));
    let furthest = offsets().max_by(|a, b| (a.0.abs() + a.1.abs()).total_cmp(&(b.0.abs() + b.1.abs())));
    let (x, y) = furthest.unwrap_or_default();
    let tolerance = 1e-9 * x.hypot(y);
    east - west < 180.0 && offsets().all(|offset| (offset.0 * y - offset.1 * x).abs() <= tolerance)
}
