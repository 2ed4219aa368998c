//! Tests through the public interface, and what they share.

mod criteria;
mod index;
mod notices;
mod oracle;
mod shapes;

use chrono::{DateTime, Utc};
use mcalert_model::{Coordinate, Position};
use rand::{RngExt, rngs::StdRng};
use serde_json::{Value, json};

use crate::{Area, CompiledArea, destination};

const ORIGIN: Coordinate = Coordinate { lat: 48.0, lon: 2.0 };

/// Metres east and north of the origin.
fn local(east: f64, north: f64) -> Coordinate {
    destination(ORIGIN, east.atan2(north).to_degrees(), east.hypot(north))
}

fn lon_lat(east: f64, north: f64) -> Value {
    let Coordinate { lat, lon } = local(east, north);
    json!([lon, lat])
}

fn time(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(1_800_000_000 + seconds, 0).unwrap()
}

fn position(seconds: i64, east: f64, north: f64) -> Position {
    Position { coordinate: Some(local(east, north)), time: Some(time(seconds)), ..Position::default() }
}

/// A position up to 15 m from the true one.
fn noisy(random: &mut StdRng, seconds: i64, east: f64, north: f64) -> Position {
    let (angle, error) = (random.random_range(0.0..std::f64::consts::TAU), random.random_range(0.0..15.0));
    position(seconds, east + error * angle.sin(), north + error * angle.cos())
}

/// Alert area `a`, a circle of 100 m round the origin, with some fields replaced.
fn written(changes: Value) -> Result<Area, serde_json::Error> {
    let mut area = json!({"id": "a", "kind": "emergency_alert", "geometry": point(0.0), "radius_m": 100});
    area.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    serde_json::from_value(area)
}

fn area(changes: Value) -> CompiledArea {
    written(changes).unwrap().compile().unwrap()
}

fn point(east: f64) -> Value {
    json!({"type": "Point", "coordinates": lon_lat(east, 0.0)})
}

fn square(half: f64) -> Value {
    let ring = [(-half, -half), (half, -half), (half, half), (-half, half), (-half, -half)];
    json!({"type": "Polygon", "coordinates": [ring.map(|(east, north)| lon_lat(east, north))]})
}
