//! The controlling function.
