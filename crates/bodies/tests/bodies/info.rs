//! What the info and other small bodies mean, beyond a round trip.

use mcalert_bodies::{
    AffiliationCommand, BodyError, Filter, Info, Kind, Location, PocSettings, Presence, ResourceList,
    service_of,
};
use mcalert_model::Service;

use crate::support::{id, info, info_body, location_body};

#[test]
fn an_organisation_arrives_intact() {
    let sent = Info { organization: Some("Fire & Rescue <Süd>".into()), ..Info::default() };
    for service in Service::ALL {
        let xml = sent.to_xml(service);
        assert!(xml.contains("<mc-org>Fire &amp; Rescue &lt;Süd&gt;</mc-org>"));
        assert_eq!(Info::parse(xml.as_bytes()).unwrap(), sent);
    }
}

#[test]
fn a_token_is_not_in_debug_output() {
    let info = info("<mcptt-access-token>SECRET</mcptt-access-token>");
    assert!(!format!("{info:?}").contains("SECRET"));
    assert_eq!(info.access_token.unwrap().as_str(), "SECRET");
}

#[test]
fn unreadable_extras_do_not_cost_an_alert() {
    let long = "x".repeat(600);
    let read = info(&format!(
        "<alert-ind>TRUE</alert-ind><alert-ind>?</alert-ind><emergency-ind>?</emergency-ind><mc-org/>\
         <originated-by>{long}</originated-by><anyExt><functional-alias-URI>{long}</functional-alias-URI>\
         <user-requested-priority>-1</user-requested-priority></anyExt>"
    ));
    assert_eq!(read, Info { alert: Some(true), ..Info::default() });
}

#[test]
fn what_would_change_the_meaning_is_not_dropped() {
    let cancel = format!("<alert-ind>false</alert-ind><originated-by>{}</originated-by>", "x".repeat(600));
    for (params, name) in [
        ("<alert-ind>yes</alert-ind>", "alert-ind"),
        ("<adhoc-alert-ind/>", "adhoc-alert-ind"),
        (&cancel, "originated-by"),
    ] {
        assert!(Info::parse(&info_body(params)).unwrap_err().to_string().starts_with(name));
    }
}

#[test]
fn encrypted_content_is_never_read_as_absent() {
    let data =
        r#"<x:EncryptedData xmlns:x="http://www.w3.org/2001/04/xmlenc#"><x:CipherData/></x:EncryptedData>"#;
    let uri = "sip:QUJD;iv=REVG;key-id=R0hJ;alg=128-aes-gcm@example.org";
    for error in [
        Info::parse(&info_body(r#"<alert-ind type="Encrypted">QUJD</alert-ind>"#)).err(),
        Info::parse(&info_body(&format!("<alert-ind>true</alert-ind><anyExt>{data}</anyExt>"))).err(),
        Location::parse(&location_body(&format!(
            "<Report><CurrentLocation>{data}</CurrentLocation></Report>"
        )))
        .err(),
        Presence::parse(
            format!("<presence><tuple><affiliation group='{uri}'/></tuple></presence>").as_bytes(),
        )
        .err(),
        PocSettings::parse(format!("<poc-settings><entity id='{uri}'/></poc-settings>").as_bytes()).err(),
        ResourceList::parse(format!("<resource-lists><entry uri='{uri}'/></resource-lists>").as_bytes())
            .err(),
        AffiliationCommand::parse(format!("<command-list>{data}</command-list>").as_bytes()).err(),
        Filter::parse(format!("<filter-set>{data}</filter-set>").as_bytes()).err(),
    ] {
        assert_eq!(error, Some(BodyError::Encrypted));
    }
}

#[test]
fn another_kind_of_body_is_refused() {
    assert!(matches!(Info::parse(&location_body("")), Err(BodyError::Root { .. })));
    assert_eq!(Presence::parse(&info_body("")), Err(BodyError::Root { expected: "presence" }));
}

#[test]
fn kinds_are_told_by_mime_type() {
    for (content_type, kind) in [
        ("application/vnd.3gpp.mcptt-info+xml", Kind::Info(Service::Mcptt)),
        ("application/vnd.3gpp.mcvideo-location-info+xml", Kind::Location(Some(Service::Mcvideo))),
        ("application/vnd.3gpp.mcdata-affiliation-command+xml", Kind::AffiliationCommand(Service::Mcdata)),
        ("application/pidf+xml", Kind::Presence),
        ("application/poc-settings+xml", Kind::Settings),
        ("application/resource-lists+xml", Kind::ResourceLists),
        ("application/simple-filter+xml", Kind::Filter),
    ] {
        assert_eq!(kind.content_type(), content_type);
        assert_eq!(Kind::of(&format!(" {} ; charset=utf-8", content_type.to_uppercase())), Some(kind));
    }
}

#[test]
fn an_empty_presence_body_keeps_its_subject_and_service() {
    for (service, about_aliases) in Service::ALL.into_iter().flat_map(|s| [(s, false), (s, true)]) {
        let xml = Presence { about_aliases, ..Presence::default() }.to_xml(service);
        assert_eq!(Presence::parse(xml.as_bytes()).unwrap().about_aliases, about_aliases);
        assert_eq!(service_of(xml.as_bytes()), Some(service));
    }
}

#[test]
fn elements_decide_the_subject_when_both_namespaces_are_declared() {
    for (content, about_aliases) in [
        ("", false),
        ("<m:p-id>1</m:p-id>", false),
        ("<f:p-id-fa>1</f:p-id-fa>", true),
        ("<f:take-over/>", true),
    ] {
        let xml = format!(
            "<presence xmlns:f='urn:3gpp:ns:mcpttPresInfoFA:1.0' xmlns:m='urn:3gpp:ns:mcpttPresInfo:1.0'>{content}</presence>"
        );
        assert_eq!(Presence::parse(xml.as_bytes()).unwrap().about_aliases, about_aliases, "{content}");
    }
}

#[test]
fn a_filter_yields_the_tuples_it_selects() {
    let parse = |attributes: &str, include: &str| {
        let xml = format!(
            "<filter-set><filter {attributes}><what><include>{include}</include></what></filter></filter-set>"
        );
        Filter::parse(xml.as_bytes()).map(|filter| filter.tuple_ids)
    };
    assert_eq!(parse("", "//pidf:presence/pidf:tuple[@id=&quot;urn:uuid:1&quot;]").unwrap(), ["urn:uuid:1"]);
    assert_eq!(parse("", "\n/presence/tuple[ @id = 'a@id' or @id='b' ]").unwrap(), ["a@id", "b"]);
    assert!(parse("", "//pidf:presence/pidf:additionalData").unwrap().is_empty());
    assert!(parse("enabled='false'", "//tuple[@id='a']").unwrap().is_empty());
    assert!(matches!(parse("", "//tuple[@id='a]"), Err(BodyError::Value { name: "include", .. })));
}

#[test]
fn lists_are_read_whole_or_refused() {
    let nested = b"<resource-lists><list><entry uri='a'/><list><entry uri='b'/></list></list><list><entry uri='c'/></list></resource-lists>";
    assert_eq!(ResourceList::parse(nested).unwrap().entries, ["a", "b", "c"]);
    assert!(ResourceList::parse(b"<resource-lists><list><entry/></list></resource-lists>").is_err());
    let command = AffiliationCommand::parse(
        b"<command-list><de-affiliate><group>g</group></de-affiliate></command-list>",
    );
    assert_eq!(
        command.unwrap(),
        AffiliationCommand { affiliate: vec![], deaffiliate: vec![id("g").unwrap()] }
    );
    assert!(
        AffiliationCommand::parse(b"<command-list><affiliate><group/></affiliate></command-list>").is_err()
    );
}
