//! Quire's membership, views and streams of change sets.
