use mcalert_model::{
    Coordinate, IdError,
    Service::{self, Mcdata, Mcptt, Mcvideo},
};
use mcalert_offnet::{Carrier, DecodeError, Field, Kind, Location, Message};
use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::RngSeed};

use crate::{alert, alert_ack, cancel, cancel_ack, message};

/// The vectors follow tables 15.1.14.1-1 to 15.1.17.1-1 and 15.2.2-1 of TS 24.282. `IDS` stands for the
/// group `sip:g` and the originator `sip:al`, and `BOB` for the sender `sip:bob`, each as LV-E.
fn bytes(text: &str) -> Vec<u8> {
    let text = text.replace("IDS", "0005 7369703a67 0006 7369703a616c").replace("BOB", "0007 7369703a626f62");
    hex::decode(text.replace(' ', "")).unwrap()
}

fn decode(service: Service, text: &str) -> Result<Kind, DecodeError> {
    Message::decode(service, &bytes(text)).map(|message| message.kind)
}

#[test]
fn every_message_has_the_bytes_of_its_table() {
    for (service, text, kind) in [
        (Mcdata, "11 IDS", alert("", "")),
        (Mcdata, "11 IDS 7f 0002 4644", alert("FD", "")),
        (Mcdata, "11 IDS 7f 0002 4644 7e 0003 78797a", alert("FD", "xyz")),
        (Mcdata, "12 IDS BOB", alert_ack("sip:bob")),
        (Mcdata, "13 IDS", cancel("")),
        (Mcdata, "14 IDS BOB", cancel_ack("sip:bob")),
        (Mcptt, "11 IDS 0000", alert("", "")),
        (Mcptt, "11 IDS 0002 c396 78 0003 78797a", alert("Ö", "xyz")),
        (Mcptt, "12 IDS BOB", alert_ack("sip:bob")),
        (Mcptt, "13 IDS BOB", cancel("sip:bob")),
        (Mcptt, "14 IDS BOB", cancel_ack("sip:bob")),
        (Mcvideo, "16 8f IDS 0002 4644 78 0003 78797a", alert("FD", "xyz")),
        (Mcvideo, "16 90 IDS BOB", alert_ack("sip:bob")),
        (Mcvideo, "16 91 IDS BOB", cancel("sip:bob")),
        (Mcvideo, "16 92 IDS BOB", cancel_ack("sip:bob")),
    ] {
        let expected = message("sip:g", "sip:al", kind);
        assert_eq!(expected.encode(service, Carrier::Omit).unwrap(), bytes(text), "{service} {text}");
        assert_eq!(Message::decode(service, &bytes(text)).unwrap(), expected, "{service} {text}");
    }
}

#[test]
fn the_carrier_request_changes_only_mcdata() {
    let own_cancel = message("sip:g", "sip:al", cancel(""));
    for (service, text) in
        [(Mcdata, "15 13 IDS"), (Mcptt, "13 IDS 0006 7369703a616c"), (Mcvideo, "16 91 IDS 0006 7369703a616c")]
    {
        assert_eq!(own_cancel.encode(service, Carrier::Write).unwrap(), bytes(text));
    }
}

#[test]
fn dialects_and_unknown_options_are_read() {
    for (service, text, kind) in [
        (Mcdata, "15 11 IDS 7e 0001 78 7f 0001 46", alert("F", "x")),
        (Mcdata, "11 IDS 7d 0002 7f7e 7f 0001 46 91 51 0001 00 22 02 7e7e 7e 0001 78", alert("F", "x")),
        (Mcdata, "11 IDS 7f 0001 46 7f 0001 47 7e 0000", alert("F", "")),
        (Mcdata, "11 IDS 7f 0001 d6", alert("\u{fffd}", "")),
        (Mcdata, "13 IDS 7e 0001 78", cancel("")),
        (Mcptt, "11 IDS 0000 4e 0001 78", alert("", "x")),
        (Mcvideo, "90 IDS BOB 79 0000", alert_ack("sip:bob")),
    ] {
        assert_eq!(decode(service, text), Ok(kind), "{service} {text}");
    }
}

#[test]
fn a_faulty_message_gets_an_error_naming_the_field() {
    use DecodeError::{Encoding, Id, MessageType, Truncated, Unsupported, ZeroIei};
    for (service, text, error) in [
        (Mcdata, "", Truncated(Field::MessageType)),
        (Mcdata, "15", Truncated(Field::MessageType)),
        (Mcdata, "11 00", Truncated(Field::Group)),
        (Mcdata, "11 0001 67 ffff 61", Truncated(Field::Originator)),
        (Mcdata, "12 IDS", Truncated(Field::Sender)),
        (Mcdata, "11 IDS 7f 0002 46", Truncated(Field::Organization)),
        (Mcdata, "11 IDS 7e", Truncated(Field::Location)),
        (Mcdata, "11 IDS 55 0009 01", Truncated(Field::Unknown(0x55))),
        (Mcptt, "11 IDS", Truncated(Field::Organization)),
        (Mcptt, "13 IDS", Truncated(Field::Sender)),
        (Mcdata, "11 0000 0001 61", Id(Field::Group, IdError::Empty)),
        (Mcdata, "11 0001 67 0001 ff", Encoding(Field::Originator)),
        (Mcdata, "11 IDS 0002 4644", ZeroIei),
        (Mcdata, "3f IDS", MessageType { service: Mcdata, value: 0x3f }),
        (Mcdata, "15 15 11 IDS", MessageType { service: Mcdata, value: 0x15 }),
        (Mcptt, "51 IDS 0000", MessageType { service: Mcptt, value: 0x51 }),
        (Mcdata, "51 IDS", Unsupported("protected")),
        (Mcdata, "15 93 IDS", Unsupported("authenticated")),
        (Mcdata, "d1", Unsupported("protected and authenticated")),
    ] {
        assert_eq!(decode(service, text), Err(error), "{service} {text}");
    }
}

#[test]
fn a_message_too_long_for_a_datagram_is_not_written() {
    for length in [65_500, 70_000] {
        let long = message("sip:g", "sip:al", alert(&"x".repeat(length), ""));
        assert!(long.encode(Mcdata, Carrier::Omit).unwrap_err().to_string().contains("organization name"));
    }
}

#[test]
fn only_a_geo_uri_is_read_as_a_position() {
    let sydney = Coordinate { lat: -33.8688, lon: 151.2093 };
    assert_eq!(Location::from(sydney).as_bytes(), b"geo:-33.868800,151.209300");
    let read = |text: &str| Location::from_bytes(text.into()).coordinate();
    assert_eq!(read("GEO:-33.8688,151.2093,12;crs=WGS84;u=30"), Some(sydney));
    for unknown in ["1,2", "geo:1", "geo:91,0", "geo:nan,0", "geo:1,2;crs=moon"] {
        assert_eq!(read(unknown), None, "{unknown}");
    }
}

fn any_message() -> impl Strategy<Value = (Service, Message)> {
    let id = || "(SIP:|tel:)?[a-zA-Z0-9é火@.;%-]{1,200}";
    let location = option::of(vec(any::<u8>(), 1..400).prop_map(Location::from_bytes));
    (select(&Service::ALL), 0..4, id(), id(), id(), option::of(".{1,80}"), location).prop_map(
        |(service, kind, group, originator, sender, organization, location)| {
            let kind = match kind {
                0 => Kind::Alert { organization, location },
                1 => alert_ack(&sender),
                2 => cancel(if service == Mcdata { "" } else { &sender }),
                _ => cancel_ack(&sender),
            };
            (service, message(&group, &originator, kind))
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(8809),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_written_is_read_back((service, message) in any_message()) {
        for carrier in [Carrier::Omit, Carrier::Write] {
            let read = Message::decode(service, &message.encode(service, carrier).unwrap());
            prop_assert_eq!(read.as_ref(), Ok(&message));
        }
    }

    #[test]
    fn a_damaged_message_is_refused_or_read_consistently(
        (service, message) in any_message(),
        at in any::<prop::sample::Index>(),
        noise in vec(any::<u8>(), 0..12),
    ) {
        let mut datagram = message.encode(service, Carrier::Omit).unwrap();
        datagram.truncate(at.index(datagram.len() + 1));
        datagram.extend(noise);
        if let Ok(read) = Message::decode(service, &datagram) {
            let again = Message::decode(service, &read.encode(service, Carrier::Omit).unwrap());
            prop_assert_eq!(again, Ok(read));
        }
    }
}
