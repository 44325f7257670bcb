//! A Quire node and its PostgreSQL wire protocol.
