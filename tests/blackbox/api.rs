//! The operator's side: the HTTP API and the commands.

mod access;
mod alerts;
mod commands;
mod connections;
mod directory;
mod events;

use mcalert_tests::*;

/// One field of each item.
fn column(items: &[Value], field: &str) -> Value {
    items.iter().map(|item| item[field].clone()).collect()
}

/// Asserts that `actual` has these fields, whatever others it has.
#[track_caller]
fn assert_has(actual: &Value, fields: Value) {
    for (name, expected) in fields.as_object().expect("the fields are an object") {
        assert_eq!(&actual[name], expected, "{name} of {actual:#}");
    }
}

#[track_caller]
fn assert_problem(reply: Reply, status: u16, words: &str) {
    let problem = reply.problem(status);
    assert!(problem["detail"].as_str().is_some_and(|detail| detail.contains(words)), "{words:?}: {problem}");
    assert_eq!(problem["status"], status);
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// A new named token's secret.
async fn token(api: &Api, name: &str, role: &str) -> String {
    text(&api.post("/v1/tokens", json!({"name": name, "role": role})).await.ok().json()["token"]).to_owned()
}

fn new_alert(name: &str) -> Value {
    json!({"service": "mcptt", "group": fire(), "user": user(name)})
}

/// Raises an alert through the API, and returns its path.
async fn raise(api: &Api, name: &str) -> String {
    format!("/v1/alerts/{}", text(&api.post("/v1/alerts", new_alert(name)).await.ok().json()["id"]))
}

fn circle(lon: f64, lat: f64) -> Value {
    json!({"kind": "emergency_alert", "geometry": {"type": "Point", "coordinates": [lon, lat]}, "radius_m": 500.0})
}
