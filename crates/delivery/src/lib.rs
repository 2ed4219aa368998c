//! Durable, ordered delivery of notices.
//!
//! A notice commits with the change that owes it ([`Work`]), and the committing replica owns and
//! sends it at once. Outcomes are written later, in batches. A replica sends only while its lease
//! lasts; after that another adopts its notices and sends to whoever has no final outcome.
//!
//! Order holds per topic and recipient, across replicas, through one rule: a recipient is *blocked*
//! while an earlier notice on the topic has no final outcome for it. An ordinary notice waits for
//! that. An urgent one goes at once and, since the earlier one may overtake it, again afterwards.

mod address;
mod engine;
mod job;
mod lease;
mod metrics;
mod notice;
pub mod record;
mod repair;
mod sync;
mod takeover;
mod work;

pub use engine::Delivery;
pub use notice::{CLIENT_HEADER, Kind, Letter, Notice, State};
pub use work::{Committed, Work};
