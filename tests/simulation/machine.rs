//! A simulated machine, and the production node that runs on it.
//!
//! Each process is a tokio runtime with a paused clock, which moves only when it is stepped. To
//! drop it is to kill the process, and not to step it is to stop it with a signal. (`turmoil` works
//! the same way, but cannot pause a host.)

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use quire_replication::Config;
use quire_server::{Frontend, Node};
use quire_storage::env::{Clock, Disk, MemoryDisk, SeededRandom, Tasks};
use quire_storage::{Env, Options};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{LocalSet, spawn_local};

use crate::network::Net;

pub const CLIENT_PORT: u16 = 5433;
pub const PEER_PORT: u16 = 7000;

pub struct Process {
    /// Dropped in the runtime's context, before the runtime.
    tasks: Option<LocalSet>,
    runtime: Runtime,
}

impl Process {
    pub fn start<F: Future<Output = ()> + 'static>(main: impl FnOnce() -> F + 'static) -> Self {
        let (runtime, tasks) = (
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap(),
            LocalSet::new(),
        );
        tasks.spawn_local(async { main().await });
        Self { tasks: Some(tasks), runtime }
    }

    pub fn step(&self, duration: Duration) {
        self.tasks.as_ref().unwrap().block_on(&self.runtime, async { tokio::time::sleep(duration).await });
    }

    /// Lets time pass in which nothing runs.
    fn skip(&self, duration: Duration) {
        self.tasks.as_ref().unwrap().block_on(&self.runtime, tokio::time::advance(duration));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _context = self.runtime.enter();
        self.tasks.take();
    }
}

/// What is wrong with a machine's clock and disk just now.
#[derive(Default)]
pub struct Quirks {
    pub clock_offset_micros: AtomicI64,
    pub disk_delay_millis: AtomicU64,
}

struct Quirky(Env, Arc<Quirks>);

impl Clock for Quirky {
    fn now_micros(&self) -> i64 {
        self.0.clock.now_micros() + self.1.clock_offset_micros.load(Ordering::Relaxed)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.0.clock.sleep(duration)
    }
}

impl Tasks for Quirky {
    fn spawn(&self, name: &str, work: BoxFuture<'static, ()>) -> io::Result<()> {
        self.0.tasks.spawn(name, work)
    }

    fn disk_time(&self) -> BoxFuture<'static, ()> {
        match self.1.disk_delay_millis.load(Ordering::Relaxed) {
            0 => self.0.tasks.disk_time(),
            millis => self.sleep(Duration::from_millis(millis)),
        }
    }
}

pub struct Machine {
    pub config: Config,
    pub quirks: Arc<Quirks>,
    options: Options,
    net: Net,
    disk: MemoryDisk,
    process: Option<Process>,
    /// For how long it has been stopped, if it is.
    paused: Option<Duration>,
    /// Why the node refused to start, or stopped by itself.
    pub exit: Rc<RefCell<Option<String>>>,
}

impl Machine {
    pub fn new(net: &Net, config: Config, options: Options) -> Self {
        let (quirks, disk, process, paused, exit) = Default::default();
        Self { config, quirks, options, net: net.clone(), disk, process, paused, exit }
    }

    pub fn ip(&self) -> IpAddr {
        self.config.address.ip()
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn start(&mut self, seed: u64, now_micros: i64) {
        self.net.state().off.remove(&self.ip());
        let (disk, quirks, net, exit) =
            (self.disk.clone(), self.quirks.clone(), self.net.clone(), self.exit.clone());
        let (config, options) = (self.config.clone(), self.options.clone());
        self.process = Some(Process::start(move || async move {
            let sound = Env::simulated(disk, seed, now_micros);
            let quirky = Arc::new(Quirky(sound.clone(), quirks));
            let why =
                serve(Env { clock: quirky.clone(), tasks: quirky, ..sound }, options, net, config).await;
            exit.replace(Some(why.to_string()));
        }));
    }

    /// `kill -9`: the kernel closes its connections, and still has its unflushed writes.
    pub fn kill(&mut self) {
        self.disk = self.disk.kill();
        (self.process, self.paused) = (None, None);
    }

    pub fn cut_power(&mut self, seed: u64) {
        self.net.state().off.insert(self.ip());
        self.disk = self.disk.crash(&SeededRandom::new(seed));
        (self.process, self.paused) = (None, None);
    }

    pub fn wipe(&mut self) {
        self.kill();
        self.disk = MemoryDisk::default();
    }

    pub fn files(&self) -> Vec<String> {
        self.disk.list().unwrap()
    }

    /// Flips a bit in every page of the files whose names start with `prefix`, but for the page
    /// file's headers and manifest, without which it would not open.
    pub fn damage(&self, prefix: &str) {
        for name in self.files().iter().filter(|name| name.starts_with(prefix)) {
            let file = self.disk.open(name).unwrap();
            for (number, page) in file.map().unwrap().chunks(8192).enumerate() {
                let is_leaf = page[4] == 1 && number > 1;
                if name != "pages" || is_leaf {
                    file.write_at(number as u64 * 8192, &[page[0] ^ 1]).unwrap();
                }
            }
        }
    }

    pub fn pause(&mut self) {
        self.paused.get_or_insert_default();
    }

    pub fn resume(&mut self) {
        if let (Some(paused), Some(process)) = (self.paused.take(), &self.process) {
            process.skip(paused);
        }
    }

    pub fn step(&mut self, duration: Duration) {
        match (&mut self.paused, &self.process) {
            (Some(paused), _) => *paused += duration,
            (None, Some(process)) => process.step(duration),
            (None, None) => {}
        }
    }
}

/// What `quire serve` does, on the simulated network.
async fn serve(env: Env, options: Options, net: Net, config: Config) -> quire_storage::Error {
    let address = SocketAddr::new(config.address.ip(), CLIENT_PORT);
    let node = match Node::open_member(env.clone(), options, Arc::new(net.clone()), config).await {
        Ok(node) => node,
        Err(refusal) => return refusal,
    };
    spawn_local(node.upkeep());
    let (frontend, mut clients) = (Frontend::new(node.engine().clone(), env), net.bind(address));
    loop {
        tokio::select! {
            biased;
            why = node.expelled() => return why,
            stream = clients.next() => {
                let frontend = frontend.clone();
                spawn_local(async move { frontend.serve(stream).await });
            }
        }
    }
}
