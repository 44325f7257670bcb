//! A demo node's end of the pipe from its demo. The node exits when that closes, and each line on it lists the peer
//! addresses that the node cannot reach from then on. Both sides of a cut get one, so only dialling need be hindered.

use std::collections::BTreeSet;
use std::io::{self, BufRead};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{process, thread};

use async_trait::async_trait;
use parking_lot::RwLock;
use quire_server::{Listener, Network, Socket, Tcp};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The real network, less what has been cut.
#[derive(Clone, Default)]
pub struct Tether(Arc<RwLock<BTreeSet<SocketAddr>>>);

impl Tether {
    pub fn to_standard_input() -> Self {
        let tether = Self::default();
        let unreachable = tether.0.clone();
        thread::spawn(move || {
            for line in io::stdin().lock().lines().map_while(Result::ok) {
                *unreachable.write() =
                    line.split_whitespace().filter_map(|address| address.parse().ok()).collect();
            }
            process::exit(0);
        });
        tether
    }

    fn check(&self, peer: SocketAddr) -> io::Result<()> {
        if self.0.read().contains(&peer) { Err(io::ErrorKind::HostUnreachable.into()) } else { Ok(()) }
    }
}

#[async_trait]
impl Network for Tether {
    async fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Tcp.listen(address).await
    }

    async fn connect(&self, from: SocketAddr, peer: SocketAddr) -> io::Result<Box<dyn Socket>> {
        self.check(peer)?;
        Ok(Box::new(Severable { socket: Tcp.connect(from, peer).await?, peer, tether: self.clone() }))
    }
}

struct Severable {
    socket: Box<dyn Socket>,
    peer: SocketAddr,
    tether: Tether,
}

impl AsyncRead for Severable {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.tether.check(self.peer)?;
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for Severable {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.tether.check(self.peer)?;
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
