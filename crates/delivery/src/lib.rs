//! Durable, ordered delivery of notices.
