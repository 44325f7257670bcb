//! PostgreSQL itself, to compare Quire with.

use std::process::Command;

pub use quire_harness::Postgres;

pub fn psql(url: &str) -> Command {
    let mut command = Command::new("psql");
    command.args(["-X", "-v", "ON_ERROR_STOP=1", "-d", url]);
    command
}
