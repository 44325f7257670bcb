//! Quire's SQL engine.
