//! Stock pgbench, in every protocol.

use std::process::Command;

use quire_harness::Cluster;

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
