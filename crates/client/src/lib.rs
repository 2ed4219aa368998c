//! A simulated MC client.
