//! Black-box tests of the binary, one module a subject. `src/lib.rs` explains the harness.

mod alerts;
mod areas;
mod authorisation;
mod cancels;
mod client;
mod contract;
mod demo;
mod dialects;
mod durability;
mod kamailio;
mod location;
mod membership;
mod monitoring;
mod sipp;
mod startup;
mod trust;
mod wire;
