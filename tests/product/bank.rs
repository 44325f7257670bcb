//! A workload whose every state can be checked, and the tools that tests of backups share.
//!
//! Each transaction moves one coin and writes that down in a journal, so half of one shows.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use quire_harness::{Cluster, Node, Signal, eventually, query};

use crate::process::{Finished, quire, run};

pub const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
pub const SCHEMA: &str = "CREATE TABLE accounts (id int PRIMARY KEY, balance int NOT NULL);
    CREATE TABLE journal (id serial UNIQUE, payer int, payee int);
    CREATE INDEX by_payer ON journal (payer);
    INSERT INTO accounts SELECT n, 0 FROM generate_series(0, 9) n";
/// All that the bank holds.
pub const BOOKS: &str = "SELECT * FROM accounts ORDER BY 1; SELECT * FROM journal ORDER BY 1";
/// The accounts that the journal does not explain.
pub const UNEXPLAINED: &str = "SELECT count(*) FROM accounts a WHERE balance <>
    (SELECT count(*) FROM journal WHERE payee = a.id) - (SELECT count(*) FROM journal WHERE payer = a.id)";

/// One node, not yet started, which is to run alone.
pub fn lone(flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::empty(QUIRE);
    cluster.add(&[]).flags = flags.iter().map(ToString::to_string).collect();
    cluster
}

pub fn stop(node: &mut Node) {
    node.signal(Signal::TERM);
    assert_eq!(node.exit_code(), Some(0));
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[track_caller]
pub fn succeed(arguments: &[impl AsRef<OsStr>]) -> Finished {
    let finished = run(quire().args(arguments), "");
    assert_eq!(finished.code, Some(0), "{finished:?}");
    finished
}

/// Expects status 1, and each of `reasons` in what is printed.
#[track_caller]
pub fn fail(arguments: &[&str], reasons: &[&str]) {
    let Finished { code, stdout, stderr } = run(quire().args(arguments), "");
    let said = stdout + &stderr;
    assert!(code == Some(1) && reasons.iter().all(|reason| said.contains(reason)), "{code:?}: {said}");
}

/// Clients that make transfers until they are told to stop, or their node goes.
#[derive(Default)]
pub struct Tellers {
    is_closing: AtomicBool,
    commits: AtomicUsize,
}

/// Stops the tellers even if the test fails.
struct Closing<'a>(&'a Tellers);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.is_closing.store(true, Ordering::Relaxed);
    }
}

impl Tellers {
    /// Runs `during` under load. Returns the journal ids of the transfers that were acknowledged.
    pub fn work(clients: Vec<quire_harness::Client>, during: impl FnOnce(&Tellers)) -> Vec<String> {
        let tellers = &Tellers::default();
        thread::scope(|scope| {
            let threads: Vec<_> =
                clients.into_iter().map(|client| scope.spawn(|| tellers.transfer(client))).collect();
            let closing = Closing(tellers);
            tellers.await_commits(10);
            during(tellers);
            drop(closing);
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        })
    }

    pub fn await_commits(&self, more: usize) {
        let target = self.commits.load(Ordering::Relaxed) + more;
        eventually(|| {
            (self.commits.load(Ordering::Relaxed) >= target).then_some(()).ok_or("too few commits".into())
        });
    }

    fn transfer(&self, mut client: quire_harness::Client) -> Vec<String> {
        let mut acknowledged = Vec::new();
        while !self.is_closing.load(Ordering::Relaxed) {
            // The lower account is always locked first.
            let (payer, payee) = (fastrand::u8(0..5), fastrand::u8(5..10));
            let transfer = format!(
                "UPDATE accounts SET balance = balance - 1 WHERE id = {payer};
                 UPDATE accounts SET balance = balance + 1 WHERE id = {payee};
                 INSERT INTO journal (payer, payee) VALUES ({payer}, {payee}) RETURNING id"
            );
            let Ok(id) = query(&mut client, &transfer) else { break };
            acknowledged.push(id);
            self.commits.fetch_add(1, Ordering::Relaxed);
        }
        acknowledged
    }
}

/// Checks that `node` has whole transactions only, and all of `acknowledged`.
#[track_caller]
pub fn audit(node: &Node, acknowledged: &[String]) {
    assert_eq!(node.sql(UNEXPLAINED), "0");
    let journal = node.sql("SELECT id FROM journal");
    let present: std::collections::BTreeSet<_> = journal.lines().collect();
    let lost: Vec<_> = acknowledged.iter().filter(|id| !present.contains(id.as_str())).collect();
    assert!(lost.is_empty(), "lost {lost:?}");
}
