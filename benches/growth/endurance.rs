//! Updates without end: checkpoints must not stall them, and neither disk nor memory may keep growing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, thread};

use quire_harness::{Cluster, Node, query};

use crate::{QUIRE, pgbench, with_peaks};

/// TPC-B without its history, so that the data itself does not grow.
const UPDATES: &str = "\\set account random(1, 1000000)
\\set branch random(1, 10)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :account;
UPDATE pgbench_branches SET bbalance = bbalance + 1 WHERE bid = :branch;
COMMIT;";
const COMMITS: &str = "SELECT sum(bbalance) FROM pgbench_branches";

fn start() -> Cluster {
    let cluster = Cluster::alone(QUIRE);
    pgbench(&cluster.nodes[0], "-i -q -s 10");
    cluster.nodes[0].sql("CHECKPOINT");
    cluster
}

fn update_for(node: &Node, seconds: u32) {
    let script = node.data.with_extension("sql");
    fs::write(&script, UPDATES).unwrap();
    pgbench(node, &format!("-n -c 16 -j 2 -M prepared -T {seconds} -f {}", script.display()));
}

fn disk_mib(node: &Node) -> u64 {
    let files = fs::read_dir(&node.data).unwrap().filter_map(|file| file.ok()?.metadata().ok());
    files.map(|file| file.len()).sum::<u64>() >> 20
}

pub fn under_a_snapshot() {
    let cluster = start();
    let (node, mut reader) = (&cluster.nodes[0], cluster.nodes[0].connect());
    query(&mut reader, &format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {COMMITS}")).unwrap();
    let ((), peaks) = with_peaks(&cluster.nodes, || update_for(node, 120));
    assert_eq!(query(&mut reader, "SELECT sum(abalance) FROM pgbench_accounts").unwrap(), "0");
    println!(
        "{} commits under one snapshot: peak {} MiB, {} MiB on disk",
        node.sql(COMMITS),
        peaks[0],
        disk_mib(node)
    );
}

pub fn for_ten_minutes() {
    let (cluster, is_over, mut seconds) = (start(), AtomicBool::new(false), Vec::new());
    let (node, mut reader) = (&cluster.nodes[0], cluster.nodes[0].connect());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                seconds.push((query(&mut reader, COMMITS).unwrap().parse::<u64>().unwrap(), disk_mib(node)));
                thread::sleep(Duration::from_secs(1));
            }
        });
        update_for(node, 600);
        is_over.store(true, Ordering::Relaxed);
    });
    // The first and the last are only partly under load.
    let mut rates: Vec<_> =
        seconds[1..seconds.len() - 1].windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
    rates.sort_unstable();
    let (slowest, median) = (rates[0], rates[rates.len() / 2]);
    let (early, late) = seconds.split_at(seconds.len() / 2);
    let [early, late] = [early, late].map(|half| half.iter().map(|(_, mib)| *mib).max().unwrap());
    println!(
        "ten minutes: median {median}/s, slowest second {slowest}/s; at most {early} MiB on disk, then {late} MiB"
    );
    assert!(slowest * 2 >= median && late <= early + early / 10);
}
