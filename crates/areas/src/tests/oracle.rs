//! Agreement with Python's geographiclib, world-wide.

use std::process::Command;

use mcalert_model::{Coordinate, Position, Service};
use serde::Deserialize;

use crate::{Area, AreaKind, Geometry, Index};

#[derive(Deserialize)]
struct Case {
    geometry: Geometry,
    radius_m: Option<f64>,
    /// Longitude, latitude and metres outside.
    points: Vec<[f64; 3]>,
}

#[test]
fn shapes_agree_with_geographiclib() {
    let output = Command::new("/usr/bin/python3")
        .args(["-c", include_str!("oracle.py"), "23032", "1500", "8"])
        .output()
        .expect("this test needs python3 and python3-geographiclib");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let cases: Vec<Case> =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter().flatten().collect();
    assert_eq!(cases.len(), 1500);
    let compile = |(number, case): (usize, &Case)| {
        let area = Area::new(number.to_string(), AreaKind::EmergencyAlert, case.geometry.clone());
        Area { radius_m: case.radius_m, ..area }.compile().unwrap_or_else(|fault| panic!("{number}: {fault}"))
    };
    let index: Index = cases.iter().enumerate().map(compile).collect();

    let (mut judged, mut inside, mut near, mut worst) = (0, 0, 0, 0.0_f64);
    for (number, case) in cases.iter().enumerate() {
        let id = number.to_string();
        let shape = index.get(Service::Mcptt, &id).unwrap().shape();
        for &[lon, lat, outside_m] in &case.points {
            let point = Coordinate { lat, lon };
            let which =
                format!("shape {number} ({}) and {point:?}, {outside_m} m", case.geometry.type_name());
            // The band that docs/areas.md states.
            let band_m = 0.1 + 1e-5 * (case.radius_m.unwrap_or(0.0) + outside_m.max(0.0));
            let error_m = (shape.distance_m(point) - outside_m.max(0.0)).abs();
            assert!(error_m <= band_m, "{which}: off by {error_m} m");
            worst = worst.max(error_m / band_m);

            let enough_m = (outside_m + band_m).max(0.0);
            assert!(shape.within(point, enough_m), "{which}");
            assert!(shape.bounds(enough_m).iter().any(|bounds| bounds.contains(point)), "{which}");
            if outside_m > band_m {
                assert!(!shape.within(point, outside_m - band_m), "{which}");
            }
            if outside_m.abs() > band_m {
                let position = Position { coordinate: Some(point), ..Position::default() };
                let found = index.containing(Service::Mcptt, &position).iter().any(|area| area.id() == id);
                assert_eq!((shape.contains(point), found), (outside_m < 0.0, outside_m < 0.0), "{which}");
                judged += 1;
                inside += usize::from(found);
                near += usize::from(outside_m.abs() < 5.0);
            }
        }
    }
    println!("{judged} judged, {inside} inside, {near} within 5 m; worst error {worst:.2} of the band");
    assert!(judged >= 10_000 && inside >= 3_000 && near >= 3_000);
}
