use mcalert_sip::{Part, Request, fuzz};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use crate::harness::{as_request, message, wire};

/// Bytes that mean something to one of the readers.
const PIECES: [&str; 28] = [
    "\r\n",
    "\r\n\r\n",
    "\n",
    "\r",
    " ",
    "\t",
    ":",
    ";",
    ",",
    "\"",
    "\\",
    "<",
    ">",
    "[",
    "]",
    "@",
    "=",
    "%",
    "é",
    "\0",
    "\r\n--x\r\n",
    "\r\n--x--",
    "\r\nl: 3",
    "99999999999999999999",
    "\r\nv: ",
    "sip:",
    "SIP/2.0",
    "z9hG4bKmc",
];

const BODY: &str = "--x\r\nContent-Type: multipart/mixed;boundary=y\r\n\r\n--y\r\n\r\none\r\n--y--\r\n\
                    --x\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\nt=77o\r\n--x--\r\n";

fn ordinary() -> Vec<u8> {
    wire("MESSAGE", "id")
        .with_header("Route", "\"a\" <sip:u@[::1]:5060;transport=tcp;maddr=h;lr>, <sips:h>")
        .with_header("Accept-Contact", "*;+g.3gpp.icsi-ref=\"urn%3Aa\"")
        .with_body("multipart/mixed;boundary=x", BODY)
        .to_bytes()
}

/// The original with a few stretches replaced by pieces or noise.
fn damaged(original: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![4 => select(&PIECES[..]).prop_map(Vec::from), 1 => vec(any::<u8>(), 0..4)];
    vec((any::<Index>(), 0..4usize, piece), 0..10).prop_map(move |edits| {
        let mut bytes = original.clone();
        for (at, removed, piece) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + removed), piece);
        }
        bytes
    })
}

fn awkward_text() -> impl Strategy<Value = String> {
    vec(select(&PIECES[..]), 0..8).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(3261), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_damaged_datagram_is_refused_or_survives_rewriting(bytes in damaged(ordinary())) {
        fuzz::datagram(&bytes);
    }

    #[test]
    fn a_damaged_stream_frames_alike_however_it_is_read(bytes in damaged(ordinary().repeat(2))) {
        fuzz::stream(&bytes);
    }

    #[test]
    fn a_damaged_body_is_refused_or_survives_rewriting(
        bytes in damaged(format!("multipart/mixed;boundary=x\r\n{BODY}").into_bytes()),
    ) {
        fuzz::mime(&bytes);
    }

    #[test]
    fn messages_come_out_of_a_stream_as_they_went_in(
        sent in vec((awkward_text(), 0..4usize), 1..5),
        read_size in 1..400usize,
    ) {
        let request = |body: &String| wire("MESSAGE", "id").with_body("a/b", body.clone()).to_bytes();
        let stream: Vec<u8> = sent.iter().flat_map(|(body, gaps)| [b"\r\n".repeat(*gaps), request(body)].concat()).collect();
        let expected: Vec<_> = sent.iter().map(|(body, _)| request(body)).collect();
        prop_assert_eq!(fuzz::messages(&stream, read_size), expected);
    }

    #[test]
    fn any_parts_survive_the_wire(bodies in vec(prop_oneof![awkward_text().prop_map(Vec::from), vec(any::<u8>(), 0..40)], 2..6)) {
        let parts: Vec<_> = bodies.into_iter().map(|body| Part::new("a/b;charset=utf-8", body)).collect();
        prop_assert_eq!(as_request(message().with_parts(&parts).to_bytes()).parts(), Ok(parts));
    }

    #[test]
    fn no_argument_of_a_builder_adds_a_line(text in awkward_text()) {
        let bytes = Request::new(&text, format!("sip:{text}")).with_header(&text, &text).with_body(&text, "").to_bytes();
        prop_assert_eq!(bytes.iter().filter(|byte| matches!(byte, b'\r' | b'\n')).count(), 2 * 5);
        prop_assert_eq!(as_request(bytes).headers().count(), 3);
    }
}
