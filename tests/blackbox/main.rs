//! Black-box tests of the binary, one module a subject. `src/lib.rs` explains the harness.

mod adhoc;
mod alerts;
mod aliases;
mod api;
mod areas;
mod authorisation;
mod cancels;
mod client;
mod console;
mod contract;
mod demo;
mod dialects;
mod durability;
mod foreign_cf;
mod foreign_pf;
mod kamailio;
mod location;
mod membership;
mod monitoring;
mod presence;
mod sipp;
mod startup;
mod subscriptions;
mod telemetry;
mod trust;
mod wire;
