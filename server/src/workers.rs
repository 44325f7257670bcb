//! The threads that serve connections: one for each core, each with a runtime of its own.
//!
//! A connection stays on the thread that it was given to, because its fibers cannot move. Reading a request,
//! running it and writing the reply therefore involve no other thread.

use std::num::NonZero;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, net};

use futures::future::select;
use tokio::net::TcpStream;
use tokio::runtime::Builder;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_local};

use crate::node::Node;
use crate::wire::Frontend;

/// How long commits in flight get to finish when the node stops.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);

/// How long a statement may keep its thread, and stay deaf to cancellation, beyond one step of its work.
const HEARTBEAT_PERIOD: Duration = Duration::from_millis(20);

pub struct Workers {
    frontend: Frontend,
    workers: Vec<Worker>,
    /// Dropping it ends the heartbeat.
    _heart: mpsc::Sender<()>,
}

struct Worker {
    arrivals: UnboundedSender<(net::TcpStream, Load)>,
    load: Load,
    thread: JoinHandle<()>,
}

/// Each connection holds a clone of its worker's, so the reference count is the load.
type Load = Arc<()>;

impl Workers {
    pub fn start(frontend: Frontend) -> io::Result<Workers> {
        let count = thread::available_parallelism().map_or(1, NonZero::get);
        let workers = (0..count).map(|number| Worker::start(number, frontend.clone()));
        let (_heart, ended) = mpsc::channel();
        thread::Builder::new().name("heartbeat".into()).spawn(move || {
            while ended.recv_timeout(HEARTBEAT_PERIOD) == Err(mpsc::RecvTimeoutError::Timeout) {
                quire_engine::heartbeat();
            }
        })?;
        Ok(Workers { workers: workers.collect::<io::Result<_>>()?, frontend, _heart })
    }

    /// Gives a connection to the worker that has the fewest.
    pub fn assign(&self, stream: net::TcpStream) {
        let worker = self.workers.iter().min_by_key(|worker| Arc::strong_count(&worker.load));
        let worker = worker.expect("there is at least one core");
        if worker.arrivals.send((stream, worker.load.clone())).is_err() {
            tracing::error!("dropped a connection because its worker thread has died");
        }
    }

    /// Ends every connection with 57P01, and blocks until the threads are gone. Commits in flight finish
    /// first, so whatever they wait for must keep running meanwhile.
    pub fn stop(self) {
        self.frontend.shut_down();
        // Dropping the senders tells all the workers before the first is waited for.
        let threads: Vec<_> = self.workers.into_iter().map(|worker| worker.thread).collect();
        for thread in threads {
            if thread.join().is_err() {
                tracing::error!("a worker thread panicked");
            }
        }
    }
}

impl Worker {
    fn start(number: usize, frontend: Frontend) -> io::Result<Worker> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (arrivals, receiver) = unbounded_channel();
        let thread = thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
            runtime.block_on(async {
                let connections = LocalSet::new();
                connections.run_until(admit(receiver, frontend)).await;
                if tokio::time::timeout(DRAIN_LIMIT, connections).await.is_err() {
                    tracing::warn!("abandoned connections that did not end in time");
                }
            });
        })?;
        Ok(Worker { arrivals, load: Load::default(), thread })
    }
}

/// The thread of a node's upkeep. A compensation can be any SQL, and must not hold up the cluster's tasks.
pub struct Background {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Background {
    pub fn start(node: Arc<Node>) -> io::Result<Background> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new().name("upkeep".into()).spawn(move || {
            runtime.block_on(async {
                select(pin!(node.upkeep()), stopped).await;
            });
        })?;
        Ok(Background { stop, thread })
    }

    /// Abandons what it is doing, which any node can take up again, and blocks until the thread is gone.
    pub fn stop(self) {
        drop(self.stop);
        if self.thread.join().is_err() {
            tracing::error!("the upkeep thread panicked");
        }
    }
}

async fn admit(mut arrivals: UnboundedReceiver<(net::TcpStream, Load)>, frontend: Frontend) {
    while let Some((stream, load)) = arrivals.recv().await {
        let frontend = frontend.clone();
        spawn_local(async move {
            match register(stream) {
                Ok((stream, address)) => frontend.serve_from(stream, Some(address)).await,
                Err(error) => tracing::debug!(%error, "could not set up a connection"),
            }
            drop(load);
        });
    }
}

fn register(stream: net::TcpStream) -> io::Result<(TcpStream, net::SocketAddr)> {
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    let address = stream.peer_addr()?;
    Ok((TcpStream::from_std(stream)?, address))
}
