//! Locks, schedulers and prepared transactions, with clients at different nodes of a real cluster.

use std::thread;

use quire_harness::{Cluster, eventually, query};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 10), (2, 20)";

fn code(outcome: Result<String, String>) -> String {
    outcome.unwrap_or_else(|error| error[..5].to_owned())
}

#[test]
fn no_scheduler_allows_write_skew_between_replicas() {
    let cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql(TABLE);
    for scheduler in ["optimistic", "timestamp", "locking"] {
        cluster.nodes[1].sql(&format!("ALTER DATABASE postgres SET quire.concurrency_control = {scheduler}"));
        assert_eq!(cluster.agreed("SHOW quire.concurrency_control"), scheduler);
        cluster.nodes[0].sql("UPDATE t SET n = 15");
        let mut clients = [1, 2].map(|node| cluster.nodes[node].connect());
        for client in &mut clients {
            query(client, "BEGIN ISOLATION LEVEL SERIALIZABLE").unwrap();
            assert_eq!(query(client, "SELECT sum(n) FROM t").unwrap(), "30");
        }
        thread::scope(|scope| {
            for (client, id) in clients.iter_mut().zip(1..) {
                scope.spawn(move || {
                    query(client, &format!("UPDATE t SET n = n - 20 WHERE id = {id}; COMMIT"))
                });
            }
        });
        assert_eq!(cluster.agreed("SELECT sum(n) FROM t"), "10", "{scheduler}");
    }
}

#[test]
fn locks_are_cluster_wide_and_a_connection_that_loses_one_is_closed() {
    let mut cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql(TABLE);
    let (mut holder, mut bystander) = (cluster.nodes[1].connect(), cluster.nodes[1].connect());
    query(&mut holder, "BEGIN; LOCK t; UPDATE t SET n = 0; SELECT pg_advisory_lock(7)").unwrap();
    assert_eq!(cluster.agreed("SELECT pg_try_advisory_lock(7)"), "f");
    thread::scope(|scope| {
        let reader = scope.spawn(|| cluster.nodes[2].sql("SELECT sum(n) FROM t"));
        cluster.nodes[1].await_answer("SELECT relation FROM quire.lock_waits WHERE blocker_pid > 0", "t");
        query(&mut holder, "COMMIT").unwrap();
        assert_eq!(reader.join().unwrap(), "0");
    });

    cluster.nodes[0].kill();
    eventually(|| query(&mut holder, "SELECT 1").err().ok_or("the holder is still connected".into()));
    cluster.nodes[2].await_answer("SELECT pg_try_advisory_xact_lock(7)", "t");
    assert_eq!(query(&mut bystander, "SELECT 1").unwrap(), "1");
}

#[test]
fn a_replica_follows_a_moved_row_and_its_ddl_waits_for_its_readers() {
    const WAITS: &str = "SELECT locktype FROM quire.lock_waits";
    let cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql(TABLE);
    let mut holder = cluster.nodes[1].connect();
    query(&mut holder, "BEGIN; UPDATE t SET id = 3 WHERE id = 1; INSERT INTO t VALUES (1, 10)").unwrap();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| cluster.nodes[2].sql("UPDATE t SET n = 11 WHERE n = 10 RETURNING id"));
        cluster.nodes[0].await_answer(WAITS, "row");
        query(&mut holder, "COMMIT; BEGIN; SELECT * FROM t").unwrap();
        assert_eq!(waiter.join().unwrap(), "3");

        scope.spawn(|| cluster.nodes[1].sql("TRUNCATE t"));
        cluster.nodes[0].await_answer(WAITS, "table");
        query(&mut holder, "INSERT INTO t VALUES (4, 40); COMMIT").unwrap();
    });
    assert_eq!(cluster.agreed("SELECT count(*) FROM t"), "0");
}

#[test]
fn a_prepared_transaction_outlives_the_master_and_any_node_finishes_it() {
    for (mode, other_mode) in [("eager-master", "lazy-master"), ("lazy-master", "eager-master")] {
        let mut cluster = Cluster::start(QUIRE, 3, mode);
        cluster.nodes[1].sql(TABLE);
        cluster.nodes[1].sql("BEGIN; UPDATE t SET n = 11 WHERE id = 1; PREPARE TRANSACTION 'p'");
        let switch = format!("ALTER DATABASE postgres SET quire.mode = '{other_mode}'");
        assert_eq!(code(cluster.nodes[2].try_sql(&switch)), "55000");

        cluster.nodes[0].kill();
        let survivor = &cluster.nodes[2];
        survivor.await_answer("SELECT id FROM t FOR UPDATE SKIP LOCKED", "2");
        assert_eq!(survivor.sql("SELECT gid FROM pg_prepared_xacts"), "p");
        survivor.sql("COMMIT PREPARED 'p'");
        assert_eq!(code(cluster.nodes[1].try_sql("ROLLBACK PREPARED 'p'")), "42704");
        assert_eq!(cluster.nodes[1].sql("SELECT n FROM t WHERE id = 1 FOR UPDATE NOWAIT"), "11");
    }
}
