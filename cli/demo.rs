//! `quire demo`: a cluster of real `quire serve` processes in a temporary directory, and a shell on it.
//!
//! The nodes have their own process group, so the terminal's Ctrl-C reaches only the shell. Each is tethered to
//! this process by a pipe and exits when that closes, so not even `kill -9` leaves one running.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Child, Command, ExitCode, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use clap::Args;
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;
use tempfile::TempDir;

use crate::Failure;
use crate::shell::{self, Client, Interrupts, Target};

const START_LIMIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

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
    let interrupts = Interrupts::install()?;
    let cluster = Cluster::create()?;
    let targets = cluster.start(options.nodes, &interrupts)?;
    if let Some(mode) = &options.mode {
        let sql = format!("ALTER DATABASE postgres SET quire.mode = '{}'", mode.replace('\'', "''"));
        Client::connect(&targets[0])?.rows(&sql).map_err(Failure::from_doing("set the mode"))?;
        // A change of mode opens a view that each node has to enter.
        cluster.await_up(&targets, &interrupts)?;
    }
    eprintln!("This cluster and its data last until the shell exits.");
    for (index, target) in targets.iter().enumerate() {
        eprintln!("  {}  {}", node_name(index), target.url());
    }
    shell::attach(targets[0].clone(), options.work, interrupts)
}

/// Stops its nodes and removes their directory when it is dropped, or when a signal ends the process.
struct Cluster {
    root: PathBuf,
    parts: Arc<Mutex<Parts>>,
}

/// The nodes come first, so that they are gone before their directory goes.
#[derive(Default)]
struct Parts {
    nodes: Vec<Node>,
    _directory: Option<TempDir>,
}

struct Node(Child);

impl Cluster {
    fn create() -> Result<Cluster, Failure> {
        let mut signals =
            Signals::new([SIGHUP, SIGQUIT, SIGTERM]).map_err(Failure::from_doing("handle signals"))?;
        let directory =
            TempDir::with_prefix("quire-demo-").map_err(Failure::from_doing("create a directory"))?;
        let root = directory.path().to_owned();
        let parts = Arc::new(Mutex::new(Parts { nodes: Vec::new(), _directory: Some(directory) }));
        let shared = parts.clone();
        thread::spawn(move || {
            if let Some(signal) = signals.forever().next() {
                let mut parts = shared.lock();
                *parts = Parts::default();
                process::exit(128 + signal);
            }
        });
        Ok(Cluster { root, parts })
    }

    /// Returns once every node sees all of them up.
    fn start(&self, count: u8, interrupts: &Interrupts) -> Result<Vec<Target>, Failure> {
        let (mut targets, mut founder) = (Vec::new(), None);
        for index in 0..count.into() {
            let [listen, peer] = free_addresses().map_err(Failure::from_doing("find free ports"))?;
            self.spawn(index, listen, peer, founder).map_err(Failure::from_doing("start a node"))?;
            founder.get_or_insert(peer);
            targets.push(Target::at(listen));
            self.await_up(&targets, interrupts)?;
        }
        Ok(targets)
    }

    fn spawn(
        &self,
        index: usize,
        listen: SocketAddr,
        peer: SocketAddr,
        join: Option<SocketAddr>,
    ) -> io::Result<()> {
        let name = node_name(index);
        let mut command = Command::new(env::current_exe()?);
        command.args(["serve", "--tethered", "--node", &name, "--data"]).arg(self.root.join(&name));
        command.args([format!("--listen={listen}"), format!("--peer-listen={peer}")]);
        command.args(join.map(|member| format!("--join={member}")));
        // Settings meant for a real node, such as QUIRE_JOIN, must not reach these.
        for (variable, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"QUIRE_"))
        {
            command.env_remove(variable);
        }
        let mut parts = self.parts.lock();
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(File::create(self.log(index))?);
        parts.nodes.push(Node(command.process_group(0).spawn()?));
        Ok(())
    }

    fn await_up(&self, targets: &[Target], interrupts: &Interrupts) -> Result<(), Failure> {
        let sees_all = |target| {
            let Ok(mut client) = Client::connect(target) else { return false };
            let up = client.rows("SELECT name FROM quire.nodes WHERE state = 'up'");
            up.is_ok_and(|up| up.len() == targets.len())
        };
        let deadline = Instant::now() + START_LIMIT;
        while !targets.iter().all(sees_all) {
            let exited =
                self.parts.lock().nodes.iter_mut().position(|node| !matches!(node.0.try_wait(), Ok(None)));
            if let Some(index) = exited {
                return Err(self.failure(index, "stopped"));
            } else if Instant::now() > deadline {
                return Err(self.failure(targets.len() - 1, "did not come up in time"));
            } else if interrupts.take() {
                return Err(Failure::General("interrupted".to_owned()));
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    fn failure(&self, index: usize, problem: &str) -> Failure {
        let log = fs::read_to_string(self.log(index)).unwrap_or_else(|error| error.to_string());
        Failure::General(format!("node {} {problem}. Its log:\n{}", node_name(index), log.trim_end()))
    }

    fn log(&self, index: usize) -> PathBuf {
        self.root.join(node_name(index)).with_extension("log")
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        *self.parts.lock() = Parts::default();
    }
}

impl Drop for Node {
    /// There is no data worth a clean stop.
    fn drop(&mut self) {
        if let Err(error) = self.0.kill().and_then(|()| self.0.wait()) {
            eprintln!("quire: could not stop process {}: {error}", self.0.id());
        }
    }
}

fn node_name(index: usize) -> String {
    format!("n{}", index + 1)
}

/// Both are held at once, so that they differ.
fn free_addresses() -> io::Result<[SocketAddr; 2]> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (first, second) = (bind()?, bind()?);
    Ok([first.local_addr()?, second.local_addr()?])
}
