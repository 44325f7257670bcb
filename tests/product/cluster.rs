//! Replication and failover, with real processes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use quire_harness::{Cluster, Signal, eventually, query};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const MODES: [&str; 2] = ["eager-master", "lazy-master"];
const TABLE: &str = "CREATE TABLE t (id serial PRIMARY KEY, note text UNIQUE)";
const NOTES: &str = "SELECT string_agg(note, ',' ORDER BY note) FROM t";

fn insert(note: &str) -> String {
    format!("INSERT INTO t (note) VALUES ('{note}')")
}

#[track_caller]
fn assert_fails(outcome: Result<String, String>, expected: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.starts_with(expected)), "{outcome:?}");
}

#[test]
fn any_node_takes_any_statement_and_the_whole_cluster_comes_back_whole() {
    for mode in MODES {
        let mut cluster = Cluster::start(QUIRE, 3, mode);
        cluster.nodes[1].sql(TABLE);
        for node in &cluster.nodes {
            node.sql(&insert(&node.name));
            assert_eq!(node.sql("SHOW quire.mode"), mode);
        }
        assert_fails(cluster.nodes[2].try_sql(&insert("n2")), "23505");
        cluster.nodes[2].sql("CREATE DATABASE other");
        query(
            &mut cluster.nodes[1].try_connect("other").unwrap(),
            "CREATE TABLE u (a int); INSERT INTO u VALUES (7)",
        )
        .unwrap();

        cluster.nodes.iter_mut().for_each(|node| node.kill());
        cluster.nodes.iter_mut().for_each(|node| node.start());
        cluster.await_whole();
        assert_eq!(cluster.agreed(NOTES), "n1,n2,n3");
        assert_eq!(cluster.agreed("SHOW quire.mode"), mode);
        assert_eq!(query(&mut cluster.nodes[0].try_connect("other").unwrap(), "TABLE u").unwrap(), "7");
        cluster.nodes[0].sql("DROP DATABASE other WITH (FORCE)");
        assert_eq!(cluster.agreed("SELECT datname FROM pg_database"), "postgres");
    }
}

#[test]
fn an_eager_commit_is_seen_at_once_everywhere_and_outlives_the_master() {
    let mut cluster = Cluster::empty(QUIRE);
    for priority in ["--priority=0", "--priority=1", "--priority=2"] {
        cluster.add(&[priority]).start();
    }
    assert_eq!(cluster.master(), 0, "a newcomer does not unseat the founder");
    let mut clients: Vec<_> = cluster.nodes.iter().map(|node| node.connect()).collect();
    query(&mut clients[0], TABLE).unwrap();
    for count in 1..=30 {
        query(&mut clients[count % 3], &insert(&count.to_string())).unwrap();
        assert_eq!(
            query(&mut clients[(count + 1) % 3], "SELECT count(*) FROM t").unwrap(),
            count.to_string()
        );
    }
    query(&mut clients[1], "BEGIN; DELETE FROM t").unwrap();

    cluster.nodes[0].kill();
    cluster.nodes[1].await_answer("SELECT name FROM quire.nodes WHERE role = 'master'", "n3");
    assert_fails(query(&mut clients[1], "COMMIT"), "40001");
    eventually(|| query(&mut clients[1], &insert("after")));
    cluster.nodes[0].start();
    assert_eq!((cluster.master(), cluster.agreed("SELECT count(*) FROM t").as_str()), (2, "31"));
}

#[test]
fn a_replica_never_answers_by_a_stale_schema() {
    let cluster = Cluster::start(QUIRE, 3, "eager-master");
    let (mut master, mut replica) = (cluster.nodes[0].connect(), cluster.nodes[1].connect());
    query(&mut master, "CREATE TABLE wide ()").unwrap();
    for width in 1..=40 {
        query(&mut master, &format!("ALTER TABLE wide ADD c{width} int")).unwrap();
        if width % 2 == 0 {
            query(&mut replica, &format!("INSERT INTO wide VALUES ({})", vec!["0"; width].join(", ")))
                .unwrap();
        } else {
            assert_eq!(replica.prepare("TABLE wide").unwrap().columns().len(), width);
        }
    }
}

#[test]
fn a_restarted_replica_catches_up_and_too_few_copies_are_refused() {
    let mut cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql(TABLE);
    cluster.nodes[2].kill();
    cluster.nodes[0].sql(&insert("two copies"));
    cluster.nodes[0].sql("ALTER DATABASE postgres SET quire.min_copies = 'all'");
    assert_fails(cluster.nodes[0].try_sql(&insert("refused")), "57P03: too few copies");
    assert_eq!(cluster.nodes[1].sql(NOTES), "two copies", "reads go on");

    cluster.nodes[1].kill();
    cluster.nodes[0].await_answer("SELECT name FROM quire.nodes WHERE state = 'down' ORDER BY 1", "n2\nn3");
    assert_fails(cluster.nodes[0].try_sql(NOTES), "57P03");
    assert_fails(cluster.nodes[0].try_sql("ALTER DATABASE postgres SET quire.mode = 'lazy-master'"), "57P03");
    assert_eq!(
        cluster.nodes[0].sql(&format!("SET quire.read_consistency = 'sequential'; {NOTES}")),
        "two copies"
    );

    cluster.nodes[1..].iter_mut().for_each(|node| node.start());
    cluster.await_whole();
    cluster.nodes[2].sql(&insert("three copies"));
    assert_eq!(cluster.agreed(&format!("{NOTES}; SHOW quire.mode")), "three copies,two copies\neager-master");
}

#[test]
fn a_lazy_failover_sets_unsent_commits_aside() {
    let mut cluster = Cluster::start(QUIRE, 3, "lazy-master");
    let mut client = cluster.nodes[0].connect();
    query(&mut client, &format!("{TABLE}; {}", insert("kept"))).unwrap();
    assert_eq!(cluster.agreed(NOTES), "kept");
    // The lock is taken while the master has a majority, and the commit follows within microseconds.
    query(&mut client, "BEGIN; UPDATE t SET note = 'unsent \"one\"'").unwrap();
    cluster.nodes[1..].iter_mut().for_each(|node| node.kill());
    query(&mut client, "COMMIT").unwrap();
    cluster.nodes[0].kill();

    cluster.nodes[1..].iter_mut().for_each(|node| node.start());
    eventually(|| cluster.nodes[1].try_sql(&insert("later")));
    cluster.nodes[0].start();
    cluster.await_whole();
    assert_eq!(cluster.agreed(NOTES), "kept,later");
    let lost =
        cluster.agreed("SELECT origin, table_name, operation, before, after FROM quire.lost_transactions");
    assert_eq!(
        lost,
        r#"n1|public.t|UPDATE|{"id": "1", "note": "kept"}|{"id": "1", "note": "unsent \"one\""}"#
    );

    // The values go with the table, and not with its name.
    let seen = "SET LOCAL ROLE ann; SELECT count(*) FROM quire.lost_transactions";
    cluster.nodes[1]
        .sql("CREATE ROLE ann; ALTER TABLE t RENAME TO u; CREATE TABLE t (); GRANT SELECT ON t TO ann");
    assert_eq!(cluster.agreed(seen), "0");
    cluster.nodes[1].sql("GRANT SELECT ON u TO ann");
    assert_eq!(cluster.agreed(seen), "1");
}

#[test]
fn modes_and_masters_change_under_load_and_lose_nothing() {
    let cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql("CREATE TABLE counter (n int); INSERT INTO counter VALUES (0)");
    let stop = AtomicBool::new(false);
    let count_up = |node: usize| {
        let (mut client, mut count) = (cluster.nodes[node].connect(), 0);
        while !stop.load(Ordering::Relaxed) || count == 0 {
            match query(&mut client, "UPDATE counter SET n = n + 1") {
                Ok(_) => count += 1,
                failure => assert_fails(failure, "40001"),
            }
        }
        count
    };
    let total: usize = thread::scope(|scope| {
        let writers = [0, 1, 2].map(|node| scope.spawn(move || count_up(node)));
        let changes = (0..6).try_for_each(|round| {
            let (node, mode, heir) = (&cluster.nodes[round % 3], MODES[(round + 1) % 2], format!("n{}", (round + 1) % 3 + 1));
            node.try_sql(&format!("ALTER DATABASE postgres SET quire.mode = '{mode}'"))?;
            let found = node.try_sql(&format!("SELECT quire.promote('{heir}'); SELECT name FROM quire.nodes WHERE role = 'master'; SHOW quire.mode"))?;
            if found == format!("\n{heir}\n{mode}") { Ok(()) } else { Err(found) }
        });
        stop.store(true, Ordering::Relaxed);
        changes.unwrap();
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    });
    assert_eq!(cluster.agreed("SELECT n FROM counter"), total.to_string());
    assert_eq!(cluster.agreed("SELECT count(*) FROM quire.lost_transactions"), "0");
}

#[test]
fn two_nodes_and_a_witness_outlive_either_node() {
    let mut cluster = Cluster::start(QUIRE, 2, "eager-master");
    assert!(cluster.nodes[0].log().contains("two nodes cannot fail over"));
    cluster.add(&["--witness"]).start();
    cluster.await_whole();
    cluster.nodes[0].sql(TABLE);
    assert_fails(cluster.nodes[2].try_sql(NOTES), "57P03: this node is a witness");
    for (victim, survivor) in [(0, 1), (1, 0)] {
        cluster.nodes[victim].signal(Signal::STOP);
        eventually(|| {
            cluster.nodes[survivor]
                .try_sql(&format!("{} ON CONFLICT DO NOTHING", insert(&victim.to_string())))
        });
        cluster.nodes[victim].signal(Signal::CONT);
        cluster.await_whole();
    }
    assert_eq!([0, 1].map(|node| cluster.nodes[node].sql(NOTES)), ["0,1", "0,1"]);
}

#[test]
fn settings_that_make_no_sense_are_refused() {
    let cluster = Cluster::start(QUIRE, 1, "lazy-master");
    let alter = |setting| cluster.nodes[0].try_sql(&format!("ALTER DATABASE postgres SET quire.{setting}"));
    for (setting, code) in [
        ("mode = 'fast'", "22023"),
        ("min_copies = 0", "22023"),
        ("min_copies = 2", "22023"),
        ("colour = 'red'", "42704"),
    ] {
        assert_fails(alter(setting), code);
    }
    assert_fails(cluster.nodes[0].try_sql("SELECT quire.promote('nobody')"), "42704");
    assert_fails(cluster.nodes[0].try_sql("SELECT quire.remove_node('n1')"), "55000");
    assert_eq!(cluster.nodes[0].sql("SHOW quire.mode; SHOW quire.min_copies"), "lazy-master\nmajority");
}
