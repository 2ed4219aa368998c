//! Other implementations' messages, read in place from the shared folder.

use std::path::Path;

use mcalert_sip::{Content, Message, Request, fuzz, parameter};

use crate::harness::{Tcp, address, answering, as_request, on};

fn sample(name: &str) -> Option<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/samples");
    if !folder.is_dir() {
        assert_ne!(std::env::var("CI").as_deref(), Ok("true"), "{} is missing", folder.display());
        eprintln!("skipped: {} is missing", folder.display());
        return None;
    }
    Some(std::fs::read(folder.join(name)).unwrap())
}

fn torture(name: &str) -> Option<Vec<u8>> {
    sample(&format!("rfc4475-valid/{name}.dat"))
}

fn types(request: &Request) -> Vec<String> {
    request.parts().unwrap().into_iter().map(|part| part.content_type).collect()
}

/// File, method or status, CSeq and body length.
const VALID: [(&str, &str, u32, usize); 13] = [
    ("wsinv", "INVITE", 9, 150),
    ("intmeth", "!interesting-Method0123456789_*+`.%indeed'~", 139_122_385, 0),
    ("esc01", "INVITE", 234_234, 150),
    ("escnull", "REGISTER", 14_398_234, 0),
    ("esc02", "RE%47IST%45R", 29344, 0),
    ("lwsdisp", "OPTIONS", 60, 0),
    ("longreq", "INVITE", 3_882_340, 150),
    ("dblreq", "REGISTER", 8, 0),
    ("semiuri", "OPTIONS", 8, 0),
    ("transports", "OPTIONS", 60, 0),
    ("mpart01", "MESSAGE", 1, 553),
    ("unreason", "200", 35, 154),
    ("noreason", "100", 35, 0),
];

#[test]
fn all_valid_rfc_4475_messages_parse() {
    for (name, start, cseq, length) in VALID {
        let Some(bytes) = torture(name) else { return };
        let message = Message::parse(&bytes).unwrap();
        let (found, content): (String, &Content) = match &message {
            Message::Request(request) => (request.method().into(), request),
            Message::Response(response) => (response.status().to_string(), response),
        };
        assert_eq!(
            (found.as_str(), content.cseq(), content.body().len()),
            (start, Some(cseq), length),
            "{name}"
        );
        assert_eq!((content.addresses("From").len(), content.addresses("To").len()), (1, 1), "{name}");
        assert!(content.from_tag().is_some() && content.call_id().is_some(), "{name}");
        assert_eq!(Message::parse(&fuzz::messages(&bytes, 3)[0]), Ok(message), "{name}");
        fuzz::datagram(&bytes);
    }
}

#[tokio::test]
async fn all_valid_rfc_4475_requests_reach_the_handler_over_one_connection() {
    let server = answering(on("tcp"), 202).await;
    let mut peer = Tcp::connect(address(&server)).await;
    for (name, _, cseq, _) in &VALID[..11] {
        let Some(bytes) = torture(name) else { return };
        let response = peer.ask(&fuzz::messages(&bytes, usize::MAX)[0]).await;
        assert_eq!((response.status(), response.cseq()), (202, Some(*cseq)), "{name}");
    }
}

#[test]
fn each_rfc_4475_message_makes_its_point() {
    let Some(wsinv) = torture("wsinv").map(as_request) else { return };
    let request = |name| as_request(torture(name).unwrap());
    assert_eq!((wsinv.from_tag(), wsinv.to_tag()), (Some("98asjd8"), Some("1918181833n")));
    let branches: Vec<_> = wsinv.header_values("Via").filter_map(|via| parameter(via, "branch")).collect();
    assert_eq!(branches, ["390skdjuw", "z9hG4bK9ikj8", "z9hG4bK30239"]);
    assert_eq!(wsinv.addresses("Contact"), ["sip:jdrosen@example.com"]);
    assert_eq!(request("esc01").uri(), "sip:sips%3Auser%40example.com@example.net");
    assert_eq!(
        request("escnull").addresses("m"),
        ["sip:%00@host5.example.com", "sip:%00%00@host5.example.com"]
    );
    assert_eq!(request("esc02").addresses("Contact").len(), 2);
    assert_eq!(request("semiuri").uri(), "sip:user;par=u%40example.net@example.com");
    assert_eq!(request("transports").header_values("Via").count(), 5);
    assert_eq!(types(&request("mpart01")), ["text/plain", "application/octet-stream"]);
}

#[test]
fn publications_yield_their_indexed_values() {
    for (name, event, info, document) in [
        ("cims-mcvideo-affiliation-publish", "presence", "mcvideo", "pidf"),
        ("cims-poc-settings-publish", "poc-settings", "mcptt", "poc-settings"),
        ("vectorcore-functional-alias-publish", "presence", "mcptt", "pidf"),
    ] {
        let Some(request) = sample(&format!("{name}.sip")).map(as_request) else { return };
        assert_eq!((request.method(), request.header("Event")), ("PUBLISH", Some(event)));
        assert_eq!(request.expires(), Ok(Some(4_294_967_295)));
        let expected =
            [format!("application/vnd.3gpp.{info}-info+xml"), format!("application/{document}+xml")];
        assert_eq!(types(&request), expected);
        for part in request.parts().unwrap() {
            assert!(part.body.starts_with(b"<") && part.body.trim_ascii().ends_with(b">"), "{name}");
        }
    }
}

#[test]
fn the_alert_yields_its_indexed_values() {
    let Some(alert) = sample("vectorcore-mcptt-alert.sip").map(as_request) else { return };
    assert!(alert.has_icsi("urn:urn-7:3gpp-service.ims.icsi.mcptt"));
    assert_eq!(alert.addresses("From"), ["sip:caller@example.test"]);
    assert_eq!(types(&alert), ["application/vnd.3gpp.mcptt-info+xml"]);
}

#[test]
fn the_third_party_register_yields_its_indexed_values() {
    let Some(outer) = sample("clearwater-third-party-register.sip").map(as_request) else { return };
    assert_eq!(outer.addresses("To"), ["sip:6505550169@example.com"]);
    assert_eq!(outer.addresses("Contact"), ["sip:sprout:5054;transport=tcp"]);
    assert_eq!((outer.expires(), outer.body().len()), (Ok(Some(300)), 1027));
    assert_eq!(types(&outer), ["message/sip"]);
    let inner = as_request(&outer.parts().unwrap()[0].body);
    assert_eq!(inner.addresses("Contact"), ["sip:mcptt_c1@127.0.1.1:5060"]);
    assert_eq!((inner.header_values("Via").count(), inner.parts()), (3, Ok(vec![])));
}
