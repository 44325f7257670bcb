//! The processes of a demo, and what its shell can do to them.
//!
//! The nodes have their own process group, so the terminal's Ctrl-C reaches only the shell. Each is tethered to
//! this process by a pipe and exits when that closes, so not even `kill -9` leaves one running.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;
use tempfile::TempDir;

use crate::Failure;
use crate::connection::{Client, Host, Target};
use crate::shell::Interrupts;

const SETTLE_LIMIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A command of the demo's shell.
pub enum Act {
    Visit(String),
    Kill(String),
    Start(String),
    /// Parts these nodes from the rest.
    Cut(Vec<String>),
    Heal,
}

/// Stops its nodes and removes their directory when it is dropped, or when a signal ends the process.
pub struct Cluster {
    root: PathBuf,
    /// Where each node listens for clients, for peers and for browsers.
    addresses: Vec<[SocketAddr; 3]>,
    cut_off: BTreeSet<usize>,
    parts: Arc<Mutex<Parts>>,
    interrupts: Interrupts,
}

/// The nodes come first, so that they are gone before their directory goes.
#[derive(Default)]
struct Parts {
    nodes: Vec<Option<Node>>,
    _directory: Option<TempDir>,
}

struct Node(Child);

impl Cluster {
    pub fn create(interrupts: Interrupts) -> Result<Cluster, Failure> {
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
        Ok(Cluster { root, addresses: Vec::new(), cut_off: BTreeSet::new(), parts, interrupts })
    }

    /// Starts one more node, and returns once it is up.
    pub fn add(&mut self) -> Result<(), Failure> {
        self.addresses.push(free_addresses().map_err(Failure::from_doing("find free ports"))?);
        self.parts.lock().nodes.push(None);
        self.spawn(self.addresses.len() - 1).map_err(Failure::from_doing("start a node"))?;
        self.settle()
    }

    pub fn targets(&self) -> Vec<(String, Target)> {
        self.addresses
            .iter()
            .enumerate()
            .map(|(index, [listen, ..])| (node_name(index), Target::at(*listen)))
            .collect()
    }

    /// Each node serves a status page of the whole cluster.
    pub fn pages(&self) -> impl Iterator<Item = String> {
        self.addresses.iter().map(|[.., http]| format!("http://{http}/"))
    }

    pub fn interrupts(&self) -> Interrupts {
        self.interrupts.clone()
    }

    /// The name of the node that listens at `host`.
    pub fn name_of(&self, host: &Host) -> Option<String> {
        self.addresses.iter().position(|[listen, ..]| listen.to_string() == host.to_string()).map(node_name)
    }

    /// Returns once every node has noticed, with the address that a shell at `current` is to move to, if any.
    pub fn perform(&mut self, act: &Act, current: &Host) -> Result<Option<SocketAddr>, Failure> {
        let refuse = |why: String| Err(Failure::General(why));
        let mut destination = None;
        match act {
            Act::Visit(name) | Act::Kill(name) if !self.running().contains(&self.find(name)?) => {
                return refuse(format!("{name} is not running: \\start {name}"));
            }
            Act::Visit(name) => return Ok(Some(self.addresses[self.find(name)?][0])),
            Act::Kill(name) => {
                let victim = self.find(name)?;
                if self.name_of(current).as_ref() == Some(name) {
                    let Some(other) = self.running().into_iter().find(|other| *other != victim) else {
                        return refuse(format!("{name} is the last node, and the shell needs one"));
                    };
                    destination = Some(self.addresses[other][0]);
                }
                self.parts.lock().nodes[victim] = None;
            }
            Act::Start(name) if self.running().contains(&self.find(name)?) => {
                return refuse(format!("{name} is running"));
            }
            Act::Start(name) => {
                self.spawn(self.find(name)?).map_err(Failure::from_doing("start the node"))?
            }
            Act::Cut(names) => {
                self.cut_off = names.iter().map(|name| self.find(name)).collect::<Result<_, _>>()?
            }
            Act::Heal => self.cut_off.clear(),
        }
        self.tell_of_cut().map_err(Failure::from_doing("reach a node"))?;
        self.settle().map(|()| destination)
    }

    fn find(&self, name: &str) -> Result<usize, Failure> {
        let unknown = || {
            Failure::General(format!("the nodes are n1 to n{}, and none is \"{name}\"", self.addresses.len()))
        };
        (0..self.addresses.len()).find(|index| node_name(*index) == name).ok_or_else(unknown)
    }

    fn running(&self) -> Vec<usize> {
        let parts = self.parts.lock();
        (0..parts.nodes.len()).filter(|index| parts.nodes[*index].is_some()).collect()
    }

    fn are_apart(&self, first: usize, second: usize) -> bool {
        self.cut_off.contains(&first) != self.cut_off.contains(&second)
    }

    fn tell_of_cut(&self) -> io::Result<()> {
        for (index, node) in self.parts.lock().nodes.iter_mut().enumerate() {
            let apart = self.addresses.iter().enumerate().filter(|(other, _)| self.are_apart(index, *other));
            let line = apart.map(|(_, [_, peer, _])| peer.to_string()).collect::<Vec<_>>().join(" ");
            node.iter_mut()
                .flat_map(|node| &mut node.0.stdin)
                .try_for_each(|pipe| writeln!(pipe, "{line}"))?;
        }
        Ok(())
    }

    fn spawn(&self, index: usize) -> io::Result<()> {
        let (name, [listen, peer, http]) = (node_name(index), self.addresses[index]);
        let mut command = Command::new(env::current_exe()?);
        command.args(["serve", "--tethered", "--node", &name, "--data"]).arg(self.root.join(&name));
        command.args([
            format!("--listen={listen}"),
            format!("--peer-listen={peer}"),
            format!("--http={http}"),
        ]);
        command.args((index > 0).then(|| format!("--join={}", self.addresses[0][1])));
        // Settings meant for a real node, such as QUIRE_JOIN, must not reach these.
        for (variable, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"QUIRE_"))
        {
            command.env_remove(variable);
        }
        let mut parts = self.parts.lock();
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(File::create(self.log(index))?);
        parts.nodes[index] = Some(Node(command.process_group(0).spawn()?));
        Ok(())
    }

    /// Waits until each running node hears just those that it can reach and, if that is all, finds them all up.
    pub fn settle(&self) -> Result<(), Failure> {
        let running = self.running();
        let is_whole = self.cut_off.is_empty() && running.len() == self.addresses.len();
        let sql = format!(
            "SELECT name FROM quire.nodes WHERE state {}",
            if is_whole { "= 'up'" } else { "<> 'down'" }
        );
        let is_unsettled = |index: &&usize| {
            let Ok(mut client) = Client::connect(&Target::at(self.addresses[**index][0])) else {
                return true;
            };
            let reachable = running.iter().filter(|other| !self.are_apart(**index, **other)).count();
            !client.rows(&sql).is_ok_and(|heard| heard.len() == reachable)
        };
        let deadline = Instant::now() + SETTLE_LIMIT;
        while let Some(unsettled) = running.iter().rfind(is_unsettled) {
            let has_exited = |node: &mut Option<Node>| {
                node.take_if(|node| !matches!(node.0.try_wait(), Ok(None))).is_some()
            };
            let exited = self.parts.lock().nodes.iter_mut().position(has_exited);
            if let Some(index) = exited {
                return Err(self.failure(index, "stopped"));
            } else if Instant::now() > deadline {
                return Err(self.failure(*unsettled, "did not come up in time"));
            } else if self.interrupts.take() {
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

/// All are held at once, so that they differ.
fn free_addresses() -> io::Result<[SocketAddr; 3]> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (first, second, third) = (bind()?, bind()?, bind()?);
    Ok([first.local_addr()?, second.local_addr()?, third.local_addr()?])
}
