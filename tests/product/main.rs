//! Tests of the whole product: the `quire` binary, run as real processes and reached over real sockets.

#![allow(
    clippy::unwrap_used,
    reason = "a test's helpers fail the test by panicking, as the test itself does"
)]

mod access;
mod admission;
mod backup;
mod bank;
mod check;
mod cluster;
mod commands;
mod embedded;
mod import;
#[cfg(target_os = "linux")]
mod limits;
#[cfg(target_os = "linux")]
mod login;
mod membership;
mod multi_master;
mod peers;
mod process;
mod quorum;
mod raw_client;
mod repair;
mod retries;
mod running;
mod schema;
#[cfg(target_os = "linux")]
mod screen;
mod shell;
mod switching;
#[cfg(target_os = "linux")]
mod terminal;
mod transactions;
mod verify;
mod watching;
mod wire;
