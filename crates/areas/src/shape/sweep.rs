//! Whether rings make a polygon, in time n log n (Shamos and Hoey's sweep).
//!
//! geo's own sweep compares all edges that overlap in x, which is quadratic for a comb or a star.
//!
//! A line sweeps over the corners in order of x, then y, holding the edges that it cuts from bottom to
//! top. Two edges that cross are neighbours there before they do. And going up, edges must lead into and
//! out of the polygon in turn, which fails for a hole that is outside or in another hole, and for rings
//! that cross at a corner. Rings may touch at a point.

use std::{cmp::Ordering, collections::BTreeSet, ops::Bound};

use super::chain::{Corner, side};

#[derive(Debug)]
pub(super) struct Fault {
    pub(super) reason: String,
    pub(super) near: Corner,
}

#[derive(Clone, Copy)]
struct Edge {
    left: Corner,
    right: Corner,
    ring: usize,
    inside_above: bool,
}

impl Edge {
    fn side_of(&self, point: Corner) -> Ordering {
        side(self.left, self.right, point).cmp(&0)
    }

    fn crosses(&self, other: &Self) -> bool {
        let parts = |a: &Self, b: &Self| a.side_of(b.left) as i8 * a.side_of(b.right) as i8 == -1;
        parts(self, other) && parts(other, self)
    }

    fn fault(&self, verb: &str, other: &Self) -> Fault {
        let object = if other.ring == self.ring { "itself".into() } else { name(self.ring.min(other.ring)) };
        Fault { reason: format!("{} {verb} {object}", name(self.ring.max(other.ring))), near: self.left }
    }
}

/// From bottom to top, for edges that the sweep line cuts at once. Equal edges run along each other.
impl Ord for Edge {
    fn cmp(&self, other: &Self) -> Ordering {
        if self.left < other.left {
            return other.cmp(self).reverse();
        }
        other.side_of(self.left).then_with(|| other.side_of(self.right))
    }
}

impl PartialOrd for Edge {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Edge {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Edge {}

pub(super) fn name(ring: usize) -> String {
    if ring == 0 { "the outer ring".into() } else { format!("hole {ring}") }
}

/// Checks closed rings without repeated corners, of which the first is the outer one.
pub(super) fn check<'a>(rings: impl Iterator<Item = &'a [Corner]>) -> Result<(), Fault> {
    let mut starts = Vec::new();
    for (ring, corners) in rings.enumerate() {
        let inside_left = is_anticlockwise(corners) == (ring == 0);
        starts.extend(corners.windows(2).map(|ends| Edge {
            left: ends[0].min(ends[1]),
            right: ends[0].max(ends[1]),
            ring,
            inside_above: inside_left == (ends[0] < ends[1]),
        }));
    }
    starts.sort_unstable_by_key(|edge| edge.left);
    let mut ends = starts.clone();
    ends.sort_unstable_by_key(|edge| edge.right);
    let mut ends = ends.iter().peekable();

    let mut cut = BTreeSet::new();
    for starting in starts.chunk_by(|a, b| a.left == b.left) {
        while let Some(edge) = ends.next_if(|edge| edge.right <= starting[0].left) {
            leave(&mut cut, edge)?;
        }
        for edge in starting {
            if let Some(other) = cut.replace(*edge) {
                return Err(edge.fault("runs along", &other));
            }
        }
        for edge in starting {
            let (below, above) = neighbours(&cut, edge);
            if let Some(other) = below.into_iter().chain(above).find(|other| edge.crosses(other)) {
                return Err(edge.fault("crosses", other));
            }
        }
        starting.iter().try_for_each(|edge| check_turns(&cut, edge))?;
    }
    ends.try_for_each(|edge| leave(&mut cut, edge))
}

fn leave(cut: &mut BTreeSet<Edge>, edge: &Edge) -> Result<(), Fault> {
    cut.remove(edge);
    match neighbours(cut, edge) {
        (Some(below), Some(above)) if below.crosses(above) => Err(above.fault("crosses", below)),
        _ => Ok(()),
    }
}

fn check_turns(cut: &BTreeSet<Edge>, edge: &Edge) -> Result<(), Fault> {
    let (below, above) = neighbours(cut, edge);
    let inside_below = below.is_some_and(|below| below.inside_above);
    let inside_above = above.is_some_and(|above| !above.inside_above);
    if inside_below != edge.inside_above && inside_above == edge.inside_above {
        return Ok(());
    }
    let reason = match edge.ring {
        0 if below.into_iter().chain(above).all(|other| other.ring == 0) => {
            "the outer ring crosses itself".into()
        }
        0 => "the outer ring crosses itself or a hole".into(),
        hole => format!("hole {hole} is not inside the outer ring, or overlaps a hole"),
    };
    Err(Fault { reason, near: edge.left })
}

fn neighbours<'a>(cut: &'a BTreeSet<Edge>, edge: &Edge) -> (Option<&'a Edge>, Option<&'a Edge>) {
    (cut.range(..*edge).next_back(), cut.range((Bound::Excluded(*edge), Bound::Unbounded)).next())
}

/// Judged at the first corner that the sweep meets, so that a ring which crosses itself starts out right.
fn is_anticlockwise(ring: &[Corner]) -> bool {
    let open = &ring[1..];
    let first = (0..open.len()).min_by_key(|&index| open[index]);
    first.is_some_and(|index| side(ring[index], open[index], open[(index + 1) % open.len()]) > 0)
}

#[cfg(test)]
mod tests {
    use geo::{LineString, Polygon, Validation};
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    /// How often a ring winds round a point that is on none of its edges.
    fn winding(ring: &[Corner], point: Corner) -> i64 {
        let cuts = ring.windows(2).filter(|edge| (edge[0][1] > point[1]) != (edge[1][1] > point[1]));
        let turns = cuts.map(|edge| (side(edge[0], edge[1], point).signum(), edge[1][1] > edge[0][1]));
        turns.filter(|&(side, up)| (side > 0) == up).map(|(side, _)| side).sum()
    }

    /// A coarse grid makes touching, overlapping and vertical edges the usual case.
    #[test]
    fn valid_polygons_pass_and_those_that_pass_cover_nothing_twice() {
        let mut random = StdRng::seed_from_u64(7946);
        let mut passed = [0; 2];
        for _ in 0..20_000 {
            let holes = random.random_range(0..2);
            let mut ring = |corners: usize, grid: std::ops::Range<i32>| {
                let corner = |_| [(); 2].map(|()| random.random_range(grid.clone()) * 1000);
                let mut ring: Vec<Corner> = (0..corners).map(corner).collect();
                ring.push(ring[0]);
                ring.dedup();
                ring
            };
            let rings = if holes == 0 { vec![ring(6, 0..5)] } else { vec![ring(4, 0..7), ring(3, 2..5)] };
            if rings.iter().any(|ring| ring.windows(3).all(|three| side(three[0], three[1], three[2]) == 0)) {
                continue;
            }
            if let Err(fault) = check(rings.iter().map(Vec::as_slice)) {
                let mut lines =
                    rings.iter().map(|ring| LineString::from_iter(ring.iter().map(|c| c.map(f64::from))));
                let polygon = Polygon::new(lines.next().unwrap(), lines.collect());
                assert!(!polygon.is_valid(), "{rings:?} was refused: {fault:?}");
                continue;
            }
            passed[holes] += 1;
            for point in (0..24).flat_map(|x| (0..24).map(move |y| [x * 250 + 37, y * 250 + 1])) {
                let sign = |ring| if is_anticlockwise(ring) { 1 } else { -1 };
                let covers: Vec<_> = rings.iter().map(|ring| winding(ring, point) * sign(ring)).collect();
                assert!(matches!(covers[..], [0 | 1] | [0 | 1, 0] | [1, 1]), "{rings:?} passed: {point:?}");
            }
        }
        assert!(passed.iter().all(|&count| count > 100), "{passed:?}");
    }
}
