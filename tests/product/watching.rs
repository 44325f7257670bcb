//! What `--http` says of a cluster: its checks and its metrics.

use std::io::{Read, Write};
use std::net::TcpStream;

use quire_harness::{Cluster, Node, eventually, query};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");

fn metric(node: &Node, series: &str) -> f64 {
    let (_, metrics) = node.get("/metrics").unwrap();
    let value = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {metrics}")).parse().unwrap()
}

#[test]
fn the_checks_follow_a_failover_and_the_loss_of_a_majority() {
    let mut cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql(r#"CREATE DATABASE "a ""b"" & c""#);
    cluster.nodes[0].sql(r#"ALTER DATABASE "a ""b"" & c" SET quire.mode = 'lazy-multi-master'"#);
    let [ready, master] = ["ready", "master"].map(|check| format!("/{check}?database=a+%22b%22%20%26+c"));
    cluster.nodes.iter().for_each(|node| drop(node.await_status("/ready", 200)));
    let masters = |path| cluster.nodes.iter().map(|node| node.get(path).unwrap().0).collect::<Vec<_>>();
    assert_eq!((masters("/master"), masters(&master)), (vec![200, 503, 503], vec![200; 3]));
    assert_eq!(
        metric(&cluster.nodes[1], r#"quire_database_info{database="a \"b\" & c",mode="lazy-multi-master"}"#),
        1.0
    );

    cluster.nodes[0].kill();
    let is_heir = |node: &usize| cluster.nodes[*node].get("/master").unwrap().0 == 200;
    let heir = eventually(|| (1..3).find(is_heir).ok_or("there is no new master".into()));
    assert_eq!(metric(&cluster.nodes[heir], r#"quire_member_up{member="n1"}"#), 0.0);
    let other = 3 - heir;
    cluster.nodes[other].kill();
    let survivor = &cluster.nodes[heir];
    let missing = format!("missing: n1, {}", cluster.nodes[other].name);
    assert!(survivor.await_status("/master", 503).contains(&missing));
    survivor.await_status("/ready", 503);
    assert_eq!([survivor.get("/health").unwrap().0, survivor.get(&ready).unwrap().0], [200, 200]);
}

#[test]
fn commits_aborts_and_merge_conflicts_are_counted_and_no_row_is_shown() {
    let mut cluster = Cluster::start(QUIRE, 2, "lazy-multi-master");
    cluster.nodes[0].sql("CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'treasure')");
    cluster.agreed("TABLE t");
    let count = |node: &Node, name: &str| metric(node, &format!("quire_{name}{{database=\"postgres\"}}"));
    let node = &cluster.nodes[1];
    let (before, mut loser) = (count(node, "commits_total"), node.connect());
    eventually(|| (metric(node, "quire_connections") == 1.0).then_some(()).ok_or("others linger".into()));
    query(&mut loser, "BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t").unwrap();
    (0..5).for_each(|_| drop(node.sql("UPDATE t SET v = v || '!'")));
    assert!(query(&mut loser, "DELETE FROM t").unwrap_err().starts_with("40001"));
    assert_eq!((count(node, "commits_total") - before, count(node, "aborts_total")), (5.0, 1.0));
    let all = metric(node, r#"quire_commit_duration_seconds_bucket{database="postgres",le="+Inf"}"#);
    assert!(all == before + 5.0 && count(node, "commit_duration_seconds_sum") > 0.0);
    cluster.agreed("TABLE t");
    assert_eq!(count(&cluster.nodes[0], "merge_conflicts_total"), 0.0);

    cluster.nodes[0].kill();
    cluster.nodes[1].sql("UPDATE t SET v = 'treasure of n2'");
    cluster.nodes[1].kill();
    cluster.nodes[0].start();
    cluster.nodes[0].await_answer("UPDATE t SET v = 'treasure of n1' RETURNING id", "1");
    cluster.nodes[1].start();
    cluster.nodes[0].await_answer("SELECT count(*) FROM quire.conflicts", "1");
    assert_eq!(count(&cluster.nodes[0], "merge_conflicts_total"), 1.0);
    let metrics = cluster.nodes[0].await_status("/metrics", 200);
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(include_str!("../../docs/operations.md").contains(&format!("| `{name}` |")), "{name}");
    }
    for path in ["/", "/status.json", "/metrics"] {
        assert!(!cluster.nodes[0].await_status(path, 200).contains("treasure"));
    }
}

#[test]
fn a_node_that_is_still_joining_is_alive_and_bad_requests_harm_nobody() {
    let mut cluster = Cluster::empty(QUIRE);
    cluster.add(&[]);
    cluster.add(&[]).start();
    cluster.nodes[1].await_status("/health", 200);
    assert_eq!(cluster.nodes[1].get("/ready"), Ok((503, "this node is starting\n".into())));
    cluster.nodes[0].start();
    let node = &cluster.nodes[1];
    node.await_status("/ready", 200);

    let silent: Vec<_> = (0..150).map(|_| TcpStream::connect(node.http_address()).unwrap()).collect();
    let endless = format!("GET / HTTP/1.1\r\nCookie: {}", "x".repeat(100_000));
    for (request, status) in [
        ("POST /ready HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405"),
        ("GET /../quire.pages HTTP/1.0\r\n\r\n", "404"),
        ("GET /master?database=nowhere HTTP/1.1\r\n\r\n", "404"),
        ("GET /master?db=postgres HTTP/1.1\r\n\r\n", "400"),
        ("GET /master?database=%ff HTTP/1.1\r\n\r\n", "400"),
        ("\u{16}\u{3}\u{1}\0", "400"),
        (&endless, "431"),
        ("HEAD /health HTTP/1.1\r\n\r\n", "200"),
    ] {
        let (mut stream, mut answer) = (TcpStream::connect(node.http_address()).unwrap(), String::new());
        stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer)).unwrap();
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
        assert_eq!(answer.ends_with("\r\n\r\n"), request.starts_with("HEAD"));
    }
    drop(silent);
    eventually(|| {
        node.get("/status.json")
            .and_then(|(_, json)| json.contains("\"conflicts\"").then_some(()).ok_or(json))
    });
}
