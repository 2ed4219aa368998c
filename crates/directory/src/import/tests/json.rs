use mcalert_areas::AreaKind;
use serde_json::{Value, json};

use super::{Options, assert_fault, directory, import, import_over, import_with, warnings};

fn triangle() -> Value {
    json!({"type": "Polygon", "coordinates": [[[2.0, 48.0], [2.1, 48.0], [2.1, 48.1], [2.0, 48.0]]]})
}

#[test]
fn a_directory_entry_replaces_the_existing_one_in_its_services() {
    let existing = json!({"users": [{"id": "a", "organization": "Old"}]});
    let file = json!({"users": [{"id": "a", "services": ["mcdata"]}]});
    assert_eq!(import_over(existing, &[&file.to_string()]).write, directory(file));
}

#[test]
fn a_fault_in_json_names_its_line() {
    assert_fault("{\"users\": [\n{\"id\": \"a\"},\n]}", 3, "not valid JSON");
    assert_fault("{\"users\": [\n{\"id\": \"a\",\n\"rights\": [\"fly\"]}]}", 3, "unknown right");
    assert_fault("{\"users\": [\n{\"id\": \"a\"},\n\n{\"id\": \"a\"}]}", 4, "twice");
    assert_fault("[{\"id\": \"a\"}]", None, "not a list");
}

#[test]
fn features_become_areas_whatever_tool_saved_them() {
    let point = json!({"type": "Point", "coordinates": [2.5, 48.5]});
    let file = json!({"type": "FeatureCollection", "crs": {"properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}, "features": [
        {"type": "Feature", "id": 0, "geometry": {"type": "Point", "coordinates": [2.5, 48.5, 30], "bbox": []}, "properties": {
            "Name": " depot ", "KIND": "Group", "group": "g", "Radius": "250", "notify crossing": "TRUE",
            "services": "MCPTT, mcdata", "exit_margin_m": null, "valid_until": "", "fill": "#f00",
        }},
        {"type": "Feature", "id": "tunnel", "geometry": triangle(), "properties": {"name": "x", "fill": "#0f0"}},
        {"type": "Feature", "geometry": triangle(), "properties": null},
    ]});
    let plan = import(file.to_string());
    let expected = json!({"areas": [
        {"id": "0-3", "kind": "emergency_alert", "geometry": triangle()},
        {"id": "depot", "kind": "group", "group": "g", "geometry": point, "radius_m": 250,
         "notify_crossing": true, "services": ["mcptt", "mcdata"]},
        {"id": "tunnel", "kind": "emergency_alert", "geometry": triangle()},
    ]});
    assert_eq!(plan.write, directory(expected));
    assert_eq!(warnings(&plan).iter().filter(|warning| warning.contains("\"fill\" is ignored")).count(), 1);
}

#[test]
fn a_redrawn_area_keeps_its_other_fields() {
    let area = |geometry, radius_m: Option<f64>| {
        json!({"areas": [{"id": "0", "kind": "group", "group": "g", "services": ["mcptt"], "exit_margin_m": 5,
            "geometry": geometry, "radius_m": radius_m}]})
    };
    let circle = area(json!({"type": "Point", "coordinates": [2, 48]}), Some(100.0));
    assert_eq!(import_over(circle, &[&triangle().to_string()]).write, directory(area(triangle(), None)));

    let options =
        Options { area_kind: Some(AreaKind::Group), area_group: "h".parse().ok(), ..Options::default() };
    let plan = import_with(json!({}), &[triangle().to_string()], &options).unwrap();
    assert_eq!(
        (plan.write.areas[0].kind, &plan.write.areas[0].group),
        (AreaKind::Group, &options.area_group)
    );
}

#[test]
fn a_fault_in_geojson_names_the_features_line() {
    let collection = |second: Value| {
        format!("{{\"features\": [\n{},\n{second}]}}", json!({"id": "a", "geometry": triangle()}))
    };
    assert_fault(collection(json!({"id": "a", "geometry": triangle()})), 3, "line 2 is also called \"a\"");
    assert_fault(collection(json!({"id": "b", "geometry": null})), 3, "no geometry");
    assert_fault(
        collection(json!({"geometry": triangle(), "properties": {"radius_m": "1,5"}})),
        3,
        "radius_m",
    );
    assert_fault("{\"features\": [],\n\"crs\": {\"properties\": {\"name\": \"EPSG:3857\"}}}", 2, "WGS 84");
}
