//! Eager against lazy: commit latency, throughput and replica lag in each mode, on real nodes, as the network's
//! delay, the number of nodes and the contention change.
//!
//! Every commit is flushed. A lazy cluster's clock stops only when its replicas have caught up, so its throughput
//! is one that it could keep up. A whole run ends with a table, and draws the plots in `docs/plots`.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

mod trial;

use std::collections::BTreeMap;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use quire_harness::plot;

use crate::trial::{CLIENTS, Conditions, Figures, Setup, Trial};

const SETUPS: [Setup; 5] = [
    Setup { mode: "eager-master", protocol: None },
    Setup { mode: "eager-quorum", protocol: Some("three-phase") },
    Setup { mode: "eager-quorum", protocol: Some("two-phase") },
    Setup { mode: "lazy-master", protocol: None },
    Setup { mode: "lazy-multi-master", protocol: None },
];
const USUAL: Conditions = Conditions { nodes: 3, delay_ms: 0, rows: 100_000 };

type Results = BTreeMap<(Conditions, Setup), Figures>;

/// `None` if criterion's filter has left either part out.
fn measure(criterion: &mut Criterion, conditions: Conditions, setup: Setup) -> Option<Figures> {
    let (mut group, mut trial) = (criterion.benchmark_group(conditions.to_string()), None);
    group.sampling_mode(SamplingMode::Flat);
    for clients in [1, CLIENTS] {
        group.throughput(Throughput::Elements(clients as u64));
        group.bench_function(BenchmarkId::new(setup.to_string(), clients), |bencher| {
            let trial = trial.get_or_insert_with(|| Trial::start(setup, conditions));
            bencher
                .iter_custom(|rounds| if clients == 1 { trial.alone(rounds) } else { trial.crowded(rounds) });
        });
    }
    trial?.figures()
}

fn print_table(results: &Results) {
    println!(
        "| Conditions | Mode | One client: median, 99th (ms) | {CLIENTS} clients: median, 99th (ms) | Commits/s | Lag: median, 99th (ms) |"
    );
    println!("|---|---|--:|--:|--:|--:|");
    for ((conditions, setup), Figures { alone, crowded, commits_per_second, lag }) in results {
        println!("| {conditions} | {setup} | {alone} | {crowded} | {commits_per_second:.0} | {lag} |");
    }
}

fn draw(
    results: &Results,
    name: &str,
    title: &str,
    sweep: &[(String, Conditions)],
    pick: fn(&Figures) -> f64,
) {
    let line = |setup: Setup| {
        let values = sweep.iter().map(|(_, conditions)| results.get(&(*conditions, setup)).map(pick));
        Some((setup.to_string(), values.collect::<Option<_>>()?))
    };
    if let Some(series) = SETUPS.into_iter().map(line).collect::<Option<Vec<_>>>() {
        plot::lines(name, title, &sweep.iter().map(|(step, _)| step.clone()).collect::<Vec<_>>(), &series);
    }
}

fn main() {
    let criterion = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(200));
    let mut criterion = criterion.measurement_time(Duration::from_millis(1_500)).configure_from_args();
    let delays = [0, 1, 20].map(|delay_ms| (format!("{delay_ms} ms"), Conditions { delay_ms, ..USUAL }));
    let sizes = [3, 5, 7].map(|nodes| (format!("{nodes} nodes"), Conditions { nodes, ..USUAL }));
    let contention = [USUAL.rows, 100, 4].map(|rows| (format!("{rows} rows"), Conditions { rows, ..USUAL }));

    let mut results = Results::new();
    for &(_, conditions) in delays.iter().chain(&sizes[1..]).chain(&contention[1..]) {
        for setup in SETUPS {
            results.extend(
                measure(&mut criterion, conditions, setup).map(|figures| ((conditions, setup), figures)),
            );
        }
    }
    print_table(&results);
    draw(&results, "delay", "Commit latency (ms), by one-way delay", &delays, |figures| {
        figures.alone.median_ms
    });
    draw(&results, "nodes", "Commits a second, by cluster size", &sizes, |figures| {
        figures.commits_per_second
    });
    draw(&results, "contention", "Commits a second, by table size", &contention, |figures| {
        figures.commits_per_second
    });
}
