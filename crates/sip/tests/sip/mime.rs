use mcalert_sip::{MAX_MIME_DEPTH, MAX_MIME_PARTS, MimeError, Part, multipart};

use crate::harness::{as_request, message, wire};

const MIXED: &str = "multipart/mixed;boundary=x";

fn parts(content_type: &str, body: impl Into<Vec<u8>>) -> Result<Vec<Part>, MimeError> {
    message().with_body(content_type, body.into()).parts()
}

#[test]
fn every_dialect_gives_the_same_parts() {
    let clean = "--x\r\nContent-Type: a/b\r\n\r\n<a/>\r\n--x\r\nContent-Type: c/d\r\n\r\n1\r\n--x--\r\n";
    let expected = Ok(vec![Part::new("a/b", "<a/>"), Part::new("c/d", "1")]);
    for content_type in
        [MIXED, "multipart/mixed; boundary=x", "Multipart/Related;type=\"a/b\"; BOUNDARY=\"x\""]
    {
        assert_eq!(parts(content_type, clean), expected, "{content_type}");
    }
    for body in [
        clean.replace("\r\n", "\n"),
        clean.replace("--x\r\n", "--x \t\r\n"),
        clean.replace("Content-Type: a/b", "Content-ID: <1@x>\r\ncontent-type:\r\n A/B"),
        clean.replace("\r\n--x--\r\n", ""),
        clean.replace("--x--\r\n", "--x--"),
        clean.replace("\r\n\r\n<a/>", "\r\nContent-Transfer-Encoding: BASE64\r\n\r\nPGEv\r\nPg=="),
        clean.replace("\r\n\r\n<a/>", "\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n=3Ca=\r\n/>"),
        format!("preamble\r\n{clean}epilogue"),
    ] {
        assert_eq!(parts(MIXED, body.clone()), expected, "{body}");
    }
}

#[test]
fn empty_lines_and_lookalike_delimiters_stay_in_a_part() {
    let found = parts(MIXED, "\r\n--x\r\n\r\na\r\n\r\n--xy\r\nb --x\r\n\r\n--x--");
    assert_eq!(found, Ok(vec![Part::new("text/plain", "a\r\n\r\n--xy\r\nb --x\r\n")]));
}

#[test]
fn a_single_body_is_one_part_and_no_body_is_none() {
    let part = Part { content_type: "a/b+xml".into(), charset: Some("ISO-8859-1".into()), body: "x".into() };
    assert_eq!(parts("A/B+XML; charset=\"ISO-8859-1\"", "x"), Ok(vec![part.clone()]));
    let request = message().with_parts(&[part]);
    assert_eq!((request.header("c"), request.body()), (Some("a/b+xml;charset=ISO-8859-1"), &b"x"[..]));
    assert_eq!(message().parts(), Ok(vec![]));
}

#[test]
fn a_nested_register_keeps_its_own_parts() {
    let infos = [
        Part::new("application/vnd.3gpp.mcptt-info+xml", "1"),
        Part::new("application/vnd.3gpp.mcvideo-info+xml", "2"),
    ];
    let inner = Part::new("message/sip", wire("REGISTER", "inner").with_parts(&infos).to_bytes());
    let outer = as_request(wire("REGISTER", "outer").with_parts(&[inner, Part::new("a/b", "")]).to_bytes());
    let found = outer.parts().unwrap();
    assert_eq!(found.len(), 2);
    assert_eq!(as_request(&found[0].body).parts().unwrap(), infos);
}

#[test]
fn nesting_and_parts_are_limited() {
    let leaf = Part::new("a/b", "leaf");
    let nested = |depth| {
        let wrap = |(content_type, body): (String, String), level| {
            let body = format!("--b{level}\r\nContent-Type: {content_type}\r\n\r\n{body}\r\n--b{level}--");
            (format!("multipart/mixed;boundary=b{level}"), body)
        };
        let (content_type, body) = (0..depth).fold(("a/b".into(), "leaf".into()), wrap);
        parts(&content_type, body)
    };
    assert_eq!(nested(MAX_MIME_DEPTH), Ok(vec![leaf.clone()]));
    assert_eq!(nested(MAX_MIME_DEPTH + 1), Err(MimeError::TooDeep));
    let many = |count| {
        let (content_type, body) = multipart(&vec![leaf.clone(); count]);
        parts(&content_type, body).map(|parts| parts.len())
    };
    assert_eq!(many(MAX_MIME_PARTS), Ok(MAX_MIME_PARTS));
    assert_eq!(many(MAX_MIME_PARTS + 1), Err(MimeError::TooManyParts));
}

#[test]
fn an_unreadable_body_names_its_cause() {
    assert_eq!(parts("multipart/mixed", "--x\r\n"), Err(MimeError::NoBoundary));
    assert_eq!(parts(MIXED, "--y\r\n\r\na\r\n--y--"), Err(MimeError::BoundaryNotFound));
    assert_eq!(parts(MIXED, "--x\r\nContent-Type: a/b\r\n<a/>\r\n--x--"), Err(MimeError::NoEmptyLine));
    assert_eq!(parts(MIXED, format!("--x\r\n{}\r\n", "A: b\r\n".repeat(33))), Err(MimeError::TooManyHeaders));
    assert_eq!(
        parts(MIXED, "--x\r\nContent-Transfer-Encoding: base64\r\n\r\n!"),
        Err(MimeError::TransferEncoding)
    );
    assert_eq!(message().with_header("e", "gzip").with_body("a/b", "x").parts(), Err(MimeError::Compressed));
    assert_eq!(as_request("MESSAGE sip:a@b SIP/2.0\r\n\r\nx").parts(), Err(MimeError::NoContentType));
}
