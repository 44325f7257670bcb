//! `quire verify`: checks running nodes, data directories and backups, and compares a cluster's replicas.
//!
//! A target that cannot be checked does not keep the others from it, and counts as a fault.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::ExitCode;

use clap::Args;
use quire_server::backup::{COMPARISON_QUERY, Stopped, VERIFICATION_QUERY, read_event, restore};
use quire_storage::backup::Event;

use crate::Failure;
use crate::connection::Target;
use crate::progress::Progress;
use crate::source::{Source, connect, copy_out};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// A postgresql:// URL, a data directory that is not in use, or a backup. Any one member's URL has
    /// all its cluster's replicas compared
    #[arg(required = true, value_name = "TARGET")]
    targets: Vec<String>,
}

/// The addresses of a cluster's members, by which it is told from another. A lone node has none.
type Members = Vec<Vec<String>>;

#[derive(Default)]
struct Verifier {
    progress: Progress,
    /// A node of each cluster that was named.
    clusters: BTreeMap<Members, Target>,
    lone_nodes: usize,
}

pub fn run(options: Options) -> Result<ExitCode, Failure> {
    let sources: Vec<_> =
        options.targets.iter().map(|target| Source::new(target)).collect::<Result<_, _>>()?;
    let mut verifier = Verifier::default();
    for source in sources {
        let (name, outcome) = match source {
            Source::Node(target) => (target.url(), verifier.check_node(target)),
            Source::Path(path) => (path.display().to_string(), verifier.check_path(&path)),
        };
        verifier.conclude(&format!("Checked {name}."), outcome);
    }
    if verifier.clusters.len() + verifier.lone_nodes > 1 {
        let why = "the nodes are not members of one cluster, so they cannot be compared with each other";
        verifier.progress.show(Event::Finding(why.into()));
    }
    for target in std::mem::take(&mut verifier.clusters).into_values() {
        verifier.progress.begin("Comparing replicas", 0);
        let outcome = verifier.listen(&target, COMPARISON_QUERY);
        verifier.conclude("Compared the replicas.", outcome);
    }
    match verifier.progress.findings() {
        0 => println!("No faults found."),
        count => println!("Faults found: {count}."),
    }
    Ok(if verifier.progress.findings() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Verifier {
    fn conclude(&mut self, success: &str, outcome: Result<(), Failure>) {
        self.progress.end();
        self.progress.show(
            outcome.map_or_else(|why| Event::Finding(why.to_string()), |()| Event::Note(success.into())),
        );
    }

    fn listen(&mut self, target: &Target, query: &str) -> Result<(), Failure> {
        let senseless =
            || Failure::General(format!("{} sent a report that this Quire cannot read", target.url()));
        copy_out(target, query, |message| {
            read_event(&message).map(|event| self.progress.show(event)).ok_or_else(senseless)
        })
    }

    fn check_node(&mut self, target: Target) -> Result<(), Failure> {
        let members =
            connect(&target)?.rows("SELECT address FROM quire.nodes WHERE address IS NOT NULL ORDER BY 1")?;
        if members.is_empty() {
            self.lone_nodes += 1;
        } else {
            self.clusters.entry(members).or_insert_with(|| target.clone());
        }
        self.listen(&target, VERIFICATION_QUERY)
    }

    /// A backup is restored into a scratch directory, which is the only full test of it.
    fn check_path(&mut self, path: &Path) -> Result<(), Failure> {
        let listener = &mut self.progress.listener();
        if path.is_dir() {
            return Ok(Stopped::open(path)?.verify(listener)?);
        }
        let scratch = tempfile::Builder::new().prefix("quire-verify-").tempdir();
        let scratch = scratch.map_err(Failure::from_doing("make a scratch directory"))?;
        restore(path, scratch.path(), None, listener)?;
        Ok(Stopped::open(scratch.path())?.verify(listener)?)
    }
}
