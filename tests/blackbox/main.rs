//! Black-box tests of the binary, one module a subject. `src/lib.rs` explains the harness.

mod alerts;
