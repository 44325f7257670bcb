//! `quire serve`: gathers a node's configuration and runs the node.
//!
//! A flag wins over its environment variable, and that over the key in the file. No secret is ever the value of a
//! flag or a key, since those are shown in lists of processes, in `--help` and in errors.

use std::fs::File;
use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use quire_server::{Config, Network, Tcp};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

use crate::demo::{Delayed, Tether};
use crate::{Failure, config_file};

pub const DEFAULT_PORT: u16 = 5433;
const DEFAULT_DRAIN_SECONDS: u32 = 5;
const PASSWORD_VARIABLE: &str = "QUIRE_PASSWORD";
const LARGEST_SECRET_BYTES: usize = 64 << 10;
/// A shorter secret is accepted, with a warning.
const SAFE_SECRET_BYTES: usize = 16;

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
    /// Hold up all that passes between nodes, each way, as benchmarks do
    #[arg(long, hide = true, default_value_t = 0)]
    peer_delay_ms: u16,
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
    /// Where the status page, the health checks and the metrics are served [default: nowhere]
    #[arg(long, env = "QUIRE_HTTP", value_name = "IP:PORT")]
    http: Option<SocketAddr>,
    /// The certificate chain, in PEM, for TLS with clients
    #[arg(long, env = "QUIRE_TLS_CERT", value_name = "FILE")]
    #[serde(alias = "tls_cert")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, env = "QUIRE_TLS_KEY", value_name = "FILE")]
    #[serde(alias = "tls_key")]
    tls_key: Option<PathBuf>,
    /// The secret that all members share. With it they prove themselves to each other, and encrypt
    #[arg(long, env = "QUIRE_CLUSTER_SECRET_FILE", value_name = "FILE")]
    #[serde(alias = "cluster_secret_file")]
    cluster_secret_file: Option<PathBuf>,
    /// The first password of the role postgres. The variable QUIRE_PASSWORD can hold it instead
    #[arg(long, env = "QUIRE_PASSWORD_FILE", value_name = "FILE")]
    #[serde(alias = "password_file")]
    password_file: Option<PathBuf>,
    /// The most clients at once [default: 10000]
    #[arg(long, env = "QUIRE_MAX_CONNECTIONS", value_name = "N")]
    #[serde(alias = "max_connections")]
    max_connections: Option<NonZero<usize>>,
    /// How long open transactions may go on after SIGTERM [default: 5]
    #[arg(long, env = "QUIRE_DRAIN_SECONDS", value_name = "SECONDS")]
    #[serde(alias = "drain_seconds")]
    drain_seconds: Option<u32>,
    /// The least severe events to log: error, warn, info, debug, trace or off [default: info]
    #[arg(long, env = "QUIRE_LOG", value_name = "LEVEL")]
    log: Option<String>,
    /// How each event is written to standard error [default: text]
    #[arg(long, env = "QUIRE_LOG_FORMAT", value_name = "FORMAT")]
    #[serde(alias = "log_format")]
    log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum LogFormat {
    Text,
    Json,
}

impl Settings {
    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Self { data, archive, tls_cert, tls_key, cluster_secret_file, password_file, .. } = self;
        [data, archive, tls_cert, tls_key, cluster_secret_file, password_file].into_iter().flatten()
    }
}

pub fn run(options: Options) -> Result<ExitCode, Failure> {
    let (mut given, mut file) = (options.settings, Settings::default());
    if let Some(path) = &options.config {
        file = config_file::read(path)?;
        // The same file must mean the same paths, wherever the node is started from.
        file.paths().for_each(|relative| *relative = path.with_file_name(&relative));
    }
    let format = given.log_format.or(file.log_format).unwrap_or(LogFormat::Text);
    start_logging(given.log.take().or(file.log.take()).as_deref().unwrap_or("info"), format)?;
    // The usual soft limit is lower than the number of clients that a node takes. If it must stay, so be it.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    match combine(given, file, network(options.tethered, options.peer_delay_ms))
        .and_then(|config| Ok(quire_server::serve(config)?))
    {
        Err(why) if format == LogFormat::Json && tracing::enabled!(tracing::Level::ERROR) => {
            tracing::error!("{why}");
            Ok(ExitCode::FAILURE)
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

fn network(is_tethered: bool, delay_ms: u16) -> Arc<dyn Network> {
    let network: Arc<dyn Network> =
        if is_tethered { Arc::new(Tether::to_standard_input()) } else { Arc::new(Tcp) };
    if delay_ms == 0 {
        network
    } else {
        Arc::new(Delayed { network, each_way: Duration::from_millis(delay_ms.into()) })
    }
}

fn combine(given: Settings, file: Settings, network: Arc<dyn Network>) -> Result<Config, Failure> {
    let no_data = || Failure::General("a node needs a data directory: give --data DIR".to_owned());
    let password = match (given.password_file, std::env::var_os(PASSWORD_VARIABLE), file.password_file) {
        (None, Some(password), _) if !password.is_empty() => Some(password.into_encoded_bytes()),
        (given, _, file) => given.or(file).map(|path| read_secret(&path, "password")).transpose()?,
    };
    let not_text = |_| Failure::General("the password is not UTF-8 text".to_owned());
    let secret_file = given.cluster_secret_file.or(file.cluster_secret_file);
    let cluster_secret = secret_file.map(|path| read_secret(&path, "cluster secret")).transpose()?;
    if cluster_secret.as_ref().is_some_and(|secret| secret.len() < SAFE_SECRET_BYTES) {
        tracing::warn!("the cluster secret is short enough to guess: make one with `openssl rand -hex 32`");
    }
    let drain_seconds = given.drain_seconds.or(file.drain_seconds).unwrap_or(DEFAULT_DRAIN_SECONDS);
    Ok(Config {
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
        http: given.http.or(file.http),
        tls_cert: given.tls_cert.or(file.tls_cert),
        tls_key: given.tls_key.or(file.tls_key),
        password: password.map(String::from_utf8).transpose().map_err(not_text)?,
        cluster_secret,
        max_connections: given.max_connections.or(file.max_connections).map(NonZero::get),
        drain_limit: Duration::from_secs(drain_seconds.into()),
        network,
    })
}

/// The file's bytes, less what an editor adds: a byte-order mark, and white space at either end.
fn read_secret(path: &Path, what: &str) -> Result<Vec<u8>, Failure> {
    let read = || {
        let (file, mut contents) = (File::open(path)?, Vec::new());
        (&file).take(LARGEST_SECRET_BYTES as u64 + 1).read_to_end(&mut contents)?;
        let secret = contents.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&contents).trim_ascii();
        if contents.len() > LARGEST_SECRET_BYTES {
            return Err(io::Error::other(format!("it is longer than {} KiB", LARGEST_SECRET_BYTES >> 10)));
        } else if secret.is_empty() {
            return Err(io::Error::other("it is empty"));
        } else if file.metadata()?.permissions().mode() & 0o004 != 0 {
            tracing::warn!("any user may read the {what} in {}: use chmod 600", path.display());
        }
        Ok(secret.to_vec())
    };
    read().map_err(Failure::from_doing(format!("read the {what} from {}", path.display())))
}

fn start_logging(level: &str, format: LogFormat) -> Result<(), Failure> {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let level: LevelFilter =
        level.parse().map_err(Failure::from_doing(format!("log at level \"{level}\"")))?;
    // openraft reports every failed call to a peer as an error, many times a second while one is down.
    let libraries = if level >= LevelFilter::DEBUG { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(libraries).with_target("quire", level);
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    Ok(())
}
