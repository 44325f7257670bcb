//! For how long writes pause after each kind of fault, on three real nodes with default settings.
//!
//! A client writes without rest at a node that is spared. The figure is its longest wait between
//! two commits, as the median of three trials. Cutting a node off needs `tests/isolated.sh`.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

use std::time::{Duration, Instant};

use quire_harness::{Cluster, Signal, has_own_network, query};

const TRIALS: usize = 3;
const COMMITS_AFTER: usize = 200;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Killed,
    Paused,
    CutOff,
}

fn pause(cluster: &mut Cluster, fault: Fault, strikes_master: bool) -> Duration {
    let master = cluster.master();
    let (victim, spared) = (if strikes_master { master } else { (master + 1) % 3 }, (master + 2) % 3);
    let (mut client, mut cut) = (cluster.nodes[spared].connect(), None);
    match fault {
        Fault::Killed => cluster.nodes[victim].kill(),
        Fault::Paused => cluster.nodes[victim].signal(Signal::STOP),
        Fault::CutOff => cut = Some(cluster.cut_off(victim)),
    }
    let wait_for_commit = |_| {
        let started = Instant::now();
        while query(&mut client, "UPDATE counter SET n = n + 1").is_err() {
            assert!(started.elapsed() < Duration::from_secs(60), "writes did not resume");
        }
        started.elapsed()
    };
    let longest = (0..COMMITS_AFTER).map(wait_for_commit).max().unwrap();
    match fault {
        Fault::Killed => cluster.nodes[victim].start(),
        Fault::Paused => cluster.nodes[victim].signal(Signal::CONT),
        Fault::CutOff => drop(cut),
    }
    longest
}

fn main() {
    for mode in ["eager-master", "lazy-master"] {
        let mut cluster = Cluster::start(env!("CARGO_BIN_EXE_quire"), 3, mode);
        cluster.nodes[0].sql("CREATE TABLE counter (n int); INSERT INTO counter VALUES (0)");
        cluster.nodes[0].sql("SELECT quire.sync()");
        for fault in [Fault::Killed, Fault::Paused, Fault::CutOff] {
            if matches!(fault, Fault::CutOff) && !has_own_network() {
                println!("{mode:13} CutOff: not measured; run this under tests/isolated.sh");
                continue;
            }
            let [master, replica] = [true, false].map(|strikes_master| {
                let mut pauses = [(); TRIALS].map(|()| pause(&mut cluster, fault, strikes_master));
                pauses.sort();
                pauses[TRIALS / 2].as_secs_f64()
            });
            println!(
                "{mode:13} {:7} the master: {master:.2} s   a replica: {replica:.2} s",
                format!("{fault:?}")
            );
        }
    }
}
