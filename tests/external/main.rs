//! Quire with PostgreSQL's own tools, and against PostgreSQL itself. `tests/external.sh` runs these.
#![allow(clippy::unwrap_used, reason = "a failed call is a failed test")]

mod drivers;
mod dumps;
mod encryption;
mod faults;
mod operations;
mod page;
mod pgbench;
mod postgres;
mod queries;
mod slow_disk;
mod tools;

use quire_harness::run;

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const MODES: [&str; 2] = ["eager-master", "lazy-master"];
