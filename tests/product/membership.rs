//! Nodes that join, are wiped, leave, or are turned away.

use std::fs;

use quire_harness::{Cluster, Node, Signal};

use crate::process::{quire, run};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const FILL: &str = "INSERT INTO t (filler) SELECT repeat('x', 10000) FROM generate_series(1, 4000)";
const SUMMARY: &str = "SELECT count(*), count(DISTINCT id), sum(length(filler)) FROM t";

#[track_caller]
fn assert_exits_with(node: &mut Node, reason: &str) {
    assert_eq!(node.exit_code(), Some(1));
    assert!(node.log().contains(reason), "{}", node.log());
}

#[test]
fn a_directory_that_ran_alone_founds_a_cluster_and_others_get_its_data() {
    let mut cluster = Cluster::empty(QUIRE);
    let founder = cluster.add(&[]);
    let flags = std::mem::take(&mut founder.flags);
    founder.start();
    founder.sql("ALTER DATABASE postgres SET quire.mode = 'lazy-master'");
    founder.sql(&format!("CREATE TABLE t (id serial PRIMARY KEY, filler text); {FILL}"));
    founder.signal(Signal::TERM);
    assert_eq!(founder.exit_code(), Some(0));

    founder.flags = flags;
    founder.start();
    (0..2).for_each(|_| cluster.add(&[]).start());
    cluster.await_whole();
    assert!(cluster.nodes[0].log().contains("sending n2 the whole database"));
    cluster.nodes[1].sql(FILL);
    assert_eq!(cluster.agreed(&format!("{SUMMARY}; SHOW quire.mode")), "8000|8000|80000000\nlazy-master");

    let wiped = &mut cluster.nodes[2];
    wiped.kill();
    fs::remove_dir_all(&wiped.data).unwrap();
    wiped.start();
    cluster.await_whole();
    cluster.nodes[2].sql("INSERT INTO t (filler) VALUES ('x')");
    assert_eq!(cluster.agreed(SUMMARY), "8001|8001|80000001");
}

#[test]
fn a_removed_node_hands_over_stops_and_is_not_let_back_in() {
    let mut cluster = Cluster::start(QUIRE, 4, "eager-master");
    cluster.nodes[0].sql("CREATE TABLE t (a int); INSERT INTO t VALUES (1)");
    cluster.nodes[1].sql("SELECT quire.remove_node('n1')");
    assert_exits_with(&mut cluster.nodes[0], "has been removed");
    cluster.nodes[0].start();
    assert_exits_with(&mut cluster.nodes[0], "has been removed");
    cluster.await_whole();
    cluster.nodes[3].sql("INSERT INTO t VALUES (2)");
    assert_eq!(cluster.agreed("SELECT sum(a) FROM t; SELECT count(*) FROM quire.nodes"), "3\n3");
}

#[test]
fn a_node_that_does_not_belong_is_refused_with_the_reason() {
    let (mut cluster, mut strangers) =
        (Cluster::start(QUIRE, 2, "eager-master"), Cluster::start(QUIRE, 1, "eager-master"));
    let seed = format!("--join={}", cluster.nodes[0].peer_address());

    let twin = cluster.add(&[]);
    twin.flags[0] = "--node=n2".into();
    twin.start();
    assert_exits_with(twin, "already has a node named \"n2\"");

    twin.flags.clear();
    fs::remove_dir_all(&twin.data).unwrap();
    twin.start();
    twin.sql("CREATE TABLE mine (a int)");
    twin.kill();
    twin.flags = vec![format!("--peer-listen={}", twin.peer_address()), seed.clone()];
    twin.start();
    assert_exits_with(twin, "already holds data");

    let stranger = &mut strangers.nodes[0];
    stranger.kill();
    stranger.flags.push(seed);
    stranger.start();
    assert_exits_with(stranger, "belongs to another cluster");

    let member = &mut cluster.nodes[1];
    member.kill();
    member.flags[0] = "--node=renamed".into();
    member.start();
    assert_exits_with(member, "start it with --node n2");
    member.flags.clear();
    member.start();
    assert_exits_with(member, "start it with --peer-listen");
}

#[test]
fn a_members_directory_opens_in_process_for_reading_only() {
    let mut cluster = Cluster::start(QUIRE, 1, "eager-master");
    let node = &mut cluster.nodes[0];
    node.sql("CREATE TABLE t (a int); INSERT INTO t VALUES (5)");
    let shell = |node: &Node, sql| run(quire().arg("shell").arg(&node.data).args(["-At", "-c", sql]), "");
    assert!(shell(node, "TABLE t").stderr.contains("in use by another process"));
    node.signal(Signal::TERM);
    assert_eq!(node.exit_code(), Some(0));
    assert_eq!(shell(node, "TABLE t").stdout, "5\n");
    assert!(shell(node, "DELETE FROM t").stderr.contains("belongs to a cluster"));
}
