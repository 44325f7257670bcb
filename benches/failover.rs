//! For how long writes pause after each kind of fault and each change of mode, on three real nodes with default settings.
//!
//! A client writes without rest at a node that is spared. The figure is its longest wait between
//! two commits, as the median of three trials. Cutting a node off needs `tests/isolated.sh`.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{iter, thread};

use quire_harness::{Client, Cluster, Signal, has_own_network, query};

const MODES: [&str; 4] = ["eager-master", "lazy-master", "eager-quorum", "lazy-multi-master"];
const TRIALS: usize = 3;
const COMMITS_AFTER: usize = 200;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Killed,
    Paused,
    CutOff,
}

fn wait_for_commit(client: &mut Client) -> Duration {
    let started = Instant::now();
    while query(client, "UPDATE counter SET n = n + 1").is_err() {
        assert!(started.elapsed() < Duration::from_secs(60), "writes did not resume");
    }
    started.elapsed()
}

fn start(mode: &str) -> Cluster {
    let cluster = Cluster::start(env!("CARGO_BIN_EXE_quire"), 3, mode);
    cluster.nodes[0].sql("CREATE TABLE counter (n int); INSERT INTO counter VALUES (0)");
    cluster.nodes[0].sql("SELECT quire.sync()");
    cluster
}

/// The longest wait of a client at any node while the mode changes.
fn pause_for_switch(cluster: &Cluster, mode: &str) -> Duration {
    let is_done = &AtomicBool::new(false);
    thread::scope(|scope| {
        let watch = |mut client: Client| {
            let waits = iter::from_fn(move || {
                (!is_done.load(Ordering::Relaxed)).then(|| wait_for_commit(&mut client))
            });
            scope.spawn(|| waits.max().unwrap_or_default())
        };
        let clients: Vec<_> = cluster.nodes.iter().map(|node| watch(node.connect())).collect();
        thread::sleep(Duration::from_millis(300));
        let outcome = cluster.nodes[1].try_sql(&format!("ALTER DATABASE postgres SET quire.mode = '{mode}'"));
        thread::sleep(Duration::from_millis(300));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
        clients.into_iter().map(|client| client.join().unwrap()).max().unwrap()
    })
}

fn pause(cluster: &mut Cluster, fault: Fault, strikes_master: bool) -> Duration {
    cluster.await_whole();
    let name = cluster.nodes[0].sql("SELECT name FROM quire.nodes WHERE role = 'master'");
    let master = cluster.nodes.iter().position(|node| node.name == name).unwrap_or(0);
    let (victim, spared) = (if strikes_master { master } else { (master + 1) % 3 }, (master + 2) % 3);
    let (mut client, mut cut) = (cluster.nodes[spared].connect(), None);
    match fault {
        Fault::Killed => cluster.nodes[victim].kill(),
        Fault::Paused => cluster.nodes[victim].signal(Signal::STOP),
        Fault::CutOff => cut = Some(cluster.cut_off(victim)),
    }
    let longest = (0..COMMITS_AFTER).map(|_| wait_for_commit(&mut client)).max().unwrap();
    match fault {
        Fault::Killed => cluster.nodes[victim].start(),
        Fault::Paused => cluster.nodes[victim].signal(Signal::CONT),
        Fault::CutOff => drop(cut),
    }
    longest
}

fn main() {
    for from in MODES {
        let cluster = start(from);
        for to in MODES.into_iter().filter(|to| *to != from) {
            println!("{from} to {to}: {:.2} s", pause_for_switch(&cluster, to).as_secs_f64());
            pause_for_switch(&cluster, from);
        }
    }
    for mode in &MODES[..3] {
        let mut cluster = start(mode);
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
                "{mode:13} {:7} the master or first peer: {master:.2} s   another node: {replica:.2} s",
                format!("{fault:?}")
            );
        }
    }
}
