use mcalert_sip::{Listen, Message, ParseError, Request, Response, parameter};

use crate::harness::{as_request, as_response, message};

const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";

fn with_line(line: &str) -> Request {
    as_request(format!("MESSAGE sip:a@b SIP/2.0\r\n{line}\r\n\r\n"))
}

#[test]
fn request_uris_come_back_exactly() {
    for uri in [
        "tel:+15555550101;phone-context=example.test",
        "urn:service:sos",
        "sip:first.last@[2001:db8::1]:5060;transport=TCP",
        "sip:+1555;phone-context=x@host;user=phone",
        "sip:a@b;gr=urn:uuid:2f6b8c4e-1a2b-4c3d-9e8f-0a1b2c3d4e5f",
        "sip:odi_a/b+c@host;lr;orig",
    ] {
        let request =
            as_request(Request::new("EXTENSION", uri).with_header("t", format!("<{uri}>")).to_bytes());
        assert_eq!((request.method(), request.uri()), ("EXTENSION", uri));
        assert_eq!(request.addresses("To"), [uri]);
    }
}

#[test]
fn addresses_are_found_in_every_form() {
    let cases: [(&str, &str, &[&str]); 10] = [
        ("P-Asserted-Identity", r#""Doe, J <x>" <sip:a@b>, <tel:+1>"#, &["sip:a@b", "tel:+1"]),
        ("P-Asserted-Identity", "tel:7;phone-context=b", &["tel:7;phone-context=b"]),
        ("P-Associated-URI", "<sip:a@b, tel:+1>", &["sip:a@b", "tel:+1"]),
        ("Contact", r#"sip:a@b:5060;+sip.instance="<urn:gsma:imei:1-2-0>";x="1,2""#, &["sip:a@b:5060"]),
        ("Contact", "<sip:a,b@c>;expires=3", &["sip:a,b@c"]),
        ("Contact", "*", &[]),
        ("From", r#""unclosed <sip:a@b>;tag=1"#, &["sip:a@b"]),
        ("From", "Doe, John <sip:a@b>;tag=1", &["sip:a@b"]),
        ("From", r#""\"<sip:x@y>\"" <sip:a@b>"#, &["sip:a@b"]),
        (
            "Record-Route",
            "<sip:p1;lr>,<sip:p2;lr>\r\nrecord-route: <sip:p3;lr>",
            &["sip:p1;lr", "sip:p2;lr", "sip:p3;lr"],
        ),
    ];
    for (name, value, uris) in cases {
        assert_eq!(with_line(&format!("{name}: {value}")).addresses(name), uris, "{value}");
    }
}

#[test]
fn parameters_belong_to_the_header_and_not_its_uri() {
    let value = r#""x;tag=no" <sip:a@b;tag=inner;user=phone> ; TAG = yes;lr;q="a;b""#;
    let found = ["tag", "lr", "q", "user"].map(|name| parameter(value, name));
    assert_eq!(found, [Some("yes"), Some(""), Some("a;b"), None]);
}

#[test]
fn the_icsi_is_found_in_every_dialect() {
    for line in [
        r#"Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit"#,
        r#"Accept-Contact: *;require;explicit;+g.3gpp.icsi-ref="urn:urn-7:3gpp-service.ims.icsi.mcptt";require;explicit"#,
        r#"a: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcvideo,urn%3aurn-7%3a3gpp-service.ims.icsi.mcptt""#,
        r#"accept-contact: *;+g.3gpp.mcptt;require, *; +G.3GPP.ICSI-REF=urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"#,
    ] {
        assert!(with_line(line).has_icsi(ICSI), "{line}");
        assert!(!with_line(line).has_icsi("urn:urn-7:3gpp-service.ims.icsi.mc"), "{line}");
    }
    assert!(!with_line(&format!("Contact: <sip:a@b>;+g.3gpp.icsi-ref=\"{ICSI}\"")).has_icsi(ICSI));
}

#[test]
fn expires_is_a_number_or_an_error() {
    assert_eq!(message().expires(), Ok(None));
    assert_eq!(with_line("Expires:  4294967295 ").expires(), Ok(Some(4_294_967_295)));
    assert_eq!(with_line("Expires: 99999999999999999999999").expires(), Ok(Some(u64::MAX)));
    for bad in ["", "-1", "soon", "1.5"] {
        assert_eq!(with_line(&format!("Expires: {bad}")).expires(), Err(ParseError::Expires));
    }
}

#[test]
fn a_bad_optional_header_hides_nothing_after_it() {
    let request =
        as_request(b"MESSAGE sip:a@b SIP/2.0\nSubject: S\xfcd\nno colon\nContact: <<\"\ni: id\nl: 2\n\nhi");
    assert_eq!((request.call_id(), request.body()), (Some("id"), &b"hi"[..]));
}

#[test]
fn a_faulty_message_is_refused_with_its_cause() {
    for (text, error) in [
        ("", ParseError::StartLine),
        ("GET / HTTP/1.1\r\n\r\n", ParseError::StartLine),
        ("SIP/2.0 2000 OK\r\n\r\n", ParseError::StartLine),
        ("MESSAGE sip:a@b SIP/3.0\r\n\r\n", ParseError::Version),
        ("MESSAGE sip:a@b SIP/2.0\r\nl: 5\r\n\r\nabc", ParseError::ShortBody),
        ("MESSAGE sip:a@b SIP/2.0\r\nl: -1\r\n\r\n", ParseError::ContentLength),
        ("MESSAGE sip:a@b SIP/2.0\r\nl: 1\r\nContent-Length: 2\r\n\r\nab", ParseError::ContentLength),
    ] {
        assert_eq!(Message::parse(text.as_bytes()), Err(error), "{text}");
    }
}

#[test]
fn a_warning_stays_one_quoted_string() {
    let response = as_response(Response::new(403).with_warning("pf.test", "141 \"a\\b\"\r\nX: y").to_bytes());
    assert_eq!(response.header("Warning"), Some(r#"399 pf.test "141 \"a\\b\"  X: y""#));
    assert_eq!((response.reason().as_str(), response.header("X")), ("Forbidden", None));
}

#[test]
fn debug_output_holds_no_body_or_credentials() {
    let request = message().with_header("Authorization", "secret").with_body("text/plain", "secret");
    assert!(!format!("{request:?} {:?}", request.parts()).contains("secret"));
}

#[test]
fn listen_addresses_are_read_and_written() {
    for text in ["udp:127.0.0.1:5060", "tcp:[::1]:0", "tls:0.0.0.0:5061"] {
        assert_eq!(text.to_uppercase().parse::<Listen>().unwrap().to_string(), text);
    }
    for bad in ["127.0.0.1:5060", "sctp:127.0.0.1:5060", "udp:127.0.0.1"] {
        assert!(bad.parse::<Listen>().unwrap_err().to_string().contains(bad));
    }
}
