//! `lazy-multi-master`, with real processes.

use quire_harness::{Cluster, Node, query};
use tempfile::TempDir;

use crate::bank::{QUIRE, lone, stop, succeed, text};

const MODE: &str = "lazy-multi-master";
const SCHEMA: &str = "CREATE TABLE team (id serial PRIMARY KEY, name text UNIQUE, points int);
    ALTER TABLE team ALTER points SET (quire.merge = 'sum');
    CREATE TABLE player (name text, team int REFERENCES team ON DELETE CASCADE);
    INSERT INTO team VALUES (-1, 'kept', 0), (-2, 'doomed', 0)";
const TEAMS: &str = "SELECT string_agg(name || points, ',' ORDER BY name) FROM team";
const REASONS: &str = "SELECT string_agg(reason || ' ' || loser_origin, ',' ORDER BY reason, loser_origin) FROM quire.conflicts";
const SCORE: &str = "UPDATE team SET points = points + 1 WHERE id = -1";

#[track_caller]
fn assert_fails(node: &Node, sql: &str, code: &str) {
    let outcome = node.try_sql(sql);
    assert!(outcome.as_ref().is_err_and(|error| error.starts_with(code)), "{sql}: {outcome:?}");
}

fn sync(cluster: &Cluster) {
    cluster.nodes.iter().for_each(|node| _ = node.sql("SELECT quire.sync()"));
}

#[test]
fn nodes_that_clash_while_apart_end_alike_and_others_can_come_and_go() {
    let mut cluster = Cluster::start(QUIRE, 3, MODE);
    cluster.nodes[1].sql(SCHEMA);
    sync(&cluster);
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    let errands = ["INSERT INTO player VALUES ('ann', -2)", "DELETE FROM team WHERE id = -2", "SELECT 1"];
    for (number, (node, errand)) in cluster.nodes.iter_mut().zip(errands).enumerate() {
        node.start();
        node.sql(&format!(
            "INSERT INTO team (name, points) VALUES ('rival', {number}), ('{}', 0); {SCORE}; {errand}",
            node.name
        ));
        if number == 2 {
            assert_fails(node, "CREATE TABLE alone (a int)", "57P03");
        }
        node.kill();
    }
    cluster.nodes.iter_mut().for_each(|node| node.start());
    cluster.await_whole();
    sync(&cluster);
    let (teams, reasons) = ("kept3,n10,n20,n30,rival2", "foreign key n1,unique n1,unique n2");
    assert_eq!(
        [TEAMS, REASONS, "SELECT count(*) FROM player"].map(|sql| cluster.agreed(sql)),
        [teams, reasons, "0"]
    );
    cluster.nodes[0].sql("CREATE ROLE ann; GRANT SELECT ON player TO ann; GRANT SELECT (id) ON team TO ann");
    assert_eq!(cluster.agreed(&format!("SET ROLE ann; {REASONS}")), "foreign key n1");
    succeed(&["verify", &cluster.nodes[0].url("postgres")]);

    cluster.add(&[]).start();
    cluster.await_whole();
    cluster.nodes[1].sql(SCORE);
    cluster.nodes[3].sql("SELECT quire.remove_node('n2'); CREATE INDEX ON player (team)");
    cluster.nodes.remove(1);
    cluster.nodes[2].sql("INSERT INTO team (name, points) VALUES ('n4', 0)");
    cluster.nodes[0].sql("ALTER DATABASE postgres SET quire.mode = 'eager-master'");
    cluster.nodes[1].sql("INSERT INTO team (name, points) VALUES ('z', 0)");
    assert_eq!([TEAMS, REASONS].map(|sql| cluster.agreed(sql)), ["kept4,n10,n20,n30,n40,rival2,z0", reasons]);
    succeed(&["verify", &cluster.nodes[0].url("postgres")]);
}

#[test]
fn what_needs_one_order_is_refused_or_stays_at_its_node() {
    let cluster = Cluster::start(QUIRE, 2, MODE);
    let [first, second] = &cluster.nodes[..] else { panic!("two nodes") };
    first.sql(SCHEMA);
    assert_fails(first, "BEGIN; PREPARE TRANSACTION 'p'", "0A000");
    assert_fails(first, "BEGIN; SET LOCAL quire.request_id = 'r'", "0A000");
    let mut holder = first.connect();
    query(&mut holder, "SELECT pg_advisory_lock(1)").unwrap();
    assert_eq!([first, second].map(|node| node.sql("SELECT pg_try_advisory_lock(1)")), ["f", "t"]);

    query(
        &mut holder,
        &format!("{SCORE}; SELECT quire.saga_step('s', 'UPDATE team SET points = points - 1 WHERE id = -1')"),
    )
    .unwrap();
    let token = query(&mut holder, "SELECT quire.position()").unwrap();
    second.sql(&format!("SELECT quire.wait_for('{token}')"));
    assert_eq!(second.sql(TEAMS), "doomed0,kept1");
    assert_fails(second, "SELECT quire.saga_abort('s')", "55000");
    first.sql("SELECT quire.saga_abort('s')");
    let mut reader = second.connect();
    query(&mut reader, "SET quire.read_consistency = 'linearizable'").unwrap();
    assert_eq!(query(&mut reader, TEAMS).unwrap(), "doomed0,kept0");
}

#[test]
fn one_node_s_archive_rolls_another_s_backup_forward() {
    let scratch = TempDir::new().unwrap();
    let [archive, backup] = ["archive", "backup"].map(|name| text(&scratch.path().join(name)).to_owned());
    let mut cluster = Cluster::empty(QUIRE);
    cluster.add(&["--archive", &archive]).start();
    cluster.add(&[]).start();
    cluster.await_whole();
    cluster.nodes[0].sql(&format!("ALTER DATABASE postgres SET quire.mode = '{MODE}'"));
    cluster.nodes[0].sql(SCHEMA);
    cluster.nodes[1].sql(SCORE);
    succeed(&["backup", &cluster.nodes[1].url("postgres"), &backup]);
    stop(&mut cluster.nodes[0]);
    cluster.nodes[1].sql(&format!("{SCORE}; INSERT INTO team (name, points) VALUES ('rival', 1)"));
    stop(&mut cluster.nodes[1]);
    cluster.nodes[0].start();
    let moment = cluster.nodes[0].sql("SELECT clock_timestamp()");
    cluster.nodes[0].sql(&format!("{SCORE}; INSERT INTO team (name, points) VALUES ('rival', 2)"));
    cluster.nodes[1].start();
    cluster.await_whole();
    sync(&cluster);
    stop(&mut cluster.nodes[0]);

    for (until, teams, reasons) in
        [(&["--until", &moment][..], "doomed0,kept2,rival1", "0"), (&[], "doomed0,kept3,rival2", "1")]
    {
        let mut copy = lone(&[]);
        let node = &mut copy.nodes[0];
        succeed(&[&["restore", "--data", text(&node.data), &backup, "--archive", &archive], until].concat());
        node.start();
        assert_eq!([node.sql(TEAMS), node.sql("SELECT count(*) FROM quire.conflicts")], [teams, reasons]);
        assert_eq!(node.sql("SELECT nextval('team_id_seq') > max(id) FROM team"), "t");
    }
}
