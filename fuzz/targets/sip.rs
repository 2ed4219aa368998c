//! The same bytes as a datagram and as a stream.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    mcalert_sip::fuzz::datagram(bytes);
    mcalert_sip::fuzz::stream(bytes);
});
