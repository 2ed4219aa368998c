//! Messages made by other implementations yield the values that their index lists.

use std::fs;

use mcalert_bodies::*;
use mcalert_model::Service;
use mcalert_sip::Message;

use crate::support::{assert_near, id, shared};

const CIMS_CLIENT: &str = "urn:uuid:2f6b8c4e-1a2b-4c3d-9e8f-0a1b2c3d4e5f";

fn sample(name: &str) -> Option<Vec<u8>> {
    Some(fs::read(shared("samples")?.join(name)).unwrap())
}

/// The body of this kind in a SIP message.
fn part(message: &[u8], kind: Kind) -> Option<Vec<u8>> {
    let Ok(Message::Request(message)) = Message::parse(message) else { panic!("not a SIP request") };
    let parts = message.parts().unwrap();
    parts.iter().find(|part| Kind::of(&part.content_type) == Some(kind)).map(|part| part.body.to_vec())
}

fn info(message: &[u8], service: Service) -> Info {
    Info::parse(&part(message, Kind::Info(service)).unwrap()).unwrap()
}

fn presence(message: &[u8]) -> Presence {
    Presence::parse(&part(message, Kind::Presence).unwrap()).unwrap()
}

#[test]
fn cims_cancel() {
    let Some(body) = sample("cims-mcptt-alert-cancel-prefixed.xml") else { return };
    let read = Info::parse(&body).unwrap();
    assert_eq!(
        (read.request_uri, read.emergency, read.alert),
        (id("sip:g005@ptt.d"), Some(false), Some(false))
    );
    assert_eq!(read.originated_by.unwrap().as_str(), "tel:+8250&1");
}

#[test]
fn cims_affiliation() {
    let Some(message) = sample("cims-mcvideo-affiliation-publish.sip") else { return };
    assert_eq!(info(&message, Service::Mcvideo).request_uri, id("tel:+15555550101"));
    let affiliations =
        ["tel:g101", "tel:g103"].map(|group| Affiliation { group: id(group), ..Default::default() });
    let expected = Presence {
        entity: "tel:+15555550101".into(),
        tuples: vec![Tuple { id: CIMS_CLIENT.into(), affiliations: affiliations.into(), aliases: vec![] }],
        p_id: id("a1-mcv-aff-0001"),
        ..Presence::default()
    };
    assert_eq!(presence(&message), expected);
}

#[test]
fn cims_settings() {
    let Some(message) = sample("cims-poc-settings-publish.sip") else { return };
    let read = info(&message, Service::Mcptt);
    assert!(read.access_token.unwrap().as_str().starts_with("PLACEHOLDER-TOKEN"));
    assert_eq!(read.client_id, id(CIMS_CLIENT));
    let expected = PocSettings {
        client_id: id(CIMS_CLIENT),
        answer_mode: Some(AnswerMode::Manual),
        profile_index: Some(1),
        multiplex: Some(false),
    };
    assert_eq!(PocSettings::parse(&part(&message, Kind::Settings).unwrap()).unwrap(), expected);
}

#[test]
fn openmcx_report() {
    let Some(body) = sample("openmcx-mcvideo-location-southwest.xml") else { return };
    let report = Location::parse(&body).unwrap().report.unwrap();
    assert_eq!((report.emergency, service_of(&body)), (true, Some(Service::Mcvideo)));
    assert_near(report.position.coordinate, -45.0, -90.0);
}

#[test]
fn uims_configuration() {
    let Some(body) = sample("uims-location-configuration.xml") else { return };
    let read = Location::parse(&body).unwrap().configuration.unwrap();
    assert_eq!((read.scope, read.items.unwrap().min_interval_s), (Scope::Full, 10));
    let expected = [
        ("cell-any", Condition::Change(Zone::Cell)),
        ("cell-west-1", Condition::Enter(Zone::Cell, format!("260001{:028b}", 0x0A1B2C3))),
        ("periodic-60s", Condition::Period { seconds: 60 }),
        ("distance-500m", Condition::Distance { metres: 500 }),
    ];
    assert_eq!(read.triggers, expected.map(|(id, condition)| Trigger { id: id.into(), condition }));
}

#[test]
fn vectorcore_alias() {
    let Some(message) = sample("vectorcore-functional-alias-publish.sip") else { return };
    assert_eq!(info(&message, Service::Mcptt).request_uri, id("sip:driver@example.test"));
    let aliases = vec![Alias { id: id("sip:leading-driver@example.test"), ..Alias::default() }];
    let expected = Presence {
        entity: "sip:driver@example.test".into(),
        tuples: vec![Tuple { id: "t1".into(), affiliations: vec![], aliases }],
        p_id_fa: id("pub-1"),
        about_aliases: true,
        ..Presence::default()
    };
    assert_eq!(presence(&message), expected);
}

#[test]
fn vectorcore_alert() {
    let Some(message) = sample("vectorcore-mcptt-alert.sip") else { return };
    let expected = Info {
        request_uri: id("sip:test_group@example.test"),
        calling_user: id("sip:caller@example.test"),
        client_id: id("client-42"),
        alert: Some(true),
        ..Info::default()
    };
    assert_eq!(info(&message, Service::Mcptt), expected);
    assert_eq!(part(&message, Kind::Location(Some(Service::Mcptt))), None);
}
