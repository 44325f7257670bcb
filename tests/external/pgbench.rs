//! Stock pgbench, in every protocol, and at every peer of a quorum at once.

use std::process::Command;
use std::thread;

use quire_harness::{Cluster, Signal, eventually};

use crate::{MODES, QUIRE, run};

const BOOKS: &str =
    "SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
    UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history";

#[test]
fn the_books_balance_on_every_node() {
    for mode in MODES {
        let cluster = Cluster::start(QUIRE, 3, mode);
        run(Command::new("pgbench").args(["-i", &cluster.nodes[0].url("postgres")]));
        cluster.nodes[0].sql("SELECT quire.sync()");
        for (node, protocol) in cluster.nodes.iter().zip(["simple", "extended", "prepared"]) {
            for script in ["tpcb-like", "select-only"] {
                let options = ["-n", "-c", "16", "-j", "2", "-t", "10", "-M", protocol, "-b", script];
                let report = run(Command::new("pgbench").args(options).arg(node.url("postgres")));
                assert!(report.contains("actually processed: 160/160"), "{report}");
            }
        }
        assert_eq!(cluster.agreed("SELECT count(*) FROM pgbench_history"), "480");
        assert_eq!(cluster.agreed(BOOKS).lines().count(), 1);
    }
}

/// Runs pgbench again and again, since an error ends a client. Returns how many commits were acknowledged.
fn persist(url: &str, is_done: impl Fn() -> bool) -> u64 {
    let round = || {
        let report =
            Command::new("pgbench").args(["-n", "-c", "3", "-t", "20", url]).output().unwrap().stdout;
        let report = String::from_utf8(report).unwrap();
        report
            .split_once("actually processed: ")
            .map_or(0, |(_, rest)| rest.split('/').next().unwrap().parse().unwrap())
    };
    std::iter::from_fn(|| (!is_done()).then(round)).sum()
}

#[test]
fn quorums_balance_the_books_and_keep_a_clean_history_through_real_faults() {
    for protocol in ["three-phase", "two-phase"] {
        let mut cluster = Cluster::start(QUIRE, 3, "eager-quorum");
        cluster.nodes[0].sql(&format!("ALTER DATABASE postgres SET quire.commit_protocol = '{protocol}'"));
        cluster.nodes[0].sql("CREATE TABLE pulse (a int)");
        let urls: Vec<_> = cluster.nodes.iter().map(|node| node.url("postgres")).collect();
        run(Command::new("pgbench").args(["-i", &urls[0]]));
        let mut check = Command::new(QUIRE);
        check.args(["check", "--duration", "15"]).args(&urls);
        let checking = thread::spawn(move || run(&mut check));
        cluster.nodes[0]
            .await_answer("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'quire_check%'", "1");

        let acknowledged: u64 = thread::scope(|scope| {
            let benches: Vec<_> =
                urls.iter().map(|url| scope.spawn(|| persist(url, || checking.is_finished()))).collect();
            for round in (0..).take_while(|round| *round < 3 || !checking.is_finished()) {
                let victim = round % 3;
                let cut = (victim == 0).then(|| cluster.cut_off(victim));
                match victim {
                    1 => cluster.nodes[victim].kill(),
                    2 => cluster.nodes[victim].signal(Signal::STOP),
                    _ => {}
                }
                let other = &cluster.nodes[(victim + 1) % 3];
                other.await_answer("SELECT count(*) FROM quire.nodes WHERE state = 'down'", "1");
                eventually(|| other.try_sql("INSERT INTO pulse VALUES (1)"));
                match victim {
                    1 => cluster.nodes[victim].start(),
                    2 => cluster.nodes[victim].signal(Signal::CONT),
                    _ => drop(cut),
                }
                cluster.await_whole();
            }
            benches.into_iter().map(|bench| bench.join().unwrap()).sum()
        });
        println!("{protocol}: {acknowledged} by pgbench; {}", checking.join().unwrap());
        cluster.nodes[0].await_answer("SELECT count(*) FROM quire.in_doubt", "0");
        let recorded: u64 = cluster.agreed("SELECT count(*) FROM pgbench_history").parse().unwrap();
        assert!(acknowledged > 0 && recorded >= acknowledged, "{recorded} of {acknowledged}");
        assert_eq!(cluster.agreed(BOOKS).lines().count(), 1);
    }
}
