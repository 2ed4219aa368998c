//! The participating function.
