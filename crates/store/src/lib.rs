//! Postgres connections, transactions and the tables that services share.
