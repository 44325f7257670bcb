//! Connections between nodes.
//!
//! A connection opens with a [`Hello`], which the other side accepts or refuses with its reason.
//! Then it carries one request and its answer at a time, until a request to follow a group turns it
//! into a link that streams both ways.

mod dialer;
mod frame;
mod tcp;

use std::io;
use std::net::SocketAddr;

use async_trait::async_trait;
pub use dialer::{Channel, Dialer, Hello, PROTOCOL_VERSION};
pub use frame::{Reader, Wire, Writer};
pub use tcp::Tcp;
use tokio::io::{AsyncRead, AsyncWrite};

pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for T {}

/// Reliable, ordered byte streams that may break or stall at any time.
#[async_trait]
pub trait Network: Send + Sync {
    async fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>>;
    /// `from` is this node's own address.
    async fn connect(&self, from: SocketAddr, to: SocketAddr) -> io::Result<Box<dyn Socket>>;
}

#[async_trait]
pub trait Listener: Send {
    async fn accept(&mut self) -> io::Result<Box<dyn Socket>>;
}
