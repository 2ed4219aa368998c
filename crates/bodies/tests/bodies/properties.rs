//! Seeded properties of every body.

use crate::arbitrary::{Body, Random};

#[test]
fn what_is_written_reads_back_the_same() {
    for (service, body) in Random::new(1).bodies(100) {
        let xml = body.to_xml(service);
        let mut read = body.parse_like(xml.as_bytes()).unwrap();
        if let Body::Location(location) = &mut read
            && let Some(configuration) = &mut location.configuration
        {
            configuration.triggers.sort_by(|a, b| a.id.cmp(&b.id));
            configuration.emergency_triggers.sort_by(|a, b| a.id.cmp(&b.id));
        }
        assert_eq!(read, body, "{xml}");
    }
}

/// Whatever is still accepted can also be relayed.
#[test]
fn damaged_bodies_are_refused_or_read_without_a_panic() {
    let pieces: [&[u8]; 14] = [
        b"",
        b"<",
        b">",
        b"</",
        b"&",
        b"&#0;",
        b"\"",
        b"\0",
        b"\xff",
        b"\xc3\xa9",
        b"-",
        b"99999999999",
        b"<![CDATA[",
        b":",
    ];
    let mut random = Random::new(2);
    let (mut accepted, mut refused) = (0, 0);
    for (service, body) in random.bodies(30) {
        let xml = body.to_xml(service);
        for _ in 0..20 {
            let mut bytes = xml.clone().into_bytes();
            for _ in 0..=random.below(2) {
                let start = random.below(bytes.len() + 1);
                let end = bytes.len().min(start + random.pick(&[0, 1, 1, 2, 30, 10_000]));
                bytes.splice(start..end, random.pick(&pieces).iter().copied());
            }
            match body.parse_like(&bytes) {
                Ok(read) => {
                    read.parse_like(read.to_xml(service).as_bytes()).unwrap();
                    accepted += 1;
                }
                Err(_) => refused += 1,
            }
        }
    }
    assert!(accepted > 500 && refused > 500, "{accepted} accepted, {refused} refused");
}
