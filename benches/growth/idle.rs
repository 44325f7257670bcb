//! What a node costs when nobody asks anything of it.

use std::time::Duration;
use std::{fs, thread};

use quire_harness::{Cluster, Node, query};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::QUIRE;

const WATCH_FOR: Duration = Duration::from_secs(5);
const CONNECTIONS: usize = 1_000;

fn processor_time(node: &Node) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", node.process_id())).unwrap();
    let accounts =
        threads.filter_map(|thread| fs::read_to_string(thread.unwrap().path().join("schedstat")).ok());
    Duration::from_nanos(accounts.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
}

pub fn run() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let cluster = Cluster::start(QUIRE, 3, "eager-master");
    let node = &cluster.nodes[0];
    node.sql("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let before = processor_time(node);
    thread::sleep(WATCH_FOR);
    let percent = 100.0 * (processor_time(node) - before).div_duration_f64(WATCH_FOR);
    let idle_mib = node.anonymous_bytes() >> 20;

    let mut clients: Vec<_> = (0..CONNECTIONS).map(|_| node.connect()).collect();
    clients
        .iter_mut()
        .for_each(|client| assert_eq!(query(client, "SELECT id FROM t WHERE id = 1").unwrap(), "1"));
    let added_mib = (node.anonymous_bytes() >> 20) - idle_mib;
    println!(
        "an idle master of three: {idle_mib} MiB, {percent:.1}% of a core; {CONNECTIONS} connections add {added_mib} MiB"
    );
    assert!(idle_mib < 50 && percent < 2.0 && added_mib < 100);
}
