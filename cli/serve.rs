//! `quire serve`: gathers a node's configuration and runs the node.
//!
//! A flag wins over its environment variable, and that over the key in the file.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;
use clap::builder::BoolishValueParser;
use quire_server::{Config, Tcp};
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

use crate::Failure;
use crate::demo::Tether;
use crate::lines::Lines;

pub const DEFAULT_PORT: u16 = 5433;

#[derive(Args)]
#[group(skip)]
pub struct Options {
    #[command(flatten)]
    settings: Settings,
    /// A TOML file whose keys are the names of these flags
    #[arg(long, env = "QUIRE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Exit when standard input closes, and take cuts of the network from it, as a demo's nodes do
    #[arg(long, hide = true)]
    tethered: bool,
}

#[derive(Args, Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Settings {
    /// The data directory, which is created on first use
    #[arg(long, env = "QUIRE_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// Where clients connect [default: 127.0.0.1:5433]
    #[arg(long, env = "QUIRE_LISTEN", value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// This node's name in the cluster [default: the host's name]
    #[arg(long, env = "QUIRE_NODE", value_name = "NAME")]
    node: Option<String>,
    /// Where other nodes connect. Without it the node runs alone
    #[arg(long, env = "QUIRE_PEER_LISTEN", value_name = "IP:PORT")]
    #[serde(alias = "peer_listen")]
    peer_listen: Option<SocketAddr>,
    /// Any member's peer address. Without it an empty directory founds a cluster
    #[arg(long, env = "QUIRE_JOIN", value_name = "IP:PORT")]
    join: Option<SocketAddr>,
    /// Preference as master: the highest wins [default: 0]
    #[arg(long, env = "QUIRE_PRIORITY", value_name = "N", allow_negative_numbers = true)]
    priority: Option<i32>,
    /// Be a member that votes and stores no tables
    #[arg(long, env = "QUIRE_WITNESS", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    witness: Option<bool>,
    /// Copy every commit into this directory, for `quire restore --archive`
    #[arg(long, env = "QUIRE_ARCHIVE", value_name = "DIR")]
    archive: Option<PathBuf>,
    /// The least severe events to log: error, warn, info, debug, trace or off [default: info]
    #[arg(long, env = "QUIRE_LOG", value_name = "LEVEL")]
    log: Option<String>,
}

pub fn run(options: Options) -> Result<ExitCode, Failure> {
    let given = options.settings;
    let file = options.config.as_deref().map(read_settings).transpose()?.unwrap_or_default();
    let no_data = || Failure::General("a node needs a data directory: give --data DIR".to_owned());
    let config = Config {
        data: given.data.or(file.data).ok_or_else(no_data)?,
        listen: given.listen.or(file.listen).unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into()),
        node: given
            .node
            .or(file.node)
            .unwrap_or_else(|| gethostname::gethostname().to_string_lossy().into_owned()),
        peer_listen: given.peer_listen.or(file.peer_listen),
        join: given.join.or(file.join),
        priority: given.priority.or(file.priority).unwrap_or(0),
        witness: given.witness.or(file.witness).unwrap_or(false),
        archive: given.archive.or(file.archive),
        network: if options.tethered { Arc::new(Tether::to_standard_input()) } else { Arc::new(Tcp) },
    };
    start_logging(given.log.or(file.log).as_deref().unwrap_or("info"))?;
    quire_server::serve(config).map_err(|error| Failure::General(error.to_string()))?;
    Ok(ExitCode::SUCCESS)
}

fn read_settings(path: &Path) -> Result<Settings, Failure> {
    let action = &format!("read {}", path.display());
    let lines = Lines::new(File::open(path).map_err(Failure::from_doing(action))?);
    let lines: Vec<_> = lines.collect::<Result<_, _>>().map_err(Failure::from_doing(action))?;
    let mut settings: Settings =
        toml::from_str(&(lines.join("\n") + "\n")).map_err(Failure::from_doing(action))?;
    // The same file must mean the same directory, wherever the node is started from.
    settings.data = settings.data.map(|data| path.with_file_name(data));
    settings.archive = settings.archive.map(|archive| path.with_file_name(archive));
    Ok(settings)
}

fn start_logging(level: &str) -> Result<(), Failure> {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let level: LevelFilter =
        level.parse().map_err(Failure::from_doing(format!("log at level \"{level}\"")))?;
    // openraft reports every failed call to a peer as an error, many times a second while one is down.
    let libraries = if level >= LevelFilter::DEBUG { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(libraries).with_target("quire", level);
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    tracing_subscriber::registry().with(lines).with(filter).init();
    Ok(())
}
