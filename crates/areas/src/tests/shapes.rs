use rand::SeedableRng;

use super::*;
use crate::{Geometry, LonLat, Shape, bearing_deg, distance_m};

fn polygon(rings: Value) -> Value {
    json!({"geometry": {"type": "Polygon", "coordinates": rings}, "radius_m": null})
}

fn holds(area: &CompiledArea, lon: f64, lat: f64) -> bool {
    area.shape().contains(Coordinate { lat, lon })
}

#[test]
fn distance_and_bearing_match_a_published_geodesic() {
    // Flinders Peak to Buninyong, the usual example for Vincenty's formulae.
    let from = Coordinate { lat: -37.951_033_417, lon: 144.424_867_889 };
    let to = Coordinate { lat: -37.652_821_139, lon: 143.926_495_528 };
    assert!((distance_m(from, to) - 54_972.271).abs() < 0.01);
    assert!((bearing_deg(from, to) - 306.868_158).abs() < 1e-4);
}

#[test]
fn edges_take_the_short_way_across_the_antimeridian() {
    let area = area(polygon(json!([[[179, -1], [-179, -1], [-179, 1], [179, 1], [179, -1]]])));
    for (lon, inside) in
        [(180.0, true), (-180.0, true), (179.5, true), (-179.5, true), (0.0, false), (178.0, false)]
    {
        assert_eq!(holds(&area, lon, 0.0), inside, "{lon}");
    }
    let spans: Vec<_> = area.shape().bounds(0.0).iter().map(|b| (b.west.round(), b.east.round())).collect();
    assert_eq!(spans, [(-180.0, -179.0), (179.0, 180.0)]);
}

#[test]
fn parts_cut_at_the_antimeridian_leave_no_gap() {
    let half = |far: f64| {
        let seam = 180.0_f64.copysign(far);
        json!([[[far, 60], [seam, 60], [seam, 61], [far, 61], [far, 60]]])
    };
    let geometry = json!({"type": "MultiPolygon", "coordinates": [half(179.0), half(-179.0)]});
    let area = area(json!({"geometry": geometry, "radius_m": null}));
    assert!((0..=100).all(|step| holds(&area, -180.0, 60.0 + f64::from(step) / 100.0)));
}

#[test]
fn a_ring_round_a_pole_holds_it_with_or_without_a_seam() {
    for ring in [
        json!([[0, -80], [90, -80], [180, -80], [-90, -80], [0, -80]]),
        json!([
            [-180, -80],
            [-90, -80],
            [0, -80],
            [90, -80],
            [180, -80],
            [180, -90],
            [-180, -90],
            [-180, -80]
        ]),
        json!([
            [-180, -90],
            [-180, -80],
            [-90, -80],
            [0, -80],
            [90, -80],
            [180, -80],
            [180, -90],
            [-180, -90]
        ]),
    ] {
        let area = area(polygon(json!([ring])));
        assert!(holds(&area, 12.0, -90.0) && holds(&area, 180.0, -85.0) && holds(&area, 45.0, -84.0));
        assert!(!holds(&area, 0.0, -79.0) && !holds(&area, 0.0, 90.0));
    }
}

#[test]
fn a_hole_may_touch_the_outer_ring_at_a_corner() {
    let outer = json!([[0, 0], [0.1, 0], [0.1, 0.1], [0, 0.1], [0, 0]]);
    let area = area(polygon(json!([outer, [[0, 0], [0.05, 0.02], [0.02, 0.05], [0, 0]]])));
    assert!(!holds(&area, 0.02, 0.02) && holds(&area, 0.08, 0.08) && holds(&area, 0.1, 0.1));
}

#[test]
fn geojson_dialects_read_alike() {
    let plain = written(json!({"geometry": {"type": "Point", "coordinates": [2, 48]}})).unwrap();
    let geometry = json!({"coordinates": [2.0, 48.0, 35.5], "bbox": [2, 48, 2, 48], "type": "POINT"});
    let other = json!({"geometry": geometry, "kind": "Emergency_Alert", "criteria": null, "group": null});
    assert_eq!(written(other).unwrap(), plain);
}

#[test]
fn an_invalid_area_is_refused_with_the_reason() {
    let outer = json!([[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]]);
    let hole =
        |x: f64, size: f64| json!([[x, x], [x + size, x], [x + size, x + size], [x, x + size], [x, x]]);
    let geometry =
        |name: &str, coordinates: Value| json!({"geometry": {"type": name, "coordinates": coordinates}});
    let arc = |inner: i32, offset: i32, included: i32| {
        json!({"geometry": {"type": "EllipsoidArc", "coordinates": [0, 0], "inner_radius_m": inner,
            "offset_angle_deg": offset, "included_angle_deg": included}})
    };
    let cells = |cells: Value| json!({"type": "Cells", "cells": cells});
    for (changes, reason) in [
        (polygon(json!([[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]])), "the outer ring crosses itself near"),
        (polygon(json!([[[0, 0], [1, 1], [2, 2], [2, 0], [1, 1], [0, 2], [0, 0]]])), "ring crosses itself"),
        (polygon(json!([[[0, 0], [1, 0], [1, 1], [0, 1]]])), "last position must repeat its first"),
        (polygon(json!([[[0, 0], [1, 1], [0, 0]]])), "three different corners"),
        (polygon(json!([[]])), "three different corners"),
        (polygon(json!([])), "needs an outer ring"),
        (polygon(json!([[[0, 0], [1, 1], [2, 2], [0, 0]]])), "lie on one line"),
        (polygon(json!([[[0, 1], [120, 0], [-120, 0], [0, 1]]])), "8,000 km"),
        (polygon(json!([outer, hole(5.0, 1.0)])), "hole 1 is not inside the outer ring"),
        (polygon(json!([outer, hole(3.0, 2.1)])), "hole 1 is not inside the outer ring"),
        (polygon(json!([outer, [[1, 1], [5, 2], [1, 3], [1, 1]]])), "hole 1 crosses the outer ring"),
        (polygon(json!([outer, hole(1.0, 2.0), hole(1.5, 1.0)])), "hole 2 is not inside"),
        (polygon(json!([outer, outer])), "hole 1 runs along the outer ring"),
        (polygon(json!([[0, 0], [1, 0]])), "do not fit type Polygon"),
        (geometry("Polygon", json!([outer])), "takes no radius_m"),
        (geometry("Point", json!([48, 122])), "[48.0, 122.0] is not [longitude"),
        (geometry("Point", json!([181, 0])), "is not [longitude"),
        (geometry("Point", json!([1])), "do not fit type Point"),
        (geometry("Circle", json!([0, 0])), "unknown variant `Circle`"),
        (geometry("MultiPoint", json!([])), "it is empty"),
        (geometry("LineString", json!([[1, 1], [1, 1]])), "two different positions"),
        (geometry("MultiLineString", json!([[[0, 0], [1, 1]], [[0, 0], [180, 0]]])), "line 2: an edge joins"),
        (geometry("MultiPoint", json!(vec![[0, 0]; 100_001])), "more than 100000 positions"),
        (json!({"geometry": {"type": "Point", "coordinates": [0, 0], "cells": []}}), "takes no cells"),
        (arc(100, 0, 90), "inner_radius_m"),
        (arc(0, -1, 90), "offset_angle_deg"),
        (arc(0, 0, 0), "included_angle_deg"),
        (json!({"geometry": cells(json!(["12"])), "radius_m": null}), "\"12\" is not a cell"),
        (
            json!({"geometry": cells(json!(["1-1-1"])), "radius_m": null, "notify_crossing": true}),
            "with cells",
        ),
        (json!({"radius_m": null}), "type Point needs radius_m"),
        (json!({"radius_m": 0}), "radius_m must be above 0"),
        (json!({"kind": "group"}), "needs a group"),
        (json!({"exit_margin_m": -1}), "exit_margin_m"),
        (json!({"exit_radius_m": 99}), "exit_radius_m must be from radius_m"),
        (json!({"exit_geometry": point(0.0)}), "exit_geometry: type Point needs exit_radius_m"),
        (json!({"valid_from": time(1), "valid_until": time(1)}), "valid_until must be after"),
        (json!({"notify_crossing": true, "entry_dwell_s": 5}), "contradict"),
        (json!({"max_plausible_speed_kmh": 0}), "max_plausible_speed_kmh"),
        (json!({"criteria": {"speed_kmh": {"min": 9, "max": 8}}}), "criteria: speed_kmh: min is above max"),
        (json!({"criteria": {"heading_deg": {"from": -5, "to": 8}}}), "criteria: heading_deg"),
    ] {
        let refusal = match written(changes) {
            Ok(area) => area.compile().expect_err(reason).to_string(),
            Err(error) => error.to_string(),
        };
        assert!(refusal.contains(reason), "{refusal:?} lacks {reason:?}");
    }
    assert!(Shape::circle(Coordinate { lat: f64::NAN, lon: 0.0 }, 1.0).is_err());
    assert!(Shape::circle(ORIGIN, f64::NAN).is_err());
}

#[test]
fn a_comb_whose_edges_all_overlap_is_checked_and_answers() {
    let tooth = |n: u32| [(0.1, 0.0), (0.0, 0.5)].map(|(lon, up)| (lon, (f64::from(n) + up) * 1e-5));
    let spine = [(0.1, 0.2), (-0.1, 0.2), (-0.1, 0.0)];
    let corners: Vec<_> =
        (0..20_000).flat_map(tooth).chain(spine).map(|(lon, lat)| Coordinate { lat, lon }).collect();
    let comb = Shape::polygon(&corners).unwrap();
    assert!(comb.contains(Coordinate { lat: 0.1, lon: 0.05 }));
    assert!(!comb.contains(Coordinate { lat: 0.100_005, lon: 0.05 }));
    assert!(comb.within(Coordinate { lat: 0.100_005, lon: 0.05 }, 0.5));
}

#[test]
fn a_crossing_is_found_exactly_when_walking_the_way_finds_it() {
    let mut random = StdRng::seed_from_u64(3);
    let line = [(-90.0, -60.0), (0.0, 50.0), (80.0, -20.0)].map(|(east, north)| LonLat(local(east, north)));
    let sector = Geometry::EllipsoidArc {
        coordinates: ORIGIN.into(),
        inner_radius_m: 50.0,
        offset_angle_deg: 300.0,
        included_angle_deg: 200.0,
    };
    for shape in [
        Shape::circle(ORIGIN, 60.0),
        Shape::polygon(&line.map(|corner| corner.0)),
        Shape::new(&Geometry::LineString { coordinates: line.into() }, Some(8.0)),
        Shape::new(&sector, Some(90.0)),
    ] {
        let (shape, mut seen) = (shape.unwrap(), [0; 2]);
        for _ in 0..200 {
            let [from, to] = [(); 2]
                .map(|()| local(random.random_range(-200.0..200.0), random.random_range(-200.0..200.0)));
            let (bearing, length_m) = (bearing_deg(from, to), distance_m(from, to));
            let steps = (0..=length_m as u32).map(|metres| destination(from, bearing, metres.into()));
            let closest_m = steps.map(|step| shape.distance_m(step)).fold(f64::INFINITY, f64::min);
            // Steps of a metre can miss a graze.
            if !shape.contains(from) && !shape.contains(to) && (closest_m == 0.0 || closest_m > 1.0) {
                assert_eq!(shape.is_crossed(from.into(), to.into()), closest_m == 0.0, "{from:?} {to:?}");
                seen[usize::from(closest_m == 0.0)] += 1;
            }
        }
        assert!(seen.iter().all(|&count| count > 20), "{seen:?}");
    }
}
