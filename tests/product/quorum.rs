//! `eager-quorum`, with real processes.

use std::{fs, thread};

use quire_harness::{Cluster, eventually, query};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 10), (2, 20)";

fn cluster() -> Cluster {
    let cluster = Cluster::start(QUIRE, 3, "eager-quorum");
    cluster.nodes[1].sql(TABLE);
    cluster
}

fn set(setting: &str) -> String {
    format!("ALTER DATABASE postgres SET quire.{setting}")
}

#[test]
fn quorums_that_do_not_overlap_are_refused_with_the_rule() {
    let cluster = cluster();
    let node = &cluster.nodes[2];
    node.sql(&set("weights = 'n1=3,n2=1,n3=1'"));
    node.sql(&set("quorum = 'read=2,write=4'"));
    for (setting, reason) in [
        ("quorum = 'read=1,write=4'", "R + W > S"),
        ("quorum = 'read=4,write=2'", "2W > S"),
        ("weights = 'n1=9'", "R + W > S"),
        ("weights = 'n9=1'", "\"n9\""),
        ("concurrency_control = 'timestamp'", "no scheduler"),
        ("commit_protocol = 'one-phase'", "one-phase"),
    ] {
        let error = node.try_sql(&set(setting)).unwrap_err();
        assert!(error.starts_with("22023") && error.contains(reason), "{error}");
    }
    let shown = "SHOW quire.weights; SHOW quire.quorum; SHOW quire.commit_protocol; SELECT DISTINCT role FROM quire.nodes";
    assert_eq!(cluster.agreed(shown), "n1=3,n2=1,n3=1\nread=2,write=4\nthree-phase\npeer");
}

#[test]
fn neither_scheduler_allows_write_skew_and_a_deadlock_names_its_cycle() {
    let cluster = cluster();
    cluster.nodes[0].sql(&set("quorum = 'read-one-write-all'"));
    for (scheduler, code) in [("optimistic", "40001"), ("locking", "40P01")] {
        cluster.nodes[0].sql(&set(&format!("concurrency_control = {scheduler}")));
        cluster.nodes[0].sql("UPDATE t SET n = 15");
        let mut clients = [1, 2].map(|node| cluster.nodes[node].connect());
        for client in &mut clients {
            assert_eq!(
                query(client, "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT sum(n) FROM t").unwrap(),
                "30"
            );
        }
        let errors: Vec<_> = thread::scope(|scope| {
            let withdraw = |(mut client, id): (quire_harness::Client, i32)| {
                scope.spawn(move || {
                    client.batch_execute(&format!("UPDATE t SET n = n - 20 WHERE id = {id}; COMMIT"))
                })
            };
            let threads: Vec<_> = clients.into_iter().zip(1..).map(withdraw).collect();
            threads.into_iter().filter_map(|thread| thread.join().unwrap().err()).collect()
        });
        let error = errors[0].as_db_error().unwrap();
        assert_eq!(error.code().code(), code);
        if scheduler == "locking" {
            let detail = error.detail().unwrap();
            assert!(errors.len() == 1 && detail.contains("on n2") && detail.contains("on n3"), "{detail}");
        }
        assert_eq!(cluster.agreed("SELECT sum(n) FROM t"), (30 - 20 * (2 - errors.len())).to_string());
    }
}

#[test]
fn every_transaction_model_works_and_outlives_a_node() {
    let mut cluster = cluster();
    let children =
        "CREATE TABLE child (id serial PRIMARY KEY, parent int REFERENCES t ON DELETE CASCADE, filler text)";
    cluster.nodes[2].sql(children);
    cluster.nodes.iter().for_each(|node| drop(node.sql("INSERT INTO child (parent) VALUES (1), (2)")));
    cluster.nodes[0]
        .sql("INSERT INTO child (parent, filler) SELECT 2, repeat('x', 10000) FROM generate_series(1, 4000)");
    assert_eq!(cluster.agreed("SELECT count(DISTINCT id), sum(length(filler)) FROM child"), "4006|40000000");
    let mut holder = cluster.nodes[1].connect();
    query(&mut holder, "SELECT pg_advisory_lock(7)").unwrap();
    assert_eq!(cluster.agreed("SELECT pg_try_advisory_lock(7)"), "f");
    cluster.nodes[0].sql("BEGIN; SET LOCAL quire.request_id = 'r'; SELECT quire.saga_step('s', 'INSERT INTO t VALUES (3, 0)'); COMMIT");
    cluster.nodes[0].sql("BEGIN; DELETE FROM t WHERE id = 2; PREPARE TRANSACTION 'p'");
    assert!(cluster.nodes[2].try_sql(&set("mode = 'lazy-master'")).unwrap_err().starts_with("55000"));

    cluster.nodes[0].kill();
    eventually(|| query(&mut holder, "SELECT 1").err().ok_or("the holder is still connected".into()));
    let survivor = &cluster.nodes[2];
    assert_eq!(survivor.sql("SELECT id FROM t FOR UPDATE SKIP LOCKED"), "1");
    assert_eq!(survivor.sql("SELECT quire.committed('r'), quire.committed('other')"), "t|f");
    survivor.sql("COMMIT PREPARED 'p'");
    survivor.sql("SELECT quire.saga_abort('s')");
    cluster.nodes[0].start();
    cluster.nodes[0].await_answer("SELECT (SELECT count(*) FROM child), sum(id) FROM t", "3|4");
}

#[test]
fn weights_follow_the_members_as_they_join_are_wiped_and_leave() {
    let mut cluster = cluster();
    cluster.nodes[0].sql(&set("quorum = 'read-one-write-all'"));
    cluster.add(&[]).start();
    cluster.await_whole();
    assert_eq!(cluster.agreed("SHOW quire.weights"), "n1=1,n2=1,n3=1,n4=1");

    let wiped = &mut cluster.nodes[1];
    wiped.kill();
    fs::remove_dir_all(&wiped.data).unwrap();
    wiped.start();
    cluster.await_whole();
    cluster.nodes[1].sql("INSERT INTO t VALUES (3, 30)");
    cluster.nodes[2].kill();
    cluster.nodes[3].sql("SELECT quire.remove_node('n3')");
    eventually(|| cluster.nodes[3].try_sql("INSERT INTO t VALUES (4, 40) ON CONFLICT DO NOTHING"));
    assert_eq!(cluster.agreed("SELECT sum(n) FROM t; SHOW quire.weights"), "100\nn1=1,n2=1,n4=1");
}
