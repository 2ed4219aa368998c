//! Shapes on the Earth, and entry into and exit from them. No I/O and no clock.
//!
//! An [`Area`] is what an operator writes. Compiling it checks it and makes it a [`CompiledArea`], which
//! goes into the [`Index`]. For each report, [`Index::assess`] does the geometry and says which facts it
//! needs, and [`Assessment::decide`] turns them into the client's new [`State`] and the notices owed.

mod area;
mod bounds;
mod cell;
mod compiled;
mod criteria;
mod earth;
mod evaluate;
mod geometry;
mod index;
mod motion;
mod shape;
mod state;
#[cfg(test)]
mod tests;

pub use area::{Area, AreaKind, whole_number};
pub use bounds::Bounds;
pub use cell::{Cell, CellError};
pub use compiled::CompiledArea;
pub use criteria::{AliasPattern, Criteria, HeadingRange, SpeedRange};
pub use earth::{bearing_deg, destination, distance_m};
pub use evaluate::{Assessment, Facts, Notice, Outcome, Trigger};
pub use geometry::{Geometry, LonLat};
pub use index::Index;
pub use motion::derive_velocity;
pub use shape::Shape;
pub use state::State;

/// Why an area, a shape or a criterion was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

impl Invalid {
    /// Says in which field or part the fault lies.
    fn within(self, place: impl std::fmt::Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}

/// Returns [`Invalid`], with a formatted reason, unless the condition holds. NaN fails every comparison.
macro_rules! require {
    ($condition:expr, $($reason:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Invalid(format!($($reason)+)));
        }
    };
}
use require;
