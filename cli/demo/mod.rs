//! `quire demo`: a `cluster` of real `quire serve` processes in a temporary directory, and a shell that can move
//! between them, kill them, and cut their network by way of each one's `tether`.

mod cluster;
mod delay;
mod tether;

use std::process::ExitCode;

use clap::Args;
pub use cluster::{Act, Cluster};
pub use delay::Delayed;
pub use tether::Tether;

use crate::Failure;
use crate::connection::Client;
use crate::shell::{self, Interrupts};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// How many nodes to start
    #[arg(long, default_value_t = 3, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=16))]
    nodes: u8,
    /// The replication mode of the database postgres, such as lazy-master [default: eager-master]
    #[arg(long)]
    mode: Option<String>,
    #[command(flatten)]
    work: shell::Work,
}

pub fn run(options: Options) -> Result<ExitCode, Failure> {
    let mut cluster = Cluster::create(Interrupts::install()?)?;
    (0..options.nodes).try_for_each(|_| cluster.add())?;
    let targets = cluster.targets();
    if let Some(mode) = &options.mode {
        let sql = format!("ALTER DATABASE postgres SET quire.mode = '{}'", mode.replace('\'', "''"));
        Client::connect(&targets[0].1)?.rows(&sql).map_err(Failure::from_doing("set the mode"))?;
        // A change of mode opens a view that each node has to enter.
        cluster.settle()?;
    }
    eprintln!("This cluster and its data last until the shell exits.");
    targets.iter().for_each(|(name, target)| eprintln!("  {name}  {}", target.url()));
    let pages: Vec<_> = cluster.pages().collect();
    let others = if pages.len() > 1 { format!(" (and at {})", pages[1..].join(", ")) } else { String::new() };
    eprintln!("Watch it at {}{others}", pages[0]);
    shell::attach(targets[0].1.clone(), options.work, Some(cluster))
}
