//! A data directory opened inside the shell's own process, and served on a thread over socket pairs.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use quire_server::{Frontend, Node};
use tokio::runtime::Builder;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{LocalSet, spawn_local};

use crate::Failure;

/// Dropping it ends its connections and closes the node.
pub struct Embedded {
    pub path: PathBuf,
    pub was_created: bool,
    pub is_read_only: bool,
    server: Option<(UnboundedSender<UnixStream>, JoinHandle<()>)>,
}

impl Embedded {
    pub fn open(path: &Path) -> Result<Embedded, Failure> {
        let runtime =
            Builder::new_current_thread().enable_all().build().map_err(Failure::from_doing("start"))?;
        let was_created = !path.exists();
        let node = Node::open_directory(path)
            .map_err(|error| Failure::Connection(format!("could not open {}: {error}", path.display())))?;
        let is_read_only = node.is_read_only();
        let (arrivals, receiver) = unbounded_channel();
        let thread = thread::spawn(move || runtime.block_on(serve(node, receiver)));
        Ok(Embedded { path: path.to_owned(), was_created, is_read_only, server: Some((arrivals, thread)) })
    }

    pub fn dial(&self) -> io::Result<UnixStream> {
        let (near, far) = UnixStream::pair()?;
        far.set_nonblocking(true)?;
        let sent = self.server.as_ref().and_then(|(arrivals, _)| arrivals.send(far).ok());
        sent.map(|()| near).ok_or_else(|| io::Error::other("the in-process node has stopped"))
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        if let Some((arrivals, thread)) = self.server.take() {
            drop(arrivals);
            if thread.join().is_err() {
                eprintln!(
                    "quire: {} was not closed; it will be recovered when it is next opened",
                    self.path.display()
                );
            }
        }
    }
}

async fn serve(node: Node, mut arrivals: UnboundedReceiver<UnixStream>) {
    let frontend = Frontend::new(node.engine().clone(), node.engine().env().clone());
    let connections = LocalSet::new();
    let upkeep = connections.spawn_local(node.upkeep());
    let admit = async {
        while let Some(stream) = arrivals.recv().await {
            let frontend = frontend.clone();
            match tokio::net::UnixStream::from_std(stream) {
                Ok(stream) => drop(spawn_local(async move { frontend.serve(stream).await })),
                Err(error) => eprintln!("quire: could not connect in-process: {error}"),
            }
        }
    };
    connections.run_until(admit).await;
    upkeep.abort();
    frontend.shut_down();
    connections.await;
    node.close().await;
}
