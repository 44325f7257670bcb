//! Connections between nodes.
//!
//! A connection opens with a [`Hello`], which the other side accepts or refuses with its reason.
//! Then it carries one request and its answer at a time, until a request to follow a group turns it
//! into a link that streams both ways. With a cluster secret, a `guard` puts all of that inside TLS.

mod dialer;
mod frame;
mod guard;
mod hello;
mod secret;
mod tcp;

use std::io;
use std::net::SocketAddr;

use async_trait::async_trait;
pub use dialer::{Channel, Dialer};
pub use frame::{Reader, Wire, Writer};
pub use guard::Guarded;
pub use hello::{GREETING_LIMIT, Hello, Versions};
pub use secret::Secret;
pub use tcp::Tcp;
use tokio::io::{AsyncRead, AsyncWrite};

pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for T {}

/// Reliable, ordered byte streams that may break or stall at any time.
#[async_trait]
pub trait Network: Send + Sync {
    async fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>>;
    /// `from` is this node's own address. An error that wraps one of Quire's own says that trying again is in vain.
    async fn connect(&self, from: SocketAddr, to: SocketAddr) -> io::Result<Box<dyn Socket>>;
}

#[async_trait]
pub trait Listener: Send {
    async fn accept(&mut self) -> io::Result<Box<dyn Socket>>;
}
