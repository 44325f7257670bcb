//! `quire check`, with clients at every node, while masters are killed, paused and cut off.

use std::process::Command;
use std::thread;

use quire_harness::{Cluster, Signal, eventually};

use crate::{MODES, QUIRE, run};

/// Waits until the other nodes have failed over, and commit again.
fn await_successor(cluster: &Cluster, master: usize) {
    let (old, other) = (&cluster.nodes[master].name, &cluster.nodes[(master + 1) % 3]);
    other.await_answer(
        &format!("SELECT count(*) FROM quire.nodes WHERE role = 'master' AND name <> '{old}'"),
        "1",
    );
    eventually(|| other.try_sql("INSERT INTO pulse VALUES (1)"));
}

#[test]
fn histories_are_clean_through_real_faults() {
    for mode in MODES {
        let mut cluster = Cluster::start(QUIRE, 3, mode);
        cluster.nodes[0].sql("CREATE TABLE pulse (a int)");
        let mut check = Command::new(QUIRE);
        check.args(["check", "--duration", "15"]).args(cluster.nodes.iter().map(|node| node.url("postgres")));
        let checking = thread::spawn(move || run(&mut check));
        cluster.nodes[0]
            .await_answer("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'quire_check%'", "1");

        while !checking.is_finished() {
            let master = cluster.master();
            let cut = cluster.cut_off(master);
            await_successor(&cluster, master);
            drop(cut);

            let master = cluster.master();
            cluster.nodes[master].signal(Signal::STOP);
            await_successor(&cluster, master);
            cluster.nodes[master].signal(Signal::CONT);

            let master = cluster.master();
            cluster.nodes[master].kill();
            await_successor(&cluster, master);
            cluster.nodes[master].start();
        }
        println!("{mode}: {}", checking.join().unwrap());
    }
}
