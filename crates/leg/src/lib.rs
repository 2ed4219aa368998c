//! The interface between participating and controlling function.
