//! One cluster under one load: transactions that each update a random row.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use quire_harness::{Client, Cluster, Node, query};

pub const CLIENTS: usize = 16;
const PROBE_EVERY: Duration = Duration::from_millis(10);
const LOOK_EVERY: Duration = Duration::from_micros(200);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Setup {
    pub mode: &'static str,
    pub protocol: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Conditions {
    pub nodes: usize,
    /// Between nodes, each way.
    pub delay_ms: u64,
    pub rows: i32,
}

pub struct Figures {
    pub alone: Spread,
    pub crowded: Spread,
    pub commits_per_second: f64,
    /// From a commit's return until the last node shows it, among the crowd.
    pub lag: Spread,
}

pub struct Spread {
    pub median_ms: f64,
    tail_ms: f64,
}

impl Spread {
    fn of(mut times: Vec<Duration>) -> Option<Self> {
        times.sort_unstable();
        let percentile =
            |percent| times.get(times.len() * percent / 100).map(|time: &Duration| time.as_secs_f64() * 1e3);
        Some(Self { median_ms: percentile(50)?, tail_ms: percentile(99)? })
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:.2}, {:.2}", self.median_ms, self.tail_ms)
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.mode)?;
        self.protocol.map_or(Ok(()), |protocol| write!(out, ", {protocol}"))
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} nodes, {} ms, {} rows", self.nodes, self.delay_ms, self.rows)
    }
}

struct Writer {
    client: Client,
    update: postgres::Statement,
    random: fastrand::Rng,
    rows: i32,
}

impl Writer {
    fn new(node: &Node, seed: usize, rows: i32) -> Self {
        let mut client = node.connect();
        let update = client.prepare("UPDATE counters SET n = n + 1 WHERE id = $1").unwrap();
        Self { client, update, random: fastrand::Rng::with_seed(seed as u64), rows }
    }

    /// Retries count in the time that it takes.
    fn commit(&mut self) -> Duration {
        let (id, started) = (self.random.i32(1..=self.rows), Instant::now());
        loop {
            match self.client.execute(&self.update, &[&id]) {
                Err(error) if error.code().is_some_and(|code| ["40001", "40P01"].contains(&code.code())) => {}
                outcome => break assert_eq!(outcome.unwrap(), 1),
            }
        }
        started.elapsed()
    }
}

/// Writes at the first node, and watches for that at the last.
struct Probe {
    writer: Client,
    reader: Client,
}

impl Probe {
    fn lag(&mut self) -> Duration {
        let written =
            query(&mut self.writer, "UPDATE counters SET n = n + 1 WHERE id = 0 RETURNING n").unwrap();
        let acknowledged = Instant::now();
        while query(&mut self.reader, "SELECT n FROM counters WHERE id = 0").unwrap() != written {
            thread::sleep(LOOK_EVERY);
        }
        acknowledged.elapsed()
    }
}

pub struct Trial {
    /// All at the master if there is one, and else at each node in turn.
    writers: Vec<Writer>,
    probe: Probe,
    alone: Vec<Duration>,
    crowded: Vec<Duration>,
    crowded_for: Duration,
    lags: Vec<Duration>,
    cluster: Cluster,
}

impl Trial {
    pub fn start(Setup { mode, protocol }: Setup, Conditions { nodes, delay_ms, rows }: Conditions) -> Self {
        let mut cluster = Cluster::empty(env!("CARGO_BIN_EXE_quire"));
        (0..nodes).for_each(|_| cluster.add(&[&format!("--peer-delay-ms={delay_ms}")]).start());
        cluster.await_whole();
        let first = &cluster.nodes[0];
        first.sql(&format!(
            "CREATE TABLE counters (id int PRIMARY KEY, n bigint);
             INSERT INTO counters SELECT generate_series(0, {rows}), 0;
             ALTER TABLE counters ALTER n SET (quire.merge = 'sum')"
        ));
        for (name, value) in
            [("mode", mode)].into_iter().chain(protocol.map(|name| ("commit_protocol", name)))
        {
            first.sql(&format!("ALTER DATABASE postgres SET quire.{name} = '{value}'"));
        }
        cluster.await_whole();
        let has_master = !first.sql("SELECT name FROM quire.nodes WHERE role = 'master'").is_empty();
        let writer =
            |number| Writer::new(&cluster.nodes[if has_master { 0 } else { number % nodes }], number, rows);
        let mut probe = Probe { writer: first.connect(), reader: cluster.nodes[nodes - 1].connect() };
        query(&mut probe.reader, "SELECT quire.sync(); SET quire.read_consistency = 'sequential'").unwrap();
        let (writers, (alone, crowded, crowded_for, lags)) =
            ((0..CLIENTS).map(writer).collect(), Default::default());
        Self { writers, probe, alone, crowded, crowded_for, lags, cluster }
    }

    pub fn alone(&mut self, commits: u64) -> Duration {
        let started = Instant::now();
        self.alone.extend((0..commits).map(|_| self.writers[0].commit()));
        started.elapsed()
    }

    /// Every client commits this many times.
    pub fn crowded(&mut self, commits: u64) -> Duration {
        let (started, is_over) = (Instant::now(), AtomicBool::new(false));
        let elapsed = thread::scope(|scope| {
            let prober = scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    self.lags.push(self.probe.lag());
                    thread::park_timeout(PROBE_EVERY);
                }
            });
            let clients: Vec<_> = (self.writers.iter_mut())
                .map(|writer| scope.spawn(move || (0..commits).map(|_| writer.commit()).collect::<Vec<_>>()))
                .collect();
            self.crowded.extend(clients.into_iter().flat_map(|client| client.join().unwrap()));
            is_over.store(true, Ordering::Relaxed);
            prober.thread().unpark();
            started.elapsed()
        });
        let catching_up = Instant::now();
        thread::scope(|scope| {
            for writer in &mut self.writers[..self.cluster.nodes.len()] {
                scope.spawn(|| query(&mut writer.client, "SELECT quire.sync()").unwrap());
            }
        });
        let elapsed = elapsed + catching_up.elapsed();
        self.crowded_for += elapsed;
        elapsed
    }

    /// Also checks that every node has every commit.
    pub fn figures(self) -> Option<Figures> {
        let commits = self.alone.len() + self.crowded.len();
        assert_eq!(self.cluster.agreed("SELECT sum(n) FROM counters WHERE id > 0"), commits.to_string());
        Some(Figures {
            commits_per_second: self.crowded.len() as f64 / self.crowded_for.as_secs_f64(),
            alone: Spread::of(self.alone)?,
            crowded: Spread::of(self.crowded)?,
            lag: Spread::of(self.lags)?,
        })
    }
}
