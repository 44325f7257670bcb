//! What the engine asks of its host, and how it fares on a node that has lost its peers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;
use quire_engine::{Blocking, ClusterCall, Engine, Host, HostView, Result, Session, Type, Value};
use quire_storage::{
    self as storage, Coordinator, Durability, Freshness, Grant, GrantRequest, Group, GroupId, HeldLocks,
    Local, LockOwner, LockStep, Point, Sequence, Snapshot, Store, Writes,
};

use crate::printer::run;

struct Node {
    store: Store,
    views: Vec<HostView>,
    is_cut_off: AtomicBool,
    settings: Mutex<BTreeMap<(GroupId, String), String>>,
    groups: Mutex<Vec<GroupId>>,
}

/// A coordinator that can give only stale snapshots.
struct CutOff(Local);

fn unavailable<T>() -> storage::Result<T> {
    Err(storage::Error::Unavailable("no master".into()))
}

#[async_trait]
impl Coordinator for CutOff {
    fn group(&self) -> &Group {
        self.0.group()
    }

    async fn snapshot(&self, freshness: Freshness) -> storage::Result<Snapshot> {
        if freshness == Freshness::Sequential { self.0.snapshot(freshness).await } else { unavailable() }
    }

    async fn ask(&self, _: storage::Asker, _: storage::Request<'_>) -> storage::Result<storage::Reply> {
        unavailable()
    }

    fn unlock(&self, _: LockOwner, _: LockStep) {}

    async fn commit(&self, _: Writes, _: HeldLocks, _: Durability) -> storage::Result<Point> {
        unavailable()
    }

    async fn grant(self: Arc<Self>, _: &Sequence, _: GrantRequest) -> storage::Result<Option<Grant>> {
        unavailable()
    }
}

#[async_trait]
impl Host for Node {
    fn coordinator(&self, group: GroupId) -> Arc<dyn Coordinator> {
        let local = Local::new(self.store.group(group));
        if self.is_cut_off.load(Ordering::SeqCst) { Arc::new(CutOff(local)) } else { Arc::new(local) }
    }

    async fn create_database(&self, group: GroupId) -> Result<()> {
        self.groups.lock().push(group);
        Ok(())
    }

    async fn dropped_database(&self, group: GroupId) {
        self.groups.lock().retain(|other| *other != group);
    }

    fn setting(&self, group: GroupId, name: &str) -> Option<String> {
        let settings = self.settings.lock();
        let is_lazy = settings.get(&(group, "quire.mode".into())).is_some_and(|mode| mode == "lazy-master");
        match name {
            "quire.read_consistency" => is_lazy.then(|| "sequential".into()),
            _ => settings.get(&(group, name.into())).cloned(),
        }
    }

    async fn alter_setting(&self, group: GroupId, name: &str, value: Option<&str>) -> Result<()> {
        self.settings.lock().insert((group, name.into()), value.unwrap_or("default").into());
        Ok(())
    }

    fn views(&self) -> &[HostView] {
        &self.views
    }

    fn view_rows(&self, _: GroupId, _: &str) -> Result<Vec<Vec<Value>>> {
        Ok(vec![vec!["n1".into()]])
    }

    async fn call(&self, _: ClusterCall<'_>) -> Result<()> {
        Ok(())
    }
}

fn start() -> (Arc<Node>, Engine) {
    let views = vec![HostView { name: "nodes", columns: vec![("name", Type::Text)] }];
    let (is_cut_off, settings, groups) = Default::default();
    let node = Arc::new(Node { store: Store::in_memory(), views, is_cut_off, settings, groups });
    (node.clone(), Engine::new(node.store.clone(), node))
}

fn connect(engine: &Engine, database: &str) -> Session {
    engine.connect(&Blocking, "postgres", database, &[]).expect("the database exists")
}

/// The first row, else the tag, else the SQLSTATE.
fn answer(session: &mut Session, sql: &str) -> String {
    run(session, sql)
        .map_or_else(|error| error.state.to_string(), |lines| lines[1.min(lines.len() - 1)].clone())
}

#[test]
fn a_node_that_is_cut_off_answers_what_needs_no_snapshot() {
    let (node, engine) = start();
    run(&mut connect(&engine, "postgres"), "CREATE TABLE t (n int); INSERT INTO t VALUES (7)").unwrap();
    node.is_cut_off.store(true, Ordering::SeqCst);
    let mut session = connect(&engine, "postgres");
    for (sql, expected) in [
        ("SELECT 1", "1"),
        ("SELECT name FROM quire.nodes", "n1"),
        ("SELECT datname FROM pg_database", "postgres"),
        ("SELECT * FROM t", "57P03"),
        ("SELECT (SELECT n FROM t)", "57P03"),
        ("SELECT * FROM perhaps_made_since", "57P03"),
        ("DROP TABLE IF EXISTS perhaps_made_since", "57P03"),
        ("INSERT INTO t VALUES (8)", "57P03"),
        ("SET quire.read_consistency = sequential", "SET"),
        ("SELECT * FROM t", "7"),
    ] {
        assert_eq!(answer(&mut session, sql), expected, "{sql}");
    }
    assert_eq!(engine.connect(&Blocking, "postgres", "other", &[]).err().unwrap().state.code(), "57P03");
}

#[test]
fn a_databases_mode_is_the_hosts_and_sets_the_default_consistency() {
    let mut session = connect(&start().1, "postgres");
    for (sql, expected) in [
        ("SHOW quire.read_consistency", "linearizable"),
        ("ALTER DATABASE postgres SET quire.mode = 'lazy-master'", "ALTER DATABASE"),
        ("SHOW quire.mode", "lazy-master"),
        ("SHOW quire.read_consistency", "sequential"),
        ("SET quire.mode = 'eager-master'", "55P02"),
        ("SET quire.read_consistency = linearizable", "SET"),
        ("SHOW quire.read_consistency", "linearizable"),
        ("RESET quire.read_consistency", "RESET"),
        ("SHOW quire.read_consistency", "sequential"),
        ("ALTER DATABASE postgres RESET quire.mode", "ALTER DATABASE"),
        ("SHOW quire.mode", "default"),
    ] {
        assert_eq!(answer(&mut session, sql), expected, "{sql}");
    }
}

#[test]
fn a_session_on_another_node_learns_that_its_database_is_gone() {
    let (node, engine) = start();
    let mut administrator = connect(&engine, "postgres");
    run(&mut administrator, "CREATE DATABASE shop").unwrap();
    assert_eq!(node.groups.lock().len(), 1);
    let mut elsewhere = connect(&Engine::new(node.store.clone(), node.clone()), "shop");
    run(&mut administrator, "DROP DATABASE shop").unwrap();
    assert_eq!(node.groups.lock().len(), 0);
    assert_eq!(answer(&mut elsewhere, "CREATE TABLE t ()"), "57P04");
    assert!(elsewhere.canceller().is_terminated());
}

#[test]
fn the_deepest_expression_can_be_stored_on_a_small_stack() {
    let mut session = connect(&start().1, "postgres");
    let sum = |term| vec![term; 1100].join(" + ");
    let (default, condition) = (sum("1"), sum("a"));
    for (sql, expected) in [
        (format!("CREATE TABLE t (a int DEFAULT {default} CHECK ({condition} > 0))"), "CREATE TABLE"),
        (format!("ALTER TABLE t ADD b int DEFAULT {default}"), "ALTER TABLE"),
        ("ALTER TABLE t RENAME a TO c".into(), "ALTER TABLE"),
        ("INSERT INTO t DEFAULT VALUES RETURNING c".into(), "1100"),
        ("UPDATE t SET c = 0".into(), "23514"),
        (format!("COPY (SELECT {default}) TO STDOUT"), "COPY 1"),
        (format!("ALTER TABLE t ALTER b TYPE text USING {default}"), "ALTER TABLE"),
    ] {
        assert_eq!(answer(&mut session, &sql), expected, "{}", &sql[..sql.len().min(40)]);
    }
}
