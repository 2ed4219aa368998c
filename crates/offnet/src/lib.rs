//! Off-network emergency alerts between devices (TS 24.282 15.1.14 to 15.1.17 and 16.3, and their
//! MCPTT and MCVideo counterparts): the messages and the state machine, without I/O or a clock.

mod codec;
mod machine;
mod message;

pub use codec::{Carrier, DecodeError, EncodeError, Field};
pub use machine::{Config, Event, Machine, Refusal, Restart, State, Timer, TimerError, Timers};
pub use message::{Kind, Location, Message, Spelled};

/// The UDP port of the off-network protocol.
pub const PORT: u16 = 8809;
/// The IP time-to-live of every message (TS 24.282 9.3.1.2).
pub const TTL: u32 = 255;
