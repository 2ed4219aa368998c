use std::fmt::Write;

use serde_json::json;

use super::{Options, directory, import, import_over, warnings};
use crate::{
    Directory,
    import::{merge, plan, read, wanted},
};

const FILES: [(&str, &str); 5] = [
    ("a.json", r#"{"users": [{"id": "sip:a@x", "max_devices": 2, "emergency_group": "sip:later@x"}]}"#),
    ("b.csv", "id,organization,groups\nsip:a@x,One,sip:g@x\nsip:b@x,One,sip:g@x"),
    ("c.csv", "id,organization\nsip:b@x,Two"),
    (
        "d.xml",
        "<group><list-service uri='sip:g@x'><list><entry uri='sip:c@x'/></list><ruleset/></list-service></group>",
    ),
    ("e.xml", "<mcdata-user-profile XUI-URI='sip:a@x'><Status>0</Status><ruleset/></mcdata-user-profile>"),
];

fn documents() -> Vec<crate::import::Document> {
    FILES.iter().map(|(name, text)| read(name, text.as_bytes(), &Options::default()).unwrap()).collect()
}

#[test]
fn the_order_of_files_does_not_matter_and_a_second_import_changes_nothing() {
    let first = plan(documents(), &Directory::default()).unwrap();
    let a = |services, disabled| {
        json!({"id": "sip:a@x", "services": services, "organization": "One", "max_devices": 2,
            "emergency_group": "sip:later@x", "disabled": disabled})
    };
    let expected = json!({
        "users": [a(json!(["mcptt", "mcvideo"]), false), a(json!(["mcdata"]), true), {"id": "sip:b@x", "organization": "Two"}],
        "groups": [{"id": "sip:g@x", "services": ["mcptt"], "members": ["sip:a@x", "sip:b@x", "sip:c@x"], "allow_alerts": false}],
    });
    assert_eq!(first.write, directory(expected));
    assert_eq!(
        warnings(&first),
        [
            "a.json, line 1: group sip:later@x is not defined yet",
            "d.xml, line 1: user sip:c@x is not defined yet",
            "c.csv, line 2: user sip:b@x is also in b.csv, line 3; this file wins",
        ]
    );
    for turn in 0..FILES.len() {
        let mut shuffled = documents();
        shuffled.reverse();
        shuffled.rotate_left(turn);
        assert_eq!(plan(shuffled, &Directory::default()).unwrap(), first);
    }
    let again = plan(documents(), &first.write).unwrap();
    assert_eq!((again.write, again.difference.changes), (Directory::default(), vec![]));
}

#[test]
fn wanted_names_what_is_touched_or_referred_to() {
    let wanted = wanted(&documents());
    assert_eq!(json!(wanted.users), json!(["sip:a@x", "sip:b@x", "sip:c@x"]));
    assert_eq!(json!(wanted.groups), json!(["sip:g@x", "sip:later@x"]));
}

#[test]
fn the_difference_names_fields_and_list_items() {
    let existing = json!({
        "users": [{"id": "sip:a@x", "organization": "Old", "rights": ["raise_alert"]}, {"id": "sip:same@x"}],
    });
    let file = "id,organization,rights,services\nsip:a@x,New,watch_others,mcptt\nsip:b@x\nsip:same@x,,,";
    let difference = import_over(existing, &[file]).difference;
    assert_eq!(
        difference.to_string(),
        "~ user sip:a@x (mcptt)\n    organization: \"Old\" -> \"New\"\n    rights: + watch_others\n    \
         rights: - raise_alert\n+ user sip:b@x\n1 created, 1 updated, 0 removed"
    );
    assert_eq!(
        json!(difference)["changes"][0]["fields"],
        json!([
            {"field": "organization", "before": "Old", "after": "New"},
            {"field": "rights", "added": ["watch_others"], "removed": ["raise_alert"]},
        ])
    );
}

#[test]
fn an_export_merges_equal_services_and_imports_without_a_change() {
    let group =
        |services: &[&str], members: &[&str]| json!({"id": "g", "services": services, "members": members});
    let circle = json!({"type": "Point", "coordinates": [0.1 + 0.2, 48.858_400_000_000_01]});
    let stored = json!({
        "groups": [group(&["mcdata"], &["b", "a"]), group(&["mcvideo"], &["a"]), group(&["mcptt"], &["a", "b"])],
        "areas": [{"id": "c", "kind": "emergency_alert", "geometry": circle, "radius_m": 100.1}],
        "presets": [{"id": "p", "criteria": "area(x)", "services": ["mcdata"]}, {"id": "p", "criteria": "area(x)", "services": ["mcptt"]}],
    });
    let export = merge(directory(stored.clone()));
    let groups = [group(&["mcptt", "mcdata"], &["a", "b"]), group(&["mcvideo"], &["a"])];
    assert_eq!((&export.groups, export.presets.len()), (&directory(json!({"groups": groups})).groups, 1));
    let file = serde_json::to_string_pretty(&export).unwrap();
    assert_eq!(import_over(stored, &[&file]).difference.changes, []);
    assert_eq!(import(&file).write, export);
}

#[test]
fn warnings_are_bounded() {
    let mut file = String::from("id,emergency_group\n");
    (0..1500).for_each(|n| writeln!(file, "sip:{n}@x,g{n}").unwrap());
    let warnings = warnings(&import(file));
    assert_eq!((warnings.len(), warnings[1000].as_str()), (1001, "0: 500 more warnings are not shown"));
}
