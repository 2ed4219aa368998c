//! Speed and heading from successive positions, since a Release 17 report carries neither.

use geo::Coord;
use mcalert_model::{Coordinate, Position, Velocity};

use crate::earth::{bearing_of, distance_m, offset_m, towards};

/// The error of a position that does not state its accuracy.
const USUAL_ERROR_M: f64 = 15.0;
/// Movement that noise could explain is averaged over about this long.
const SMOOTHING_S: f64 = 10.0;
/// Positions further apart in time say nothing about the present speed.
const MAX_GAP_S: f64 = 300.0;
const KMH_PER_MS: f64 = 3.6;

/// Two positions with coordinates and times, in order.
struct Step {
    from: Coordinate,
    to: Coordinate,
    seconds: f64,
    /// How much of the distance their errors could explain.
    noise_m: f64,
}

impl Step {
    fn between(previous: &Position, position: &Position) -> Option<Self> {
        let error_m = |position: &Position| position.accuracy_m.filter(|&m| m > 0.0).unwrap_or(USUAL_ERROR_M);
        let step = Self {
            from: previous.coordinate?,
            to: position.coordinate?,
            seconds: (position.time? - previous.time?).as_seconds_f64(),
            noise_m: error_m(previous) + error_m(position),
        };
        (step.from.is_valid() && step.to.is_valid() && step.seconds >= 0.0).then_some(step)
    }
}

/// Estimates the velocity at `position`. Store it there, because the next estimate builds on it.
///
/// Dividing distance by time would give a client that stands still, reporting each second with 10 m of
/// noise, the speed of a car. So a step that is within the noise of where the previous velocity leads
/// only nudges that velocity, while one beyond twice the noise replaces it.
pub fn derive_velocity(previous: &Position, position: &Position) -> Option<Velocity> {
    let step = Step::between(previous, position).filter(|step| step.seconds <= MAX_GAP_S)?;
    if step.seconds == 0.0 {
        return previous.velocity;
    }
    let before =
        previous.velocity.map_or(Coord::zero(), |v| towards(v.heading_deg) * (v.speed_kmh / KMH_PER_MS));
    // Measured from the new position, since north turns along the way.
    let surprise = -offset_m(step.to, step.from) - before * step.seconds;
    let beyond_noise = surprise.x.hypot(surprise.y) / step.noise_m - 1.0;
    let weight = (step.seconds / SMOOTHING_S).max(beyond_noise).min(1.0);
    let velocity = before + surprise * (weight / step.seconds);
    let speed_kmh = velocity.x.hypot(velocity.y) * KMH_PER_MS;
    speed_kmh.is_finite().then(|| Velocity { speed_kmh, heading_deg: bearing_of(velocity) })
}

/// The least speed that gets a client from one position to the next, allowing for noise and for clocks
/// that count whole seconds.
pub(crate) fn least_speed_kmh(previous: &Position, position: &Position) -> Option<f64> {
    let step = Step::between(previous, position)?;
    Some((distance_m(step.from, step.to) - step.noise_m).max(0.0) / step.seconds.max(1.0) * KMH_PER_MS)
}
