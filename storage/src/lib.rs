//! Quire's transactional, ordered key-value store.
