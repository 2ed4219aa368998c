//! XML bodies of the MC services.
