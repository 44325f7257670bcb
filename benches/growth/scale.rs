//! Throughput, memory and the time to restart, with one million accounts and with ten million.

use std::time::Instant;

use quire_harness::{Cluster, figure_after};

use crate::{QUIRE, pgbench, with_peaks};

const LEAST_SHARE: f64 = 0.8;

/// The rates of reading and of writing.
fn measure(scale: u32) -> [f64; 2] {
    let mut cluster = Cluster::alone(QUIRE);
    let node = &cluster.nodes[0];
    pgbench(node, &format!("-i -q -s {scale}"));
    node.sql("CHECKPOINT");
    node.sql("SELECT count(*) FROM pgbench_accounts");
    let rate = |script| {
        figure_after("tps =", &pgbench(node, &format!("-n -c 16 -j 2 -T 30 -M prepared -b {script}")))
    };
    let ([reads, writes], peaks) = with_peaks(&cluster.nodes, || ["select-only", "tpcb-like"].map(rate));

    let node = &mut cluster.nodes[0];
    node.kill();
    let started = Instant::now();
    node.start();
    node.sql("SELECT abalance FROM pgbench_accounts WHERE aid = 1");
    println!(
        "scale {scale}: {reads:.0} reads/s, {writes:.0} writes/s, peak {} MiB, restart after kill -9 {:.2} s",
        peaks[0],
        started.elapsed().as_secs_f64()
    );
    [reads, writes]
}

pub fn run() {
    let [small, large] = [10, 100].map(measure);
    assert!(small.iter().zip(large).all(|(small, large)| large / small > LEAST_SHARE));
}
