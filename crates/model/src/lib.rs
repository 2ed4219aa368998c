//! The vocabulary that every other crate shares: services, identities and positions.

mod id;
mod position;
mod reporting;
mod service;

pub use id::{AliasId, ClientId, GroupId, IdError, PublicId, UserId};
pub use position::{Coordinate, Position, Velocity};
pub use reporting::{Reporting, Triggers};
pub use service::{Service, UnknownService};
