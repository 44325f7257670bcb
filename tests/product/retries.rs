//! Request ids, positions, sagas and idle transactions, on real processes.

use std::thread;

use quire_harness::{Cluster, Signal, eventually, query};

use crate::process::Server;
use crate::raw_client::{self, RawClient, statement, sync};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const MODES: [&str; 2] = ["eager-master", "lazy-master"];

fn request(id: &str) -> String {
    format!("BEGIN; SET LOCAL quire.request_id = '{id}'; INSERT INTO t VALUES ('{id}')")
}

fn committed(id: &str) -> String {
    format!("SELECT quire.committed('{id}')")
}

#[track_caller]
fn assert_fails(outcome: Result<String, String>, expected: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.starts_with(expected)), "{outcome:?}");
}

#[test]
fn a_request_commits_once_across_nodes_and_a_failover() {
    for mode in MODES {
        let mut cluster = Cluster::start(QUIRE, 3, mode);
        cluster.nodes[0].sql("CREATE TABLE t (note text)");
        let mut client = cluster.nodes[1].connect();
        query(&mut client, &format!("{}; COMMIT", request("done"))).unwrap();
        let position = query(&mut client, "SELECT quire.position()").unwrap();
        assert_eq!(cluster.nodes[2].sql(&format!("SELECT quire.wait_for('{position}'); TABLE t")), "\ndone");
        query(&mut client, &request("open")).unwrap();

        cluster.nodes[0].kill();
        cluster.nodes[2].await_answer(&committed("open"), "f");
        assert_fails(query(&mut client, "COMMIT"), "40001");
        assert_eq!(cluster.nodes[2].sql(&committed("done")), "t");
        assert_fails(cluster.nodes[2].try_sql(&request("done")), "23505");
        query(&mut client, &format!("{}; COMMIT", request("open"))).unwrap();
        assert_eq!(cluster.nodes[2].sql(&format!("{}; TABLE t", committed("open"))), "t\ndone\nopen");
    }
}

#[test]
fn an_attempt_at_a_node_that_has_stalled_cannot_commit_once_it_is_reported_as_failed() {
    let cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql("CREATE TABLE t (note text)");
    let mut client = cluster.nodes[1].connect();
    query(&mut client, &request("stalled")).unwrap();
    assert_fails(cluster.nodes[2].try_sql(&committed("stalled")), "57P03");
    cluster.nodes[1].signal(Signal::STOP);
    cluster.nodes[2].await_answer(&committed("stalled"), "f");
    cluster.nodes[1].signal(Signal::CONT);
    assert_fails(query(&mut client, "COMMIT"), "40");
    cluster.await_whole();
    assert_eq!(cluster.agreed("SELECT count(*) FROM t"), "0");
}

#[test]
fn a_lazy_failover_closes_just_the_connections_that_saw_what_it_lost() {
    let mut cluster = Cluster::start(QUIRE, 3, "lazy-master");
    let [mut writer, mut bystander] = [(); 2].map(|()| cluster.nodes[0].connect());
    let mut reader = RawClient::log_in((cluster.nodes[0].ip, 5433).into());
    query(&mut bystander, "CREATE TABLE t (note text); INSERT INTO t VALUES ('kept')").unwrap();
    let kept = query(&mut bystander, "SELECT quire.position()").unwrap();
    assert_eq!(cluster.agreed("TABLE t"), "kept");
    query(&mut writer, &request("lost")).unwrap();
    cluster.nodes[1..].iter_mut().for_each(|node| node.kill());
    query(&mut writer, "COMMIT").unwrap();
    assert_eq!(reader.query("TABLE t"), "T D(kept) D(lost) C(SELECT 2) Z(I)");
    let lost = query(&mut writer, "SELECT quire.position()").unwrap();

    cluster.nodes[0].signal(Signal::STOP);
    cluster.nodes[1..].iter_mut().for_each(|node| node.start());
    eventually(|| cluster.nodes[1].try_sql("INSERT INTO t VALUES ('later')"));
    cluster.nodes[0].signal(Signal::CONT);
    cluster.await_whole();
    assert_eq!(cluster.agreed("TABLE t"), "kept\nlater");

    reader.send(&[raw_client::query("TABLE t")]);
    assert_eq!([reader.receive(), reader.receive()], ["E(FATAL 40001)", "closed"]);
    assert!(query(&mut writer, "SELECT 1").is_err());
    assert_eq!(query(&mut bystander, "TABLE t").unwrap(), "kept\nlater");
    for node in &cluster.nodes {
        node.sql(&format!("SELECT quire.wait_for('{kept}')"));
        assert_fails(node.try_sql(&format!("SELECT quire.wait_for('{lost}')")), "40001");
        assert_eq!(node.sql(&committed("lost")), "f");
    }
}

const TRAIL: &str = "CREATE TABLE trail (undone text); INSERT INTO trail VALUES ('')";

fn steps(first: u32, last: u32) -> String {
    let compensation = "format('UPDATE trail SET undone = undone || %L', n)";
    format!("SELECT quire.saga_step('s', {compensation}) FROM generate_series({first}, {last}) n")
}

#[test]
fn aborters_at_every_node_run_each_compensation_once() {
    for mode in MODES {
        let cluster = Cluster::start(QUIRE, 3, mode);
        cluster.nodes[0].sql(TRAIL);
        for (node, first) in cluster.nodes.iter().zip([1, 4, 7]) {
            node.sql(&steps(first, first + 2));
        }
        thread::scope(|scope| {
            for node in &cluster.nodes {
                let abort = "SELECT quire.saga_abort('s'); TABLE trail";
                scope.spawn(move || assert_eq!(node.sql(abort), "\n987654321"));
            }
        });
        assert_eq!(cluster.agreed("SELECT count(*) FROM quire.sagas"), "0");
    }
}

#[test]
fn an_abort_outlives_the_node_that_began_it() {
    for (size, mode) in [(1, MODES[0]), (3, MODES[0]), (3, MODES[1])] {
        let mut cluster = Cluster::start(QUIRE, size, mode);
        let node = &cluster.nodes[0];
        node.sql(&format!(
            "{TRAIL}; CREATE TABLE gate (n int); INSERT INTO gate VALUES (0); {}",
            steps(1, 2)
        ));
        node.sql(&format!("SELECT quire.saga_step('s', 'UPDATE gate SET n = n + 1'); {}", steps(3, 4)));
        let (mut blocker, mut aborter) = (node.connect(), node.connect());
        query(&mut blocker, "BEGIN; DELETE FROM gate").unwrap();
        let abort = thread::spawn(move || query(&mut aborter, "SELECT quire.saga_abort('s')"));
        cluster.nodes.iter().for_each(|node| node.await_answer("TABLE trail", "43"));
        cluster.nodes[0].kill();
        abort.join().unwrap().unwrap_err();
        if size == 1 {
            cluster.nodes[0].start();
        }
        let outcome = "SELECT undone, n, (SELECT count(*) FROM quire.sagas) FROM trail, gate";
        cluster.nodes[size - 1].await_answer(outcome, "4321|1|0");
    }
}

#[test]
fn a_client_that_is_silent_in_a_transaction_loses_its_locks_and_its_connection() {
    let server = Server::start();
    let [mut silent, mut idle, mut pipelining, mut other] =
        [(); 4].map(|()| RawClient::log_in(server.address));
    other.query("CREATE TABLE t (id int PRIMARY KEY)");
    for client in [&mut silent, &mut idle, &mut pipelining] {
        assert_eq!(client.query("SET idle_in_transaction_session_timeout = 300"), "C(SET) Z(I)");
    }
    pipelining.send(&[statement("BEGIN")]);
    assert_eq!(silent.query("BEGIN; INSERT INTO t VALUES (1)"), "C(BEGIN) C(INSERT 0 1) Z(T)");
    assert_eq!(other.query("INSERT INTO t VALUES (1)"), "C(INSERT 0 1) Z(I)");
    assert!(silent.receive().contains("25P03"));
    assert_eq!(idle.query("TRUNCATE t"), "C(TRUNCATE TABLE) Z(I)");
    assert!(pipelining.exchange(&[sync()]).ends_with("C(BEGIN) Z(T)"));
    assert!(pipelining.receive().contains("25P03"));
}
