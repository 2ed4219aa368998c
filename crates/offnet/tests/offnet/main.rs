//! The codec against the specification's tables, and the state machine on a simulated clock.
#![cfg(test)]

mod codec;
mod machine;

use mcalert_offnet::{Kind, Location, Message};

fn message(group: &str, originator: &str, kind: Kind) -> Message {
    Message { group: group.parse().unwrap(), originator: originator.parse().unwrap(), kind }
}

fn place(bytes: &str) -> Option<Location> {
    (!bytes.is_empty()).then(|| Location::from_bytes(bytes.into()))
}

/// An empty text stands for an absent element.
fn alert(organization: &str, location: &str) -> Kind {
    let organization = (!organization.is_empty()).then(|| organization.into());
    Kind::Alert { organization, location: place(location) }
}

fn alert_ack(sender: &str) -> Kind {
    Kind::AlertAck { sender: sender.parse().unwrap() }
}

fn cancel(sender: &str) -> Kind {
    Kind::Cancel { sender: sender.parse().ok() }
}

fn cancel_ack(sender: &str) -> Kind {
    Kind::CancelAck { sender: sender.parse().unwrap() }
}
