//! Quire's SQL engine.

pub mod error;
pub mod functions;
pub mod types;
