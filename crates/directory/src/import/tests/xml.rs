use mcalert_areas::Geometry;
use mcalert_model::Service;
use serde_json::json;

use super::{Options, assert_fault, directory, import, import_over, import_with, warnings};
use crate::import::{AreaRemoval, read, wanted};

fn sample(path: &str) -> Option<Vec<u8>> {
    let path = format!("{}/../../../shared/{path}", env!("CARGO_MANIFEST_DIR"));
    let bytes = std::fs::read(&path).ok();
    if bytes.is_none() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{path} is missing");
        println!("skipped: {path} is missing");
    }
    bytes
}

fn group(content: &str) -> String {
    format!(
        "<group xmlns='urn:oma:xml:poc:list-service'><list-service uri='sip:g@x'>\n{content}</list-service></group>"
    )
}

fn rule(conditions: &str, action: &str) -> String {
    format!(
        "<cp:rule><cp:conditions>{conditions}</cp:conditions><cp:actions><{action}>true</{action}></cp:actions></cp:rule>"
    )
}

fn point(name: &str, lon: u32, lat: u32) -> String {
    format!("<{name}><Longitude>{lon}</Longitude><Latitude>{lat}</Latitude></{name}>")
}

fn arc(included: u32) -> String {
    let center = point("Center", 12_582_912, 12_582_912);
    format!(
        "<EllipsoidArcArea>{center}<Radius>100</Radius><OffsetAngle>45</OffsetAngle><IncludedAngle>{included}</IncludedAngle></EllipsoidArcArea>"
    )
}

fn profile(service: Service, head: &str, content: &str) -> String {
    let title = service.title();
    format!(
        "<{service}-user-profile {head}><Common><{title}UserID><uri-entry>sip:a@x</uri-entry></{title}UserID></Common>\n\
         {content}</{service}-user-profile>"
    )
}

#[test]
fn the_group_sample_yields_its_values() {
    let Some(file) = sample("samples/cims-group.xml") else { return };
    let members = ["tel:+15555550101", "tel:+15555550102", "tel:+15555550103"];
    let expected = json!({"groups": [
        {"id": "tel:g101", "services": ["mcptt"], "members": members},
        {"id": "tel:g101", "services": ["mcvideo", "mcdata"], "members": members, "allow_alerts": false},
    ]});
    let plan = import(file);
    assert_eq!((plan.write, plan.warnings.len()), (directory(expected), 3));
}

#[test]
fn the_profile_samples_yield_their_values() {
    let Some(file) = sample("samples/mcop-mcptt-user-profile.xml") else { return };
    let expected = json!({"users": [{
        "id": "sip:police_chief@organization.org", "services": ["mcptt"], "organization": "organization.org",
        "max_affiliations": 200, "implicit_affiliations": ["police_heads@organization.org"],
    }]});
    let plan = import(file);
    assert_eq!(plan.write, directory(expected));
    assert!(
        warnings(&plan)
            .iter()
            .any(|w| w.ends_with("group sip:police_heads@organization.org is not defined yet"))
    );

    let files =
        Service::ALL.map(|service| sample(&format!("xsd/examples/{service}-user-profile.xml")).unwrap());
    let expected = json!({"users": [{
        "id": "sip:alice@example.org", "rights": ["raise_alert"], "emergency_group": "sip:fire@example.org",
        "max_affiliations": 8,
    }]});
    assert_eq!(import_with(json!({}), &files, &Options::default()).unwrap().write, directory(expected));
}

#[test]
fn rules_and_member_ids_are_per_service() {
    let list = "<list><rl:entry uri='sip:a@x'><g:mcvideo-mcvideo-id uri='sip:a-video@x'/></rl:entry>\
        <entry uri='sip:b@x'/><entry uri='sip:c@y'/></list>";
    let rules = [
        rule("<is-list-member/>", "g:allow-MCPTT-emergency-alert"),
        rule("<is-list-member/><identity><one id='sip:a@x'/></identity>", "mcvideo-allow-emergency-alert"),
        rule(
            "<identity><many domain='X'><except id='sip:a@x'/></many></identity>",
            "mcdata-allow-emergency-alert",
        ),
        rule("<other-identity/>", "mcdata-allow-emergency-alert"),
        rule("<sphere value='work'/>", "mcvideo-allow-emergency-alert"),
    ];
    let plan = import(group(&format!("{list}<cp:ruleset>{}</cp:ruleset>", rules.concat())));
    let members = ["sip:a@x", "sip:b@x", "sip:c@y"];
    let expected = json!({"groups": [
        {"id": "sip:g@x", "services": ["mcptt"], "members": members},
        {"id": "sip:g@x", "services": ["mcvideo"], "members": ["sip:a-video@x", "sip:b@x", "sip:c@y"],
         "alerts_allowed_for": ["sip:a-video@x"]},
        {"id": "sip:g@x", "services": ["mcdata"], "members": members, "alerts_allowed_for": ["sip:b@x", "sip:c@y"]},
    ]});
    assert_eq!(plan.write, directory(expected));
    assert!(warnings(&plan)[0].contains("<sphere> is no known condition"));
}

#[test]
fn a_group_document_keeps_what_it_does_not_speak_of() {
    let existing = json!({"groups": [{"id": "sip:g@x", "members": ["a"], "controlling_psi": "sip:cf@y"}]});
    let file = group(
        "<on-network-disabled/><anyExt><preconfigured-group-use-only>1</preconfigured-group-use-only></anyExt>\
         <forbidden-deaffiliation-FAs><entry><uri-entry>chief</uri-entry></entry></forbidden-deaffiliation-FAs>",
    );
    let expected = json!({"groups": [{
        "id": "sip:g@x", "services": ["mcptt"], "members": ["a"], "controlling_psi": "sip:cf@y",
        "disabled": true, "preconfigured_use_only": true, "aliases_must_stay": ["chief"],
    }]});
    assert_eq!(import_over(existing, &[&file]).write, directory(expected));
    assert!(!import(&file).write.groups[0].allow_alerts);
}

#[test]
fn geographic_areas_are_decoded_and_replace_the_documents_former_ones() {
    let corners = [(0, 0), (65_536, 0), (0, 65_536)].map(|(lon, lat)| point("Corner", lon, lat)).concat();
    let shapes = format!("<PolygonArea>{corners}</PolygonArea>{}", arc(44));
    let mandatory = format!("<mandatory-geographic-area>{}</mandatory-geographic-area>", arc(179));
    let first =
        import(group(&format!("<permitted-geographic-area>{shapes}</permitted-geographic-area>{mandatory}")));
    let area = |n: u8, geometry, radius_m: Option<f64>| {
        json!({"id": format!("sip:g@x:area:{n}"), "services": ["mcptt"], "kind": "group", "group": "sip:g@x",
            "geometry": geometry, "radius_m": radius_m,
            "exit_geometry": {"type": "Point", "coordinates": [-90, -45]}, "exit_radius_m": 500})
    };
    let ring = json!([[0, 0], [1.40625, 0], [0, 0.703125], [0, 0]]);
    let sector = json!({"type": "EllipsoidArc", "coordinates": [-90, -45], "offset_angle_deg": 90, "included_angle_deg": 90});
    let areas =
        [area(1, json!({"type": "Polygon", "coordinates": [ring]}), None), area(2, sector, Some(500.0))];
    assert_eq!(first.write.areas, directory(json!({"areas": areas})).areas);

    let mut existing = first.write;
    existing.areas.push(mcalert_areas::Area { id: "drawn".into(), ..existing.areas[0].clone() });
    let options = Options { arc_radius_unit_m: Some(1.0), ..Options::default() };
    let second = import_with(json!(existing), &[group(&mandatory)], &options).unwrap();
    let [circle] = &second.write.areas[..] else { panic!("{:?}", second.write.areas) };
    assert!(matches!(circle.geometry, Geometry::Point { .. }));
    assert_eq!((circle.radius_m, &circle.exit_geometry), (Some(100.0), &None));
    assert_eq!(
        second.remove_areas,
        [AreaRemoval { id: "sip:g@x:area:2".into(), services: vec![Service::Mcptt] }]
    );
    assert_eq!(wanted(&[read("g", group("").as_bytes(), &options).unwrap()]).areas_of_groups.len(), 1);
}

#[test]
fn a_profile_replaces_only_the_rights_that_it_can_express() {
    let existing = json!({"users": [{
        "id": "sip:a@x", "organization": "Kept", "emergency_group": "g",
        "rights": ["raise_alert", "cancel_group_emergency", "request_location"],
    }]});
    let content = "<Common><MCPTT-group-call><EmergencyAlert><entry entry-info='UseCurrentlySelectedGroup'>\
        <uri-entry>h</uri-entry></entry></EmergencyAlert></MCPTT-group-call></Common>\
        <OnNetwork><anyExt><user-max-simultaneous-authorizations>2</user-max-simultaneous-authorizations>\
        <FunctionalAliasList><entry><uri-entry>driver</uri-entry></entry></FunctionalAliasList></anyExt></OnNetwork>\
        <ruleset><rule><actions><allow-cancel-emergency-alert>true</allow-cancel-emergency-alert><anyExt>\
        <allow-activate-adhoc-group-emergency-alert>true</allow-activate-adhoc-group-emergency-alert>\
        </anyExt></actions></rule></ruleset>";
    let [mcptt, mcdata] = [Service::Mcptt, Service::Mcdata].map(|service| profile(service, "", content));
    let expected = json!({
        "users": [
            {"id": "sip:a@x", "services": ["mcptt"], "organization": "Kept", "max_devices": 2,
             "rights": ["cancel_own_alert", "cancel_any_alert", "request_location", "raise_adhoc_alert"]},
            {"id": "sip:a@x", "services": ["mcdata"], "organization": "Kept", "max_devices": 2, "emergency_group": "g",
             "rights": ["cancel_own_alert", "cancel_group_emergency", "request_location", "raise_adhoc_alert"]},
        ],
        "aliases": [
            {"id": "driver", "services": ["mcptt", "mcdata"], "users": ["sip:a@x"]},
            {"id": "driver", "services": ["mcvideo"]},
        ],
    });
    assert_eq!(import_over(existing, &[&mcptt, &mcdata]).write, directory(expected));
}

#[test]
fn of_several_profiles_the_enabled_and_preselected_one_is_used() {
    let numbered = |index: u8, more: &str| {
        let content = format!("{more}<OnNetwork><MaxAffiliationsN2>{index}</MaxAffiliationsN2></OnNetwork>");
        profile(Service::Mcvideo, &format!("user-profile-index='{index}'"), &content)
    };
    let files = [
        numbered(4, "<Pre-selected-indication/>"),
        numbered(3, ""),
        numbered(2, ""),
        numbered(1, "<Status>false</Status>"),
    ];
    for (from, used) in [(0, 4), (1, 2), (3, 1)] {
        let user = import_with(json!({}), &files[from..], &Options::default()).unwrap().write.users.remove(0);
        assert_eq!((user.max_affiliations, user.disabled), (Some(used), used == 1));
    }
}

#[test]
fn a_declared_or_named_code_page_is_decoded() {
    let file = profile(
        Service::Mcptt,
        "",
        "<Common><MissionCriticalOrganization>Łódź</MissionCriticalOrganization></Common>",
    );
    for (declared, encoding) in [("windows-1250", None), ("UTF-8", Some("windows-1250".into()))] {
        let text = format!("<?xml version='1.0' encoding='{declared}'?>{file}");
        let files = [encoding_rs::WINDOWS_1250.encode(&text).0];
        let plan = import_with(json!({}), &files, &Options { encoding, ..Options::default() }).unwrap();
        assert_eq!(plan.write.users[0].organization.as_deref(), Some("Łódź"));
    }
}

#[test]
fn a_fault_in_xml_names_its_line_and_element() {
    assert_fault(group("<list>\n<entry/></list>"), 3, "<entry>: an ID cannot be empty");
    assert_fault(group("<list>"), 2, "not well-formed");
    let degrees = format!(
        "<permitted-geographic-area>{}</permitted-geographic-area>",
        arc(1).replace("12582912", "2.5")
    );
    assert_fault(group(&degrees), 2, "<Latitude>: expected a TS 23.032 code");
    assert_fault(group("<supported-services><service enabler='poc'/></supported-services>"), 2, "no enabler");
    assert_fault(profile(Service::Mcdata, "", "<Status>on</Status>"), 2, "<Status>: expected true or false");
    assert_fault("<mcptt-user-profile XUI-URI='urn:x'/>", 1, "ID is missing");
    assert_fault("\n<kml/>", 2, "neither a group document nor a user profile");
}
