//! SIP messages, transports and non-INVITE transactions.
