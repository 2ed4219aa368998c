//! Shapes on the Earth, and entry into and exit from them. No I/O and no clock.

mod area;
mod cell;
mod criteria;
mod geometry;

pub use area::{Area, AreaKind};
pub use cell::{Cell, CellError};
pub use criteria::{AliasPattern, Criteria, HeadingRange, SpeedRange};
pub use geometry::{Geometry, LonLat};
