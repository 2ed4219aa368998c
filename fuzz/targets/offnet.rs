//! An off-network datagram, read for each service. What is read must survive being written.
#![no_main]

use mcalert_model::Service;
use mcalert_offnet::{Carrier, Message};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for service in Service::ALL {
        let Ok(message) = Message::decode(service, bytes) else { continue };
        for carrier in [Carrier::Omit, Carrier::Write] {
            let written = message.encode(service, carrier).expect("what was read can be written");
            assert_eq!(Message::decode(service, &written).expect("what we write can be read"), message);
        }
    }
});
