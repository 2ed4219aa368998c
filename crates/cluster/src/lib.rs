//! A private Postgres cluster under the server's supervision.
