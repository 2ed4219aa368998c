//! Every body's reader. Whatever one accepts must be readable again once written for each service.
#![no_main]

use mcalert_bodies::{AffiliationCommand, Filter, Info, Location, PocSettings, Presence, ResourceList, xml};
use mcalert_model::Service;

macro_rules! relay {
    ($bytes:expr, $($body:ty),+) => {$(
        if let Ok(body) = <$body>::parse($bytes) {
            for service in Service::ALL {
                <$body>::parse(body.to_xml(service).as_bytes()).expect("what we write can be read");
            }
        }
    )+};
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if xml::parse(bytes).is_ok() {
        relay!(bytes, AffiliationCommand, Filter, Info, Location, PocSettings, Presence, ResourceList);
    }
});
