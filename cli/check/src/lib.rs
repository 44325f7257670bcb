//! Finds out, from outside, whether a cluster keeps its promises. `quire check` and the simulator
//! both use it.
//!
//! The [`workload`] has clients read lists and append unique numbers to them, and records a
//! [`History`]. A list shows the order of its own writes, so every dependency between transactions
//! can be recovered, as in Kingsbury and Alvaro's Elle. [`check`] looks for lost, repeated and
//! aborted writes, and for cycles in Adya's serialization graph, and explains what it finds.

mod anomalies;
mod graph;
mod history;
pub mod workload;

pub use anomalies::{Anomaly, Kind, check};
pub use history::{History, Operation, Outcome, Promise, Transaction};
