//! What is written passes our schemas and the outside ones, with each extension in its place.

use std::{fs, path::Path, process::Command};

use chrono::DateTime;
use mcalert_bodies::{xml::Element, *};
use mcalert_model::{Coordinate, Position, Reporting, Service, Velocity};

use crate::{
    arbitrary::{Body, Random},
    support::{ECGI, NCGI, id, repository, shared},
};

/// What xmllint objects to; empty if all bodies are valid.
fn objections(schema: &Path, bodies: &[String]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("xmllint");
    command.args(["--nonet", "--nowarning", "--noout", "--schema"]).arg(schema);
    for (index, body) in bodies.iter().enumerate() {
        let file = folder.path().join(format!("{index}.xml"));
        fs::write(&file, body).unwrap();
        command.arg(file);
    }
    let output = command.output().expect("xmllint is missing: install libxml2-utils");
    let log = String::from_utf8_lossy(&output.stderr);
    let (valid, faults): (Vec<_>, Vec<_>) = log.lines().partition(|line| line.ends_with(" validates"));
    if output.status.success() && valid.len() == bodies.len() {
        return String::new();
    }
    format!("{} of {} valid: {}", valid.len(), bodies.len(), faults.join("\n"))
}

#[track_caller]
fn assert_valid(bodies: &[String], outside_schema: Option<&str>) {
    let ours = repository().join("schemas/bodies.xsd");
    for schema in [ours].into_iter().chain(outside_schema.and_then(shared)) {
        assert_eq!(objections(&schema, bodies), "", "{}", schema.display());
    }
}

#[test]
fn generated_bodies_are_valid() {
    // The outside schemas have none for filters.
    let (filters, others): (Vec<_>, Vec<_>) =
        Random::new(3).bodies(40).into_iter().partition(|(_, body)| matches!(body, Body::Filter(_)));
    for (bodies, outside) in [(filters, None), (others, Some("xsd/all.xsd"))] {
        assert_valid(
            &bodies.iter().map(|(service, body)| body.to_xml(*service)).collect::<Vec<_>>(),
            outside,
        );
    }
}

#[test]
fn the_plain_associated_group_is_valid_in_release_17() {
    let plain = Random::new(4).bodies(20).into_iter().filter_map(|(service, body)| match body {
        Body::Info(info) => Some(Info { plain_associated_group: true, ..*info }.to_xml(service)),
        _ => None,
    });
    assert_valid(&plain.collect::<Vec<_>>(), Some("xsd/all-rel17.xsd"));
}

#[test]
fn values_that_have_no_valid_form_do_not_spoil_a_body() {
    let mut locations = vec![Location::from(Configuration::from(&Reporting::default()))];
    for number in [f64::NAN, f64::INFINITY, f64::MIN, -1.0, 1e9] {
        for lat in [number, 1.0] {
            let position = Position {
                coordinate: Some(Coordinate { lat, lon: 0.0 }),
                altitude_m: Some(number),
                accuracy_m: Some(number),
                vertical_accuracy_m: Some(number),
                velocity: Some(Velocity { speed_kmh: number, heading_deg: number }),
                serving_cell: Some("0".into()),
                neighbouring_cells: vec!["<é>".into()],
                time: Some(DateTime::<chrono::Utc>::MAX_UTC),
            };
            locations
                .push(Report { position, report_id: Some("\0\u{ffff}".into()), ..Report::default() }.into());
        }
    }
    let conditions = [
        Condition::Period { seconds: 0 },
        Condition::Distance { metres: 1 },
        Condition::Change(Zone::Cell),
        Condition::Change(Zone::NrCell),
        Condition::Enter(Zone::Plmn, "x".into()),
        Condition::Enter(Zone::MbsfnArea, "+1".into()),
        Condition::EnterArea(Area::default()),
    ];
    let twice = conditions.iter().chain(&conditions).cloned();
    let triggers = twice.map(|condition| Trigger { id: String::new(), condition }).collect();
    locations
        .push(Configuration { triggers, items: Some(Items::default()), ..Configuration::default() }.into());
    let bodies: Vec<_> = locations.iter().map(|location| location.to_xml(Service::Mcptt)).collect();
    assert_valid(&bodies, Some("xsd/all.xsd"));
}

#[test]
fn our_schemas_notice_a_misspelt_or_misplaced_extension() {
    let good = Info { alert_area: Some(true), ..Info::default() }.to_xml(Service::Mcptt);
    for bad in [good.replace("area-ind", "area"), good.replace("<anyExt>", "").replace("</anyExt>", "")] {
        assert!(objections(&repository().join("schemas/bodies.xsd"), &[bad]).contains("not expected"));
    }
}

/// The path of each element without children, from below the root.
fn leaves(element: &Element) -> Vec<String> {
    let paths = |child: &Element| match leaves(child) {
        below if below.is_empty() => vec![child.name().to_owned()],
        below => below.iter().map(|path| format!("{}/{path}", child.name())).collect(),
    };
    element.elements().flat_map(paths).collect()
}

#[test]
fn info_elements_are_where_each_service_has_them() {
    type Set = fn(&mut Info);
    let same = |path| [path; 3];
    let plain_in_data = |wrapped, plain| [wrapped, wrapped, plain];
    let rows: [(Set, [&str; 3]); 16] = [
        (|i| i.emergency = Some(true), plain_in_data("emergency-ind/*Boolean", "anyExt/emergency-ind")),
        (
            |i| i.alert_received = Some(true),
            plain_in_data("alert-ind-rcvd/*Boolean", "anyExt/alert-ind-rcvd"),
        ),
        (|i| i.organization = id("o"), plain_in_data("mc-org", "anyExt/mc-org")),
        (
            |i| i.emergency_received = Some(true),
            plain_in_data("anyExt/emergency-ind-rcvd/*Boolean", "anyExt/emergency-ind-rcvd"),
        ),
        (
            |i| i.associated_group = id("g"),
            ["associated-group-id/*URI", "associated-group-id", "anyExt/associated-group-id"],
        ),
        (
            |i| i.multiple_devices = Some(true),
            [
                "anyExt/multiple-devices-ind/*Boolean",
                "multiple-devices-ind/*Boolean",
                "anyExt/multiple-devices-ind/*Boolean",
            ],
        ),
        (
            |i| i.request_type = id("functional-alias-status-determination"),
            ["anyExt/request-type", "anyExt/req-type/*String", "request-type"],
        ),
        (
            |i| i.adhoc_criteria = id("c"),
            [
                "anyExt/call-participants-criterias",
                "anyExt/call-participants-criteria",
                "anyExt/comn-participants-criteria",
            ],
        ),
        (|i| i.client_id = id("c"), same("*-client-id/*String")),
        (|i| i.alert_area = Some(true), same("anyExt/emergency-alert-area-ind")),
        (|i| i.group_area = Some(true), same("anyExt/group-geo-area-ind")),
        (|i| i.functional_alias = id("a"), same("anyExt/functional-alias-URI/*URI")),
        (|i| i.location_of_alias = id("a"), same("anyExt/location-of-functional-alias-URI/*URI")),
        (|i| i.priority = Some(1), same("anyExt/user-requested-priority")),
        (|i| i.adhoc_alert = Some(true), same("anyExt/adhoc-alert-ind")),
        (|i| i.adhoc_alert_received = Some(true), same("anyExt/adhoc-alert-ind-rcvd")),
    ];
    for (set, paths) in rows {
        let mut info = Info::default();
        set(&mut info);
        for service in Service::ALL {
            let expected = format!("*-Params/{}", service.pick(paths)).replace('*', service.name());
            assert_eq!(leaves(&xml::parse(info.to_xml(service).as_bytes()).unwrap()), [expected]);
        }
    }
}

#[test]
fn report_elements_are_in_their_places() {
    let position = Position {
        coordinate: Some(Coordinate { lat: 1.0, lon: 2.0 }),
        altitude_m: Some(3.0),
        accuracy_m: Some(4.0),
        vertical_accuracy_m: Some(5.0),
        velocity: Some(Velocity { speed_kmh: 6.0, heading_deg: 7.0 }),
        serving_cell: Some(NCGI.into()),
        neighbouring_cells: vec![NCGI.into(), ECGI.into()],
        time: Some(DateTime::UNIX_EPOCH),
    };
    let xml =
        Location::from(Report { position, alias: id("a"), ..Report::default() }).to_xml(Service::Mcvideo);
    let expected = [
        "NeighbouringEcgi/Ecgi",
        "CurrentCoordinate/longitude/threebytes",
        "CurrentCoordinate/latitude/threebytes",
        "CurrentCoordinate/anyExt/altitude/twobytes",
        "CurrentCoordinate/anyExt/horizontalaccuracy/onebyteunsignedhalfrange",
        "CurrentCoordinate/anyExt/verticalaccuracy/onebyteunsignedhalfrange",
        "anyExt/CurrentServingNcgi/anyExt/Ncgi",
        "anyExt/CL_NeighbouringNcgi/anyExt/Ncgi",
        "anyExt/CL_BearingAndSpeed/BearingAndSpeed",
        "anyExt/locTimestamp",
        "anyExt/FunctionalAlias",
    ];
    let expected = expected.map(|path| format!("Report/CurrentLocation/{path}"));
    assert_eq!(leaves(&xml::parse(xml.as_bytes()).unwrap()), expected);
}

/// Lax validation skips an element that the schema does not declare, so a misspelt one would pass.
#[test]
fn every_location_element_is_one_that_the_official_schema_declares() {
    let Some(file) = shared("xsd/official/mcpttlocation.xsd") else { return };
    let schema = xml::parse(&fs::read(file).unwrap()).unwrap();
    let declared: Vec<_> =
        schema.descendants().filter(|e| e.is("element")).filter_map(|e| e.attribute("name")).collect();
    for (_, body) in Random::new(5).bodies(20).iter().filter(|(_, body)| matches!(body, Body::Location(_))) {
        let root = xml::parse(body.to_xml(Service::Mcptt).as_bytes()).unwrap();
        for element in root.descendants().filter(|element| element.namespace() == root.namespace()) {
            assert!(declared.contains(&element.name()), "{}", element.name());
        }
    }
}
