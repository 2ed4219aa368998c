//! XML bodies of the MC services: read tolerantly, written strictly to the schemas.
//!
//! Every body has `parse`, which needs no service because it matches local names, and `to_xml`,
//! which takes the service whose names to use. `docs/bodies.md` lists the dialects and limits.

mod command;
pub mod coordinates;
mod error;
mod filter;
mod info;
mod kind;
mod location;
mod names;
mod presence;
mod resource_list;
mod settings;
mod value;
pub mod xml;

pub use command::AffiliationCommand;
pub use error::BodyError;
pub use filter::Filter;
pub use info::{Info, Token};
pub use kind::{Kind, service_of};
pub use location::{
    Area, Condition, Configuration, EllipsoidArc, Items, Location, LocationFilter, LocationRequest, Report,
    Scope, Signal, Trigger, Zone,
};
pub use presence::{Affiliation, AffiliationStatus, Alias, AliasStatus, Presence, Tuple};
pub use resource_list::ResourceList;
pub use settings::{AnswerMode, PocSettings};
