//! How a node fares as its data, its connections and its time under load grow. It needs `pgbench`.
//!
//! Each part prints its figures and fails if one misses its target. Name parts to run only those:
//! `cargo bench --bench growth -- idle scale`. All of them take about twenty minutes.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

mod catch_up;
mod endurance;
mod idle;
mod memory;
mod scale;

use std::process::Command;
use std::thread;
use std::time::Duration;

use quire_harness::{Node, run};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const MOST_MEMORY_MIB: u64 = 512;

const PARTS: [(&str, fn()); 6] = [
    ("idle", idle::run),
    ("scale", scale::run),
    ("memory", memory::run),
    ("catch-up", catch_up::run),
    ("snapshot", endurance::under_a_snapshot),
    ("endurance", endurance::for_ten_minutes),
];

fn pgbench(node: &Node, arguments: &str) -> String {
    run(Command::new("pgbench").args(arguments.split(' ')).arg(node.url("postgres")))
}

/// Does `work`, and gives each node's peak of anonymous memory meanwhile, in MiB. None may pass the target.
fn with_peaks<T: Send>(nodes: &[Node], work: impl FnOnce() -> T + Send) -> (T, Vec<u64>) {
    let mut peaks = vec![0; nodes.len()];
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            peaks
                .iter_mut()
                .zip(nodes)
                .for_each(|(peak, node)| *peak = (*peak).max(node.anonymous_bytes() >> 20));
            thread::sleep(Duration::from_millis(10));
        }
        assert!(peaks.iter().all(|peak| *peak <= MOST_MEMORY_MIB), "{peaks:?} MiB is over {MOST_MEMORY_MIB}");
        (worker.join().unwrap(), peaks)
    })
}

fn main() {
    quire_harness::chosen(&PARTS, |(name, _)| name).into_iter().for_each(|(_, part)| part());
}
