//! The settings file and its environment overrides.
