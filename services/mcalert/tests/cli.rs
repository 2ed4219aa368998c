//! The command line. The black-box tests under `tests/` at the root rely on this package having an
//! integration test, which makes `cargo test` build the binary.

use std::process::Command;

#[test]
fn a_missing_settings_file_is_named() {
    let output = Command::new(env!("CARGO_BIN_EXE_mcalert"))
        .args(["serve", "--config", "absent.toml"])
        .output()
        .unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("absent.toml"));
}
