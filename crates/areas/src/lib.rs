//! Shapes on the Earth, and entry into and exit from them.
