//! TPC-H's 22 queries on one node and on PostgreSQL, whose tools must be on the `PATH`. Answers must agree.
//!
//! `SCALE` is the scale factor, 0.1 by default. With `EXPLAIN` set, it also prints Quire's plans as they ran.
//! PostgreSQL has Quire's `work_mem`, room for all its data in `shared_buffers`, and no JIT. It is timed with
//! one process for a query, as Quire has, and then with its parallel workers.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

use std::time::Instant;

use quire_harness::{Client, Cluster, Postgres, query, tpch};

const RUNS: usize = 3;

/// The answer, and the least time that it took, in milliseconds.
fn time(client: &mut Client, sql: &str) -> (Vec<String>, f64) {
    let runs = (0..RUNS).map(|_| {
        let started = Instant::now();
        (tpch::answer(client, sql), started.elapsed().as_secs_f64() * 1000.0)
    });
    runs.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap()
}

fn main() {
    let scale: f64 = std::env::var("SCALE").map_or(0.1, |scale| scale.parse().unwrap());
    let postgres = Postgres::with_settings(&format!(
        "-c shared_buffers={:.0}MB -c work_mem=64MB -c jit=off",
        128.0 + 2048.0 * scale
    ));
    let cluster = Cluster::start(env!("CARGO_BIN_EXE_quire"), 1, "eager-master");
    let [mut quire, mut serial, mut parallel] =
        [cluster.nodes[0].connect(), postgres.connect(), postgres.connect()];
    query(&mut serial, "SET max_parallel_workers_per_gather = 0").unwrap();
    for client in [&mut quire, &mut serial] {
        tpch::load(client, scale);
        query(client, tpch::INDEXES).unwrap();
        query(client, "CHECKPOINT").unwrap();
    }
    println!("query  quire ms  postgresql ms  ratio  parallel ms");
    let mut totals = [0.0; 3];
    for (sql, number) in tpch::queries(scale).iter().zip(1..) {
        let [(answer, own), (expected, other), (_, shared)] =
            [&mut quire, &mut serial, &mut parallel].map(|client| time(client, sql));
        assert!(answer == expected, "query {number} has another answer");
        println!("{number:5} {own:9.1} {other:14.1} {:6.2} {shared:12.1}", own / other);
        if std::env::var_os("EXPLAIN").is_some() {
            println!("{}", query(&mut quire, &format!("EXPLAIN (ANALYZE, TIMING OFF) {sql}")).unwrap());
        }
        totals = [totals[0] + own, totals[1] + other, totals[2] + shared];
    }
    println!("  all {:9.1} {:14.1} {:6.2} {:12.1}", totals[0], totals[1], totals[0] / totals[1], totals[2]);
}
