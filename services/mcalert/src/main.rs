//! Server for 3GPP mission-critical emergency alerts.

fn main() {}
