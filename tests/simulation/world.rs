//! Machines, a network and clients, all moving in step.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use quire_check::workload::Nodes;
use quire_replication::{Bug, Config};
use quire_storage::Options;
use tokio_postgres::{Client, NoTls};

use crate::machine::{CLIENT_PORT, Machine, PEER_PORT, Process};
use crate::network::{CLIENTS, Net};

const TICK_MILLIS: u64 = 2;
const START_MICROS: i64 = 1_800_000_000_000_000;

fn ip(number: usize) -> IpAddr {
    IpAddr::from([127, 0, 0, number as u8])
}

/// The clients' way to the nodes. No partition affects it, so clients meet every stale node.
#[derive(Clone)]
pub struct Door {
    net: Net,
    names: Vec<String>,
}

impl Nodes for Door {
    fn names(&self) -> Vec<String> {
        self.names.clone()
    }

    async fn connect(&self, name: &str) -> Result<Client, String> {
        let address = SocketAddr::new(ip(name[1..].parse().unwrap()), CLIENT_PORT);
        let stream = self.net.dial(CLIENTS, address).await.map_err(|why| why.to_string())?;
        let connecting = tokio_postgres::Config::new().user("postgres").connect_raw(stream, NoTls).await;
        let (client, connection) = connecting.map_err(|why| why.to_string())?;
        tokio::spawn(connection);
        Ok(client)
    }
}

pub struct World {
    pub random: Rng,
    pub net: Net,
    pub machines: Vec<Machine>,
    pub elapsed: Duration,
    clients: Vec<(Process, Rc<RefCell<bool>>)>,
}

impl World {
    /// Machines `n1` and up, not yet started. The last `witnesses` store no tables.
    pub fn new(seed: u64, size: usize, witnesses: usize, planted_bug: Option<Bug>) -> Self {
        let mut random = Rng::with_seed(seed);
        let net = Net::new(random.u64(..));
        // Small enough that a short run has checkpoints, spills, trimmed logs and reloads.
        let options = Options {
            memtable_bytes: random.usize(8_000..80_000),
            spill_bytes: 4_000,
            segment_bytes: 8_000,
            keep_log: true,
        };
        let kept_log_bytes = if random.bool() { 10_000 } else { u64::MAX };
        let machine = |number: usize| {
            let (address, join) = (
                SocketAddr::new(ip(number), PEER_PORT),
                (number > 1).then(|| SocketAddr::new(ip(1), PEER_PORT)),
            );
            let (name, priority, witness) =
                (format!("n{number}"), random.i32(0..3), number > size - witnesses);
            Machine::new(
                &net,
                Config { name, address, join, priority, witness, kept_log_bytes, planted_bug },
                options.clone(),
            )
        };
        let machines = (1..=size).map(machine).collect();
        Self { random, net, machines, elapsed: Duration::ZERO, clients: Vec::new() }
    }

    pub fn door(&self) -> Door {
        let full = self.machines.iter().filter(|machine| !machine.config.witness);
        Door { net: self.net.clone(), names: full.map(|machine| machine.config.name.clone()).collect() }
    }

    pub fn start(&mut self, machine: usize) {
        if !self.machines[machine].is_running() {
            self.machines[machine].start(self.random.u64(..), START_MICROS + self.elapsed.as_micros() as i64);
        }
    }

    fn step(&mut self) {
        let tick = Duration::from_millis(TICK_MILLIS);
        self.elapsed += tick;
        self.net.state().advance(TICK_MILLIS);
        for machine in &mut self.machines {
            let _span =
                tracing::info_span!("", at = self.elapsed.as_millis(), node = machine.config.name).entered();
            machine.step(tick);
        }
        self.clients.iter().for_each(|(process, _)| process.step(tick));
        self.clients.retain(|(_, is_done)| !*is_done.borrow());
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.elapsed + duration;
        while self.elapsed < end {
            self.step();
        }
    }

    /// Starts a client program, and returns where its result will appear.
    pub fn spawn<T: 'static>(
        &mut self,
        program: impl Future<Output = T> + 'static,
    ) -> Rc<RefCell<Option<T>>> {
        let (result, is_done) = (Rc::new(RefCell::new(None)), Rc::new(RefCell::new(false)));
        let (slot, flag) = (result.clone(), is_done.clone());
        let main = move || async move {
            slot.replace(Some(program.await));
            flag.replace(true);
        };
        self.clients.push((Process::start(main), is_done));
        result
    }

    /// Runs the world until a result has appeared. Every client program has a time limit of its own.
    pub fn finish<T>(&mut self, result: &RefCell<Option<T>>) -> T {
        loop {
            if let Some(result) = result.take() {
                return result;
            }
            self.step();
        }
    }

    pub fn run<T: 'static>(&mut self, program: impl Future<Output = T> + 'static) -> T {
        let result = self.spawn(program);
        self.finish(&result)
    }
}
