//! Quire with PostgreSQL's own tools, and against PostgreSQL itself. `tests/external.sh` runs these.
#![allow(clippy::unwrap_used, reason = "a failed call is a failed test")]

mod dumps;
mod faults;
mod pgbench;
mod postgres;
mod tools;

use std::process::{Command, Stdio};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const MODES: [&str; 2] = ["eager-master", "lazy-master"];

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|why| panic!("{command:?}: {why}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    stdout
}
