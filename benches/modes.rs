//! Commit latency and throughput in each mode, on three real nodes.
//!
//! Every commit is flushed. A lazy cluster's clock stops only when its replicas have caught up, so
//! its throughput is one that it could keep up. The first node is the master, and has all the clients, where there is one.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

use std::thread;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use quire_harness::{Client, Cluster};

const MASTER_MODES: [&str; 2] = ["eager-master", "lazy-master"];
const SETUPS: [(&str, Option<&str>); 5] = [
    (MASTER_MODES[0], None),
    ("eager-quorum", Some("three-phase")),
    ("eager-quorum", Some("two-phase")),
    (MASTER_MODES[1], None),
    ("lazy-multi-master", None),
];
const CLIENTS: usize = 16;
const ROWS_EACH: i32 = 1_000;

/// A connection that updates rows of its own, one to a commit.
struct Writer {
    client: Client,
    update: postgres::Statement,
    first_row: i32,
    commits: i32,
}

impl Writer {
    fn new(cluster: &Cluster, node: usize, number: usize) -> Self {
        let mut client = cluster.nodes[node].connect();
        let update = client.prepare("UPDATE counters SET n = n + 1 WHERE id = $1").unwrap();
        Self { client, update, first_row: number as i32 * ROWS_EACH, commits: 0 }
    }

    fn commit(&mut self) {
        self.commits += 1;
        assert_eq!(
            self.client.execute(&self.update, &[&(self.first_row + self.commits % ROWS_EACH)]).unwrap(),
            1
        );
    }
}

fn modes(criterion: &mut Criterion) {
    for (mode, protocol) in SETUPS {
        let cluster = Cluster::start(env!("CARGO_BIN_EXE_quire"), 3, mode);
        if let Some(protocol) = protocol {
            cluster.nodes[0]
                .sql(&format!("ALTER DATABASE postgres SET quire.commit_protocol = '{protocol}'"));
        }
        let (has_master, mode) = (
            MASTER_MODES.contains(&mode),
            &protocol.map_or(mode.into(), |protocol| format!("{mode}, {protocol}")),
        );
        let rows = CLIENTS as i32 * ROWS_EACH;
        cluster.nodes[0].sql("CREATE TABLE counters (id int PRIMARY KEY, n bigint)");
        cluster.nodes[0]
            .sql(&format!("INSERT INTO counters SELECT id, 0 FROM generate_series(0, {rows}) id"));
        cluster.nodes[0].sql("SELECT quire.sync()");

        for (place, node) in [("latency at the first node", 0), ("latency at another node", 1)] {
            let mut writer = Writer::new(&cluster, node, 0);
            criterion.benchmark_group(place).bench_function(BenchmarkId::from_parameter(mode), |bencher| {
                bencher.iter(|| writer.commit())
            });
        }

        let writer = |number| Writer::new(&cluster, if has_master { 0 } else { number % 3 }, number);
        let mut writers: Vec<_> = (0..CLIENTS).map(writer).collect();
        let mut group = criterion.benchmark_group("throughput of 16 clients");
        group.throughput(Throughput::Elements(CLIENTS as u64)).sample_size(10);
        group.bench_function(BenchmarkId::from_parameter(mode), |bencher| {
            bencher.iter_custom(|rounds| {
                let started = Instant::now();
                thread::scope(|scope| {
                    for writer in &mut writers {
                        scope.spawn(move || (0..rounds).for_each(|_| writer.commit()));
                    }
                });
                writers[..3]
                    .iter_mut()
                    .for_each(|writer| writer.client.batch_execute("SELECT quire.sync()").unwrap());
                started.elapsed()
            });
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(4));
    targets = modes
}
criterion_main!(benches);
