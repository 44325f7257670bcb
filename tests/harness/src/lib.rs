//! Clusters of real `quire serve` processes on loopback, and the faults that can strike them.
//!
//! Each node has an address of its own, so no port is ever contended and a firewall can tell them
//! apart. No process outlives the test that started it.
#![allow(clippy::unwrap_used, reason = "a failed call is a failed test")]

pub mod plot;
mod programs;
mod reference;
pub mod tpch;

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{env, thread};

pub use postgres::Client;
use postgres::{NoTls, SimpleQueryMessage};
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::TempDir;

pub use self::programs::{as_service, chosen, figure_after, run};
pub use self::reference::Postgres;

/// Far longer than anything takes, even on a busy machine.
const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `attempt` succeeds.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Ok(output) => return output,
            Err(why) => assert!(Instant::now() < deadline, "gave up waiting: {why}"),
        }
        thread::sleep(Duration::from_millis(20));
    }
}

/// The rows of `sql`, one a line with `|` between the columns; or `SQLSTATE: message`.
pub fn query(client: &mut Client, sql: &str) -> Result<String, String> {
    let rows = client.simple_query(sql).map_err(describe)?.into_iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|column| row.get(column).unwrap_or("")).collect::<Vec<_>>().join("|"))
        }
        _ => None,
    });
    Ok(rows.collect::<Vec<_>>().join("\n"))
}

fn describe(error: postgres::Error) -> String {
    error
        .as_db_error()
        .map_or_else(|| error.to_string(), |error| format!("{}: {}", error.code().code(), error.message()))
}

/// An address that no other node on this machine has.
pub fn fresh_address() -> Ipv4Addr {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let [.., high, low] = (std::process::id() % 0xfe00 + 0x100).to_be_bytes();
    Ipv4Addr::new(127, high, low, (TAKEN.fetch_add(1, Ordering::Relaxed) % 254 + 1) as u8)
}

pub struct Node {
    pub name: String,
    pub ip: Ipv4Addr,
    pub data: PathBuf,
    /// Those after `--data`, `--listen` and `--http`.
    pub flags: Vec<String>,
    binary: &'static str,
    process: Option<Child>,
}

impl Node {
    pub fn url(&self, database: &str) -> String {
        format!("postgresql://postgres@{}:5433/{database}", self.ip)
    }

    pub fn peer_address(&self) -> String {
        format!("{}:7433", self.ip)
    }

    pub fn http_address(&self) -> String {
        format!("{}:8433", self.ip)
    }

    /// The status and the body of what `--http` has at `path`.
    pub fn get(&self, path: &str) -> Result<(u16, String), String> {
        let answer = TcpStream::connect(self.http_address()).and_then(|mut stream| {
            stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
            io::read_to_string(stream)
        });
        let answer = answer.map_err(|why| why.to_string())?;
        let (head, body) = answer.split_once("\r\n\r\n").ok_or("no answer")?;
        Ok((head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned()))
    }

    /// Waits until `path` has this status, and returns its body.
    #[track_caller]
    pub fn await_status(&self, path: &str, wanted: u16) -> String {
        eventually(|| {
            self.get(path).and_then(|(status, body)| if status == wanted { Ok(body) } else { Err(body) })
        })
    }

    pub fn try_connect(&self, database: &str) -> Result<Client, String> {
        Client::connect(&self.url(database), NoTls).map_err(describe)
    }

    pub fn connect(&self) -> Client {
        eventually(|| self.try_connect("postgres"))
    }

    pub fn try_sql(&self, sql: &str) -> Result<String, String> {
        query(&mut self.try_connect("postgres")?, sql)
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        query(&mut self.connect(), sql).unwrap()
    }

    /// Waits until `sql` gives `expected`.
    #[track_caller]
    pub fn await_answer(&self, sql: &str, expected: &str) {
        eventually(|| self.try_sql(sql).and_then(|found| (found == expected).then_some(()).ok_or(found)));
    }

    pub fn start(&mut self) {
        let log = File::options().create(true).append(true).open(self.data.with_extension("log")).unwrap();
        let mut command = Command::new(self.binary);
        command
            .env_clear()
            .args(["serve", "--tethered", "--listen", &format!("{}:5433", self.ip), "--data"])
            .arg(&self.data)
            .args(["--http", &self.http_address()]);
        let process = command.args(&self.flags).stdin(Stdio::piped()).stderr(log).spawn().unwrap();
        assert!(self.process.replace(process).is_none(), "{} is already running", self.name);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Waits for it to exit by itself, and returns its status.
    pub fn exit_code(&mut self) -> Option<i32> {
        let status =
            eventually(|| self.process.as_mut().unwrap().try_wait().unwrap().ok_or("it still runs".into()));
        self.process = None;
        status.code()
    }

    pub fn process_id(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.data.with_extension("log")).unwrap_or_default()
    }

    /// Its memory apart from mapped files, by Linux's account.
    pub fn anonymous_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process_id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- {} logged:\n{}", self.name, self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    binary: &'static str,
    directory: TempDir,
}

impl Cluster {
    /// No nodes yet. `binary` is the path of `quire`.
    pub fn empty(binary: &'static str) -> Self {
        Self { nodes: Vec::new(), binary, directory: TempDir::new().unwrap() }
    }

    /// One node, with no address for peers.
    pub fn alone(binary: &'static str) -> Self {
        let mut cluster = Self::empty(binary);
        let node = cluster.add(&[]);
        node.flags.clear();
        node.start();
        node.connect();
        cluster
    }

    /// `size` nodes, all up, with `n1` the master and the database `postgres` in `mode`.
    pub fn start(binary: &'static str, size: usize, mode: &str) -> Self {
        let mut cluster = Self::empty(binary);
        (0..size).for_each(|_| cluster.add(&[]).start());
        cluster.await_whole();
        cluster.nodes[0].sql(&format!("ALTER DATABASE postgres SET quire.mode = '{mode}'"));
        cluster
    }

    /// Another node, not yet started, which is to join the first.
    pub fn add(&mut self, flags: &[&str]) -> &mut Node {
        let (name, seed) = (format!("n{}", self.nodes.len() + 1), self.nodes.first().map(Node::peer_address));
        let data = self.directory.path().join(&name);
        let mut node =
            Node { name, ip: fresh_address(), data, flags: Vec::new(), binary: self.binary, process: None };
        node.flags = vec![format!("--node={}", node.name), format!("--peer-listen={}", node.peer_address())];
        node.flags.extend(
            seed.map(|seed| format!("--join={seed}"))
                .into_iter()
                .chain(flags.iter().map(ToString::to_string)),
        );
        self.nodes.push_mut(node)
    }

    fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.process.is_some())
    }

    /// Waits until every running node says that all the running nodes are up.
    #[track_caller]
    pub fn await_whole(&self) {
        let names: Vec<_> = self.running().map(|node| node.name.as_str()).collect();
        for node in self.running() {
            node.await_answer(
                "SELECT name FROM quire.nodes WHERE state = 'up' ORDER BY 1",
                &names.join("\n"),
            );
        }
    }

    /// The index of the master of the database `postgres`, once all is well.
    pub fn master(&self) -> usize {
        self.await_whole();
        let name = self.running().next().unwrap().sql("SELECT name FROM quire.nodes WHERE role = 'master'");
        self.nodes.iter().position(|node| node.name == name).unwrap()
    }

    /// What `sql` gives, which must be the same at every running node once they have caught up.
    #[track_caller]
    pub fn agreed(&self, sql: &str) -> String {
        self.running().for_each(|node| drop(node.sql("SELECT quire.sync()")));
        let answers: Vec<_> = self.running().map(|node| node.sql(sql)).collect();
        assert!(answers.iter().all(|answer| *answer == answers[0]), "the nodes differ: {answers:?}");
        answers[0].clone()
    }

    /// Drops all packets between one node and the others, until the result is dropped. Clients
    /// still reach it. This needs `nft`, and a network namespace that is ours to change.
    pub fn cut_off(&self, node: usize) -> Cut {
        assert!(has_own_network(), "cutting a node off needs tests/isolated.sh");
        let (ip, table) = (self.nodes[node].ip, format!("cut_{}", self.nodes[node].ip.to_bits()));
        let others: Vec<_> =
            self.nodes.iter().filter(|other| other.ip != ip).map(|other| other.ip.to_string()).collect();
        let others = others.join(", ");
        let rules = format!(
            "ip saddr {ip} ip daddr {{ {others} }} drop; ip daddr {ip} ip saddr {{ {others} }} drop;"
        );
        nft(&format!("table ip {table} {{ chain input {{ type filter hook input priority 0; {rules} }}; }}"));
        Cut(table)
    }
}

/// Whether this process runs under `tests/isolated.sh`.
pub fn has_own_network() -> bool {
    env::var_os("QUIRE_OWN_NETWORK").is_some()
}

pub struct Cut(String);

impl Drop for Cut {
    fn drop(&mut self) {
        nft(&format!("delete table ip {}", self.0));
    }
}

fn nft(script: &str) {
    let mut nft = Command::new("nft").args(["--file", "-"]).stdin(Stdio::piped()).spawn().unwrap();
    writeln!(nft.stdin.take().unwrap(), "{script}").unwrap();
    assert!(nft.wait().unwrap().success(), "nft refused: {script}");
}
