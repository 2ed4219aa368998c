//! The users and groups that most tests share.

use chrono::Utc;
use mcalert_model::{Coordinate, GroupId, Position, UserId};
use serde_json::{Value, json};

pub const DOMAIN: &str = "mc.example.org";
pub const ISSUER: &str = "https://idms.example.org";
/// Needs escaping in XML, and is not ASCII.
pub const ORGANIZATION: &str = "Fire & Rescue <Süd>";

/// `sip:NAME@mc.example.org`, or the name itself if it has a scheme.
pub fn user(name: &str) -> UserId {
    let id = if name.contains(':') { name.to_owned() } else { format!("sip:{name}@{DOMAIN}") };
    id.parse().expect("a test names a valid ID")
}

/// Named like a [`user`].
pub fn group(name: &str) -> GroupId {
    user(name).as_str().parse().expect("users and groups have IDs of one form")
}

pub fn fire() -> GroupId {
    group("fire")
}

pub fn police() -> GroupId {
    group("police")
}

/// A position measured now.
pub fn at(lat: f64, lon: f64) -> Position {
    Position { coordinate: Some(Coordinate { lat, lon }), time: Some(Utc::now()), ..Position::default() }
}

fn with(mut entry: Value, fields: Value) -> Value {
    for (key, value) in fields.as_object().expect("the fields are an object") {
        entry[key] = value.clone();
    }
    entry
}

/// The directory entry of a user who may raise and cancel their own alert, with `fields` laid over it.
pub fn user_entry(name: &str, fields: Value) -> Value {
    with(
        json!({"id": user(name), "organization": ORGANIZATION, "rights": ["raise_alert", "cancel_own_alert"]}),
        fields,
    )
}

pub fn group_entry(name: &str, members: &[&str], fields: Value) -> Value {
    with(json!({"id": group(name), "members": Vec::from_iter(members.iter().map(|name| user(name)))}), fields)
}

/// What a world starts with. All are members of `fire` and `police` except `oscar`, the outsider. `dispatcher`
/// has every right and `trainee` none; the others may raise and cancel their own alerts.
pub fn directory() -> Value {
    let members = ["alice", "bob", "carol", "dave", "dispatcher", "trainee"];
    let mut users =
        Vec::from(["alice", "bob", "carol", "dave", "oscar"].map(|name| user_entry(name, json!({}))));
    users.push(user_entry("dispatcher", json!({"rights": mcalert_directory::Right::ALL})));
    users.push(user_entry("trainee", json!({"rights": []})));
    let groups = ["fire", "police"].map(|name| group_entry(name, &members, json!({})));
    json!({"users": users, "groups": groups})
}
