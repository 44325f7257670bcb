//! The most anonymous memory that a node uses over work that is far larger.
//!
//! First one node loads ten million rows, builds their primary key and sorts them. Then a second
//! joins that database while it is under load, and must end with the same data.

use std::thread;
use std::time::Instant;

use quire_harness::{Cluster, Node};

use crate::{QUIRE, pgbench, with_peaks};

fn measure(what: &str, nodes: &[Node], work: impl FnOnce() + Send) {
    let (started, ((), peaks)) = (Instant::now(), with_peaks(nodes, work));
    println!("{what}: {:.0} s, peak {peaks:?} MiB", started.elapsed().as_secs_f64());
}

pub fn run() {
    let mut cluster = Cluster::start(QUIRE, 1, "eager-master");
    let first = &cluster.nodes[0];
    measure("pgbench -i -s 100", &cluster.nodes, || drop(pgbench(first, "-i -q -s 100")));
    let sort = "SELECT count(*) FROM (SELECT filler, aid FROM pgbench_accounts ORDER BY aid % 1000, aid DESC OFFSET 1) sorted";
    measure("sorting ten million rows", &cluster.nodes, || assert_eq!(first.sql(sort), "9999999"));

    first.sql("CHECKPOINT");
    cluster.add(&[]).start();
    measure("joining under load", &cluster.nodes, || {
        thread::scope(|scope| {
            let joining = scope.spawn(|| cluster.await_whole());
            while !joining.is_finished() {
                pgbench(&cluster.nodes[0], "-n -c 16 -j 2 -T 3");
            }
        });
    });
    let digest = "SELECT count(*), sum(aid::bigint * abalance) FROM pgbench_accounts; SELECT count(*), sum(delta) FROM pgbench_history";
    println!("both nodes hold {:?}", cluster.agreed(digest));
}
