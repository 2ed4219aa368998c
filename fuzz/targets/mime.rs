//! A Content-Type on the first line, then the body.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mcalert_sip::fuzz::mime(bytes));
