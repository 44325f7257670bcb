//! How long a node of `lazy-multi-master` takes to catch up, by how much it has missed and by the table's size.

use std::fs;
use std::time::Instant;

use quire_harness::Cluster;

use crate::{QUIRE, pgbench};

const CLIENTS: u32 = 16;
const LAST: &str = "SELECT n FROM counters WHERE id = 0";

/// From the node's start until it shows the last of `commits` that it was away for.
fn seconds_to_catch_up(cluster: &mut Cluster, rows: u32, commits: u32) -> f64 {
    // So that its start has nothing to replay.
    cluster.nodes[2].sql("CHECKPOINT");
    cluster.nodes[2].kill();
    let (writer, each) = (&cluster.nodes[0], commits / CLIENTS);
    let script = writer.data.with_extension("sql");
    fs::write(
        &script,
        format!("\\set id random(1, {rows})\nUPDATE counters SET n = n + 1 WHERE id = :id;\n"),
    )
    .unwrap();
    pgbench(writer, &format!("-n -c {CLIENTS} -j 2 -M prepared -t {each} -f {}", script.display()));
    let last = writer.sql("UPDATE counters SET n = n + 1 WHERE id = 0 RETURNING n; SELECT quire.sync()");
    let started = Instant::now();
    cluster.nodes[2].start();
    cluster.nodes[2].await_answer(LAST, last.trim());
    let seconds = started.elapsed().as_secs_f64();
    cluster.await_whole();
    cluster.agreed("SELECT sum(n) FROM counters");
    println!("{rows} rows, {commits} commits missed: {seconds:.2} s");
    seconds
}

pub fn run() {
    let [small, large] = [100_000, 1_000_000].map(|rows| {
        let mut cluster = Cluster::start(QUIRE, 3, "eager-master");
        cluster.nodes[0].sql(&format!(
            "CREATE TABLE counters (id int PRIMARY KEY, n int); INSERT INTO counters SELECT generate_series(0, {rows}), 0"
        ));
        cluster.nodes[0].sql("ALTER DATABASE postgres SET quire.mode = 'lazy-multi-master'");
        cluster.await_whole();
        [16_000, 64_000].map(|commits| seconds_to_catch_up(&mut cluster, rows, commits))
    });
    assert!(
        small[1] < 6.0 * small[0] && large[1] < 6.0 * large[0],
        "four times as much takes far longer than that"
    );
    assert!(large[1] < 2.0 * small[1], "the time grows with the table");
}
