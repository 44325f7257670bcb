//! The three schedulers at low and at high contention, on one real node.
//!
//! Each transaction reads two accounts and moves money between them, and is retried until it commits.
//! So the rate is of useful work, and what a scheduler aborts counts against it.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use quire_harness::{Client, Cluster, query};

const CLIENTS: u64 = 16;
const CONTENTIONS: [(&str, u32); 2] = [("low contention", 100_000), ("high contention", 10)];

/// Returns how many attempts were aborted.
fn transfer(client: &mut Client, random: &mut fastrand::Rng, accounts: u32) -> u64 {
    let (from, to) = (random.u32(..accounts), random.u32(..accounts));
    let statements = [
        "BEGIN ISOLATION LEVEL SERIALIZABLE".into(),
        format!("SELECT sum(balance) FROM accounts WHERE id IN ({from}, {to})"),
        format!("UPDATE accounts SET balance = balance - 1 WHERE id = {from}"),
        format!("UPDATE accounts SET balance = balance + 1 WHERE id = {to}"),
        "COMMIT".into(),
    ];
    let mut aborts = 0;
    while let Err(error) = statements.iter().try_for_each(|sql| query(client, sql).map(drop)) {
        assert!(error.starts_with("40001") || error.starts_with("40P01"), "{error}");
        query(client, "ROLLBACK").unwrap();
        aborts += 1;
        // Without a growing, random pause, retries can go on aborting each other.
        thread::sleep(Duration::from_micros(random.u64(..100 << aborts.min(8))));
    }
    aborts
}

fn schedulers(criterion: &mut Criterion) {
    let cluster = Cluster::start(env!("CARGO_BIN_EXE_quire"), 1, "eager-master");
    let node = &cluster.nodes[0];
    node.sql("CREATE TABLE accounts (id int PRIMARY KEY, balance int NOT NULL)");
    node.sql(&format!("INSERT INTO accounts SELECT id, 0 FROM generate_series(0, {}) id", CONTENTIONS[0].1));
    let mut clients: Vec<_> =
        (0..CLIENTS).map(|seed| (node.connect(), fastrand::Rng::with_seed(seed))).collect();
    for (contention, accounts) in CONTENTIONS {
        let mut group = criterion.benchmark_group(contention);
        group.throughput(Throughput::Elements(CLIENTS)).sample_size(10);
        group.warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(3));
        for scheduler in ["locking", "optimistic", "timestamp"] {
            node.sql(&format!("ALTER DATABASE postgres SET quire.concurrency_control = {scheduler}"));
            let (mut commits, aborts) = (0, &AtomicU64::new(0));
            group.bench_function(BenchmarkId::from_parameter(scheduler), |bencher| {
                bencher.iter_custom(|rounds| {
                    let start = Instant::now();
                    thread::scope(|scope| {
                        for (client, random) in &mut clients {
                            scope.spawn(move || {
                                for _ in 0..rounds {
                                    aborts.fetch_add(transfer(client, random, accounts), Ordering::Relaxed);
                                }
                            });
                        }
                    });
                    commits += rounds * CLIENTS;
                    start.elapsed()
                });
            });
            if commits > 0 {
                let ratio = aborts.load(Ordering::Relaxed) as f64 / commits as f64;
                println!("{contention}/{scheduler}: {ratio:.2} aborts for each commit");
            }
        }
    }
    assert_eq!(node.sql("SELECT sum(balance) FROM accounts"), "0");
}

criterion_group!(benches, schedulers);
criterion_main!(benches);
