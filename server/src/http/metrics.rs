//! The metrics, in Prometheus's text format. Counts are this node's own, since each node is scraped.

use std::fmt::Display;

use quire_replication::NodeState;

use crate::node::{Database, RELEASE, Report};

#[derive(Default)]
struct Exposition {
    text: String,
    /// Of the metric that is being written.
    name: &'static str,
}

impl Exposition {
    fn begin(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.name = name;
        self.text += &format!("# HELP quire_{name} {help}\n# TYPE quire_{name} {kind}\n");
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.part("", labels, value);
    }

    fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let pairs: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text))).collect();
        let labels = if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) };
        self.text += &format!("quire_{}{suffix}{labels} {value}\n", self.name);
    }

    fn by_database<T: Display>(&mut self, report: &Report, value: impl Fn(&Database) -> Option<T>) {
        for database in &report.databases {
            value(database).into_iter().for_each(|value| self.sample(&[("database", &database.name)], value));
        }
    }
}

pub fn render(report: &Report, connections: usize) -> String {
    let mut out = Exposition::default();
    out.begin("info", "gauge", "The node's name and version.")
        .sample(&[("node", &report.node), ("version", RELEASE)], 1);
    out.begin("ready", "gauge", "Whether /ready passes.").sample(&[], u8::from(report.is_ready().is_ok()));
    out.begin("connections", "gauge", "Clients that are logged in.").sample(&[], connections);
    out.begin("log_bytes", "gauge", "The size of the log.").sample(&[], report.log_bytes);
    out.begin("member_up", "gauge", "Whether this node can reach a member.");
    for member in report.databases.iter().take(1).flat_map(|database| &database.members) {
        out.sample(&[("member", &member.name)], u8::from(member.state != NodeState::Down));
    }

    out.begin("database_info", "gauge", "A database's mode.");
    for database in &report.databases {
        out.sample(&[("database", &database.name), ("mode", database.mode.name())], 1);
    }
    out.begin("master", "gauge", "Whether /master passes.")
        .by_database(report, |database| Some(u8::from(report.is_master(database).is_ok())));
    out.begin("lag_commits", "gauge", "How far this node is behind the master, or else the furthest peer.")
        .by_database(report, |database| report.own(database)?.lag);
    out.begin("in_doubt_commits", "gauge", "Commits of eager-quorum that wait for a decision.")
        .by_database(report, |database| Some(database.in_doubt));
    out.begin("commits_total", "counter", "Transactions that ran here, wrote and committed.")
        .by_database(report, |database| Some(database.totals.commits));
    out.begin("aborts_total", "counter", "Transactions that failed here with 40001 or 40P01.")
        .by_database(report, |database| Some(database.totals.aborts));
    out.begin("merge_conflicts_total", "counter", "Rows at which lazy-multi-master met concurrent writes.")
        .by_database(report, |database| Some(database.totals.clashes));

    out.begin("commit_duration_seconds", "histogram", "How long those commits took.");
    let seconds = |micros: u64| (micros as f64 / 1e6).to_string();
    for Database { name, histogram, totals, .. } in &report.databases {
        for (bound, count) in histogram {
            out.part("_bucket", &[("database", name), ("le", &bound.map_or("+Inf".into(), seconds))], count);
        }
        out.part("_sum", &[("database", name)], seconds(totals.commit_micros));
        out.part("_count", &[("database", name)], histogram.last().map_or(0, |(_, count)| *count));
    }
    out.text
}
