//! Nodes whose flushes are held up, by `strace`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use quire_harness::{Cluster, Node};

use crate::QUIRE;

/// Each flush of a node takes this much longer, until this is dropped.
struct SlowDisk(Child);

impl SlowDisk {
    fn new(node: &Node, seconds: u32) -> Self {
        let mut strace = Command::new("strace");
        strace.args([
            "-f",
            "-o",
            "/dev/null",
            "-e",
            "trace=fsync,fdatasync",
            "-p",
            &node.process_id().to_string(),
        ]);
        strace.arg(format!("--inject=fsync,fdatasync:delay_exit={seconds}s"));
        let mut strace = strace.stderr(Stdio::piped()).spawn().unwrap();
        let mut first_line = String::new();
        BufReader::new(strace.stderr.as_mut().unwrap()).read_line(&mut first_line).unwrap();
        assert!(first_line.contains("attached"), "{first_line}");
        Self(strace)
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[test]
fn a_master_with_a_slow_disk_stays_the_master() {
    let cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql("CREATE TABLE t (a int)");
    let slow = SlowDisk::new(&cluster.nodes[0], 3);
    let took = cluster.nodes[1].sql(
        "CREATE TEMP TABLE began AS SELECT clock_timestamp() AS at; BEGIN; INSERT INTO t VALUES (1); COMMIT;
         SELECT clock_timestamp() - at >= '3 s' FROM began",
    );
    drop(slow);
    assert_eq!((took.as_str(), cluster.master()), ("t", 0));
    assert!(cluster.nodes.iter().all(|node| !node.log().contains("failing over")));
}

#[test]
fn a_quorum_does_not_wait_for_a_disk_that_never_answers() {
    let cluster = Cluster::start(QUIRE, 3, "eager-quorum");
    cluster.nodes[0].sql("CREATE TABLE t (n int); INSERT INTO t VALUES (0)");
    let slow = SlowDisk::new(&cluster.nodes[0], 3_600);
    (0..40).for_each(|count| drop(cluster.nodes[1 + count % 2].sql("UPDATE t SET n = n + 1")));
    drop(slow);
    assert_eq!(cluster.agreed("TABLE t"), "40");
}
