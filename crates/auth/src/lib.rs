//! Access token checks.
