//! The most anonymous memory that a node uses over work that is far larger. It needs `pgbench`.
//!
//! First one node loads ten million rows, builds their primary key and sorts them. Then a second
//! joins that database while it is under load, and must end with the same data.
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use quire_harness::{Cluster, Node};

const SCALE: &str = "100";
const TARGET_MIB: u64 = 512;

/// Does `work`, and reports each node's peak meanwhile.
fn measure(what: &str, nodes: &[Node], work: impl FnOnce() + Send) {
    let (started, mut peaks) = (Instant::now(), vec![0; nodes.len()]);
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            peaks
                .iter_mut()
                .zip(nodes)
                .for_each(|(peak, node)| *peak = (*peak).max(node.anonymous_bytes() >> 20));
            thread::sleep(Duration::from_millis(10));
        }
    });
    println!("{what}: {:.0} s, peak {peaks:?} MiB", started.elapsed().as_secs_f64());
    assert!(peaks.iter().all(|peak| *peak <= TARGET_MIB), "the target is {TARGET_MIB} MiB");
}

fn pgbench(node: &Node, arguments: &[&str]) {
    let output =
        Command::new("pgbench").args(arguments).arg(node.url("postgres")).stdin(Stdio::null()).output();
    let output = output.expect("pgbench, from PostgreSQL, must be installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn main() {
    let mut cluster = Cluster::start(env!("CARGO_BIN_EXE_quire"), 1, "eager-master");
    let first = &cluster.nodes[0];
    measure("pgbench -i -s 100", &cluster.nodes, || pgbench(first, &["-q", "-i", "-s", SCALE]));
    let sort = "SELECT count(*) FROM (SELECT filler, aid FROM pgbench_accounts ORDER BY aid % 1000, aid DESC OFFSET 1) sorted";
    measure("sorting ten million rows", &cluster.nodes, || assert_eq!(first.sql(sort), "9999999"));

    first.sql("CHECKPOINT");
    cluster.add(&[]).start();
    measure("joining under load", &cluster.nodes, || {
        thread::scope(|scope| {
            let joining = scope.spawn(|| cluster.await_whole());
            while !joining.is_finished() {
                pgbench(&cluster.nodes[0], &["-n", "-c", "16", "-j", "2", "-T", "3"]);
            }
        });
    });
    let digest = "SELECT count(*), sum(aid::bigint * abalance) FROM pgbench_accounts; SELECT count(*), sum(delta) FROM pgbench_history";
    println!("both nodes hold {:?}", cluster.agreed(digest));
}
