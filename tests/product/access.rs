//! Privileges across a cluster. What each statement does to them is in the engine's transcripts.

use postgres::NoTls;
use quire_harness::{Client, Cluster, Node, query};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");

const SCHEMA: &str = "
    CREATE USER ann; CREATE ROLE staff; CREATE ROLE other;
    CREATE TABLE t (id int PRIMARY KEY, note text); INSERT INTO t VALUES (1, 'one');
    CREATE TABLE staffs (a int); GRANT SELECT ON staffs TO staff;
    CREATE VIEW v AS TABLE t; CREATE VIEW others AS TABLE t; ALTER VIEW others OWNER TO other; GRANT SELECT ON others TO ann;
    CREATE SEQUENCE counter; CREATE TYPE mood AS ENUM ('ok');
    CREATE FUNCTION f() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM t);
    CREATE SCHEMA s; CREATE TABLE s.open (a int); GRANT SELECT ON s.open TO PUBLIC;
    CREATE SCHEMA AUTHORIZATION ann;
    REVOKE ALL ON FUNCTION f FROM PUBLIC; REVOKE ALL ON TYPE mood FROM PUBLIC; REVOKE TEMP ON DATABASE postgres FROM PUBLIC";

/// A privilege, who is given it, and statements of `ann`'s that need it and nothing else that she lacks.
const PRIVILEGES: &[(&str, &str, &[&str])] = &[
    (
        "SELECT ON t",
        "ann",
        &[
            "SELECT note FROM t WHERE id = 1",
            "EXECUTE prepared",
            "EXPLAIN TABLE t",
            "LOCK t IN ACCESS SHARE MODE",
        ],
    ),
    (
        "SELECT ON t",
        "PUBLIC",
        &["CREATE TABLE copied AS TABLE t", "CREATE TABLE alike (LIKE t)", "DECLARE c CURSOR FOR TABLE t"],
    ),
    ("SELECT (id) ON t", "ann", &["SELECT id FROM t", "SELECT count(*) FROM t"]),
    ("SELECT ON t", "other", &["TABLE others"]),
    ("SELECT ON ALL TABLES IN SCHEMA public", "pg_database_owner, ann", &["TABLE v"]),
    ("INSERT ON t", "ann", &["INSERT INTO t VALUES (2, 'two')"]),
    ("INSERT (id) ON v", "ann", &["INSERT INTO v (id) VALUES (2)"]),
    ("UPDATE ON t", "ann", &["UPDATE t SET note = ''", "LOCK t IN SHARE MODE"]),
    ("UPDATE (note) ON t", "ann", &["UPDATE t SET note = ''"]),
    ("DELETE ON t", "ann", &["DELETE FROM t"]),
    ("TRUNCATE ON t", "ann", &["TRUNCATE t"]),
    ("REFERENCES ON t", "ann", &["CREATE TABLE child (id int REFERENCES t)"]),
    ("USAGE ON SEQUENCE counter", "ann", &["SELECT nextval('counter')"]),
    ("UPDATE ON SEQUENCE counter", "ann", &["SELECT setval('counter', 5)"]),
    ("SELECT ON SEQUENCE counter", "ann", &["SELECT last_value FROM counter"]),
    (
        "EXECUTE ON FUNCTION f()",
        "ann",
        &["SELECT f()", "CREATE TABLE x AS SELECT 1; ALTER TABLE x ADD b bigint DEFAULT f()"],
    ),
    ("USAGE ON TYPE mood", "ann", &["CREATE TABLE x (a mood)"]),
    ("USAGE ON SCHEMA s", "ann", &["TABLE s.open"]),
    (
        "CREATE ON SCHEMA s",
        "ann",
        &["CREATE TABLE s.x (a int)", "CREATE FUNCTION s.g() RETURNS int RETURN 1"],
    ),
    ("CREATE ON DATABASE postgres", "ann", &["CREATE SCHEMA x"]),
    ("TEMPORARY ON DATABASE postgres", "ann", &["CREATE TEMP TABLE x (a int)"]),
    ("staff", "ann", &["TABLE staffs", "SET ROLE staff"]),
    (
        "other",
        "ann",
        &["ALTER VIEW others RENAME COLUMN note TO x", "COMMENT ON VIEW others IS ''", "DROP VIEW others"],
    ),
    ("pg_read_all_data", "ann", &["TABLE t", "TABLE pg_authid"]),
    ("pg_write_all_data", "ann", &["DELETE FROM t"]),
    ("pg_checkpoint", "ann", &["CHECKPOINT"]),
];

/// The same for what is not granted: how it is given, how it is taken away, and what needs it.
const STANDINGS: &[(&str, &str, &[&str])] = &[
    ("ALTER ROLE ann CREATEROLE", "ALTER ROLE ann NOCREATEROLE", &["CREATE ROLE x", "GRANT staff TO other"]),
    (
        "ALTER ROLE ann SUPERUSER",
        "ALTER ROLE ann NOSUPERUSER",
        &["TABLE t", "SET log_min_duration_statement = 0"],
    ),
    (
        "ALTER TABLE staffs OWNER TO ann",
        "ALTER TABLE staffs OWNER TO postgres",
        &["ALTER TABLE staffs ADD b int", "DROP TABLE staffs", "GRANT SELECT ON staffs TO other"],
    ),
];

fn connect(node: &Node, user: &str) -> Result<Client, String> {
    let url = node.url("postgres").replace("postgres@", &format!("{user}@"));
    Client::connect(&url, NoTls).map_err(|error| code_of(&error))
}

fn code_of(error: &postgres::Error) -> String {
    error.code().map_or_else(|| error.to_string(), |state| state.code().to_owned())
}

/// The SQLSTATE of `sql`, which is then undone. It is a query string by itself, so that its plan is cached.
fn attempt(client: &mut Client, sql: &str) -> String {
    client.batch_execute("BEGIN").unwrap();
    let state = client.batch_execute(sql).map_or_else(|error| code_of(&error), |()| "00000".into());
    client.batch_execute("ROLLBACK").unwrap();
    state
}

/// Gives at the first node and takes away at the second. Nothing waits between a change and its test.
fn check_each_privilege(mode: &str) {
    let cluster = Cluster::start(QUIRE, 3, mode);
    cluster.nodes[2].sql(SCHEMA);
    let mut admins = [0, 1].map(|node| cluster.nodes[node].connect());
    let mut anns = [2, 1].map(|node| connect(&cluster.nodes[node], "ann").unwrap());
    anns.iter_mut().for_each(|ann| ann.batch_execute("PREPARE prepared AS TABLE t").unwrap());

    let granted = PRIVILEGES.iter().map(|(what, whom, needs)| {
        (format!("GRANT {what} TO {whom}"), format!("REVOKE {what} FROM {whom}"), needs)
    });
    let others = STANDINGS.iter().map(|(give, take, needs)| (give.to_string(), take.to_string(), needs));
    for (give, take, statements) in granted.chain(others) {
        for (admin, (change, expected)) in admins.iter_mut().zip([(&give, "00000"), (&take, "42501")]) {
            query(admin, change).unwrap();
            for (place, ann) in ["another node", "the revoking node"].iter().zip(&mut anns) {
                for sql in *statements {
                    assert_eq!(attempt(ann, sql), expected, "{mode}: {sql} at {place}, after {change}");
                }
            }
        }
    }

    let [giver, taker] = &mut admins;
    for (take, give, state) in [
        (
            "REVOKE CONNECT ON DATABASE postgres FROM PUBLIC",
            "GRANT CONNECT ON DATABASE postgres TO ann",
            "42501",
        ),
        ("ALTER ROLE ann NOLOGIN", "ALTER ROLE ann LOGIN", "28000"),
        ("ALTER ROLE ann CONNECTION LIMIT 0", "ALTER ROLE ann CONNECTION LIMIT -1", "53300"),
    ] {
        query(taker, take).unwrap();
        assert_eq!(
            [2, 1].map(|node| connect(&cluster.nodes[node], "ann").err()),
            [(); 2].map(|()| Some(state.into()))
        );
        query(giver, give).unwrap();
        assert_eq!([2, 1].map(|node| connect(&cluster.nodes[node], "ann").err()), [None, None]);
    }
    for ann in &mut anns {
        for sql in [
            "SELECT quire.promote('n2')",
            "SELECT quire.remove_node('n1')",
            "ALTER DATABASE postgres SET quire.min_copies = 1",
            "CREATE DATABASE mine",
            "COPY quire.backup TO STDOUT",
            "COPY t TO STDOUT",
            "COPY t FROM STDIN",
        ] {
            assert_eq!(ann.batch_execute(sql).map_err(|error| code_of(&error)), Err("42501".into()), "{sql}");
        }
    }
}

#[test]
fn each_privilege_holds_at_every_node_in_eager_master() {
    check_each_privilege("eager-master");
}

#[test]
fn each_privilege_holds_at_every_node_in_eager_quorum() {
    check_each_privilege("eager-quorum");
}

#[test]
fn each_privilege_holds_at_every_node_in_lazy_master() {
    check_each_privilege("lazy-master");
}

#[test]
fn each_privilege_holds_at_every_node_in_lazy_multi_master() {
    check_each_privilege("lazy-multi-master");
}

#[test]
fn a_node_that_has_lost_its_peers_still_checks_passwords_and_privileges() {
    let mut cluster = Cluster::start(QUIRE, 3, "lazy-multi-master");
    cluster.nodes[0].sql("CREATE USER ann PASSWORD 'sesame'; CREATE TABLE t (a int); GRANT ALL ON t TO ann");
    cluster.nodes[0].sql("REVOKE SELECT ON t FROM ann; ALTER USER ann PASSWORD 'changed'");
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    let alone = &mut cluster.nodes[2];
    alone.start();

    alone.connect();
    let mut ann = connect(alone, "ann:changed").unwrap();
    assert_eq!(connect(alone, "ann:sesame").err().unwrap(), "28P01");
    assert_eq!(["INSERT INTO t VALUES (1)", "TABLE t"].map(|sql| attempt(&mut ann, sql)), ["00000", "42501"]);
    assert_eq!(query(&mut ann, "SELECT count(*) FROM quire.nodes").unwrap(), "3");
    assert!(alone.try_sql("CREATE ROLE bob").unwrap_err().starts_with("57P03"));
}
