//! Off-network emergency alerts, without I/O or a clock.
