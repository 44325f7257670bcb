//! Nodes that write on their own: the outcome of each kind of clash, and of random ones in many orders.

#![allow(clippy::unwrap_used, reason = "a failed call is a failed test")]

mod orders;
mod outcomes;
mod peers;
