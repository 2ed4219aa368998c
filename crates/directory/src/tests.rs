//! The JSON document and its schema.

use std::{env, fs};

use mcalert_model::Service;
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::{Value, json};

use crate::{Alias, Announce, Directory, Group, Right, User};

const SCHEMA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../schemas/directory.schema.json");

/// Every list, and every field that the interface promises.
const EXAMPLE: &str = r#"{
  "users": [{
    "id": "sip:alice@mc.example.org", "organization": "Fire & Rescue <Süd>", "services": ["mcptt", "mcvideo", "mcdata"],
    "rights": ["raise_alert", "cancel_own_alert"], "emergency_group": null,
    "implicit_affiliations": ["sip:fire@mc.example.org"], "max_affiliations": 32
  }],
  "groups": [{
    "id": "sip:fire@mc.example.org", "members": ["sip:alice@mc.example.org"],
    "allow_alerts": true, "preconfigured_use_only": false
  }],
  "aliases": [{"id": "sip:driver-4711@mc.example.org", "users": ["sip:alice@mc.example.org"], "max_holders": 1}],
  "areas": [{
    "id": "tunnel-north", "kind": "emergency_alert", "group": "sip:fire@mc.example.org",
    "geometry": {"type": "Point", "coordinates": [2.2945, 48.8584]}, "radius_m": 500, "exit_margin_m": 30,
    "notify_crossing": false,
    "criteria": {"aliases": ["sip:driver-4711@mc.example.org"], "speed_kmh": {"min": 20}, "heading_deg": {"from": 350, "to": 10}}
  }],
  "presets": [{"id": "nearby", "criteria": "radius(500)", "max_participants": 100}]
}"#;

fn load(document: &Value) -> Result<Directory, String> {
    Directory::from_json(document.to_string().as_bytes()).map_err(|error| error.to_string())
}

fn fits_schema(document: &Value) -> bool {
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("urn:directory", schemars::schema_for!(Directory).to_value()).unwrap();
    let schema = compiler.compile("urn:directory", &mut schemas).unwrap();
    schemas.validate(document, schema).is_ok()
}

#[test]
fn the_published_schema_is_that_of_the_types() {
    let generated = schemars::schema_for!(Directory);
    if env::var_os("UPDATE_SCHEMAS").is_some() {
        fs::write(SCHEMA, serde_json::to_string_pretty(&generated).unwrap() + "\n").unwrap();
    }
    let published: Value = serde_json::from_slice(&fs::read(SCHEMA).unwrap()).unwrap();
    assert!(published == generated.to_value(), "run this test with UPDATE_SCHEMAS=1");
}

#[test]
fn examples_load_fit_the_schema_and_survive_storage() {
    let manuals = [include_str!("../../../docs/directory.md"), include_str!("../../../docs/areas.md")];
    let blocks = manuals
        .iter()
        .flat_map(|text| text.split("```json").skip(1))
        .filter_map(|rest| rest.split("```").next());
    let examples: Vec<_> = blocks.chain([EXAMPLE]).collect();
    assert!(examples.len() >= 3);
    for example in examples {
        let directory = Directory::from_json(example.as_bytes()).unwrap();
        let stored = serde_json::to_value(&directory).unwrap();
        assert!(fits_schema(&serde_json::from_str(example).unwrap()) && fits_schema(&stored));
        assert_eq!(load(&stored), Ok(directory));
    }
}

#[test]
fn the_schema_and_the_reader_agree_on_structure() {
    let area = |geometry: Value| json!({"areas": [{"id": "a", "kind": "emergency_alert", "geometry": geometry, "radius_m": 5}]});
    for (document, accepted) in [
        (json!({}), true),
        (area(json!({"type": "Point", "coordinates": [1, 2, 3], "bbox": [1, 2, 1, 2]})), true),
        (area(json!({"type": "Point", "coordinates": [1, 2, 3, 4, 5, 6]})), false),
        (area(json!({"type": "Point", "coordinates": [1, 2], "radius": 5})), false),
        (area(json!({"type": "LineString", "coordinates": [1, 2]})), false),
        (json!({"users": [{"id": "a", "max_devices": 2.0}]}), true),
        (json!({"users": [{"id": "a", "max_devices": 2.5}]}), false),
        (json!({"user": []}), false),
        (json!({"users": [{}]}), false),
        (json!({"users": [{"id": "a", "rights": ["fly"]}]}), false),
    ] {
        assert_eq!((load(&document).is_ok(), fits_schema(&document)), (accepted, accepted), "{document}");
    }
}

#[test]
fn an_id_alone_gives_the_defaults() {
    let directory =
        load(&json!({"users": [{"id": "u"}], "groups": [{"id": "g"}], "aliases": [{"id": "a"}]})).unwrap();
    assert_eq!(directory.users, [User::new("u".parse().unwrap())]);
    assert_eq!(directory.groups, [Group::new("g".parse().unwrap())]);
    assert_eq!(directory.aliases, [Alias::new("a".parse().unwrap())]);
    let user = &directory.users[0];
    assert!(user.services == Service::ALL && user.share_location && user.announce == Announce::Audible);
    assert!(!Right::ALL.into_iter().any(|right| user.may(right)));
}

#[test]
fn a_null_list_is_an_empty_one() {
    let nulls = json!({"areas": null, "users": [{"id": "u", "rights": null}], "groups": [{"id": "g", "members": null}]});
    assert_eq!(
        load(&nulls).unwrap(),
        load(&json!({"users": [{"id": "u"}], "groups": [{"id": "g"}]})).unwrap()
    );
}

#[test]
fn rights_are_read_in_any_case_and_lapse_with_a_disabled_user() {
    let user = json!({"id": "u", "rights": ["RAISE_ALERT", " Take-Over-Alias"], "announce": "Silent"});
    let user = load(&json!({"users": [user]})).unwrap().users.remove(0);
    assert!(user.may(Right::RaiseAlert) && user.may(Right::TakeOverAlias) && !user.may(Right::WatchOthers));
    assert!(!User { disabled: true, ..user }.may(Right::RaiseAlert));
}

#[test]
fn every_unicode_encoding_gives_the_same_directory() {
    let expected = Directory::from_json(EXAMPLE.as_bytes()).unwrap();
    for text in [EXAMPLE.replace('\n', "\r\n"), format!("\u{feff}{EXAMPLE}")] {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for bytes in [text.as_bytes(), &utf16(u16::to_le_bytes), &utf16(u16::to_be_bytes)] {
            assert_eq!(Directory::from_json(bytes).unwrap(), expected);
        }
    }
}

#[test]
fn an_unreadable_document_is_refused_with_the_cause() {
    let nested = format!(r#"{{"areas": [{{"geometry": {{"coordinates": {}"#, "[".repeat(100_000));
    for (bytes, cause) in [
        (&b""[..], "expected a JSON object"),
        (b"[]", "expected a JSON object"),
        (b"{\n\"users\": [{\"id\": \"S\xfcd\"}]}", "line 2 is not valid UTF-8"),
        (b"{\0\0\0}\0\0\0", "UTF-32"),
        (b"{\"users\": [", "not valid JSON"),
        (b"{} {}", "trailing characters"),
        (b"{\"users\": [], \"users\": []}", "duplicate field `users`"),
        (nested.as_bytes(), "recursion limit"),
    ] {
        let refusal = Directory::from_json(bytes).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal:?} lacks {cause:?}");
    }
}

#[test]
fn a_faulty_entry_is_named_with_the_cause() {
    let bow_tie = json!({"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]]});
    for (list, mut entry, cause) in [
        ("users", json!({"announce": "loud"}), "announce: unknown announcement \"loud\""),
        ("users", json!({"rights": ["raise_alert", "fly"]}), "rights[1]: unknown right \"fly\""),
        ("users", json!({"colour": "red"}), "unknown field `colour`"),
        (
            "users",
            json!({"organization": "a\0b"}),
            "organization cannot contain the control character U+0000",
        ),
        ("users", json!({"organization": "a".repeat(1025)}), "longer than 1024 bytes"),
        ("users", json!({"services": []}), "services is empty"),
        ("users", json!({"services": ["mcptt", "MCPTT"]}), "services has mcptt twice"),
        ("users", json!({"max_devices": 0}), "max_devices must be from 1"),
        ("groups", json!({"members": ["a", "b\nc"]}), "members[1]: an ID cannot contain"),
        ("groups", json!({"controlling_psi": "https://example.org"}), "is not a SIP URI"),
        ("groups", json!({"controlling_psi": "sip:cf@example.org>;x"}), "is not a SIP URI"),
        ("aliases", json!({"max_holders": -1}), "max_holders: invalid value"),
        ("presets", json!({"criteria": " "}), "criteria is empty"),
        ("presets", json!({"criteria": "radius(far)"}), "criteria: radius: expected a distance"),
        (
            "areas",
            json!({"kind": "emergency_alert", "geometry": bow_tie}),
            "geometry: the outer ring crosses itself",
        ),
    ] {
        entry["id"] = "x".into();
        let mut document: Value = serde_json::from_str(EXAMPLE).unwrap();
        document[list].as_array_mut().unwrap().push(entry);
        let refusal = load(&document).unwrap_err();
        assert!(refusal.starts_with(&format!("{list}[1] \"x\": ")) && refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn an_id_may_repeat_only_for_other_services() {
    let twice = |service| json!({"users": [{"id": "sip:a@h", "services": ["mcptt"]}, {"id": "SIP:a@H", "services": [service]}]});
    assert!(load(&twice("mcdata")).is_ok());
    assert_eq!(
        load(&twice("mcptt")).unwrap_err(),
        "users[1] \"sip:a@h\": the ID is given twice for mcptt, first at users[0]"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_document_loads_or_gets_one_short_line(at in 0..EXAMPLE.len(), junk in any::<Vec<u8>>(), cut in 0..9_usize) {
        let mut bytes = EXAMPLE.as_bytes().to_vec();
        bytes.splice(at..bytes.len().min(at + cut), junk.iter().take(3).map(|byte| byte % 128));
        if let Err(error) = Directory::from_json(&bytes) {
            let message = error.to_string();
            prop_assert!(message.len() < 1000 && !message.contains(char::is_control), "{}", message);
        }
    }
}
