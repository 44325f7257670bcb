//! A network on which every byte between nodes takes a fixed time, for benchmarks on one machine.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::BytesMut;
use quire_server::{Listener, Network, Socket};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, duplex, split};
use tokio::sync::mpsc;

const BUFFER_BYTES: usize = 64 << 10;
const MOST_READS_IN_FLIGHT: usize = 4096;

/// The end that dials delays both directions.
pub struct Delayed {
    pub network: Arc<dyn Network>,
    pub each_way: Duration,
}

#[async_trait]
impl Network for Delayed {
    async fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        self.network.listen(address).await
    }

    async fn connect(&self, from: SocketAddr, to: SocketAddr) -> io::Result<Box<dyn Socket>> {
        let (from_peer, to_peer) = split(self.network.connect(from, to).await?);
        let ((near, far), delay) = (duplex(BUFFER_BYTES), self.each_way);
        let (from_node, to_node) = split(far);
        tokio::spawn(async move {
            tokio::select! {
                _ = relay(from_peer, to_node, delay) => {}
                _ = relay(from_node, to_peer, delay) => {}
            }
        });
        Ok(Box::new(near))
    }
}

/// Returns once the source has ended and all of it is delivered.
async fn relay(
    mut source: impl AsyncRead + Unpin,
    mut sink: impl AsyncWrite + Unpin,
    delay: Duration,
) -> io::Result<()> {
    let (sent, mut in_flight) = mpsc::channel(MOST_READS_IN_FLIGHT);
    let take = async move {
        let mut buffer = BytesMut::with_capacity(BUFFER_BYTES);
        while source.read_buf(&mut buffer).await? > 0
            && sent.send((Instant::now() + delay, buffer.split())).await.is_ok()
        {
            buffer.reserve(BUFFER_BYTES / 4);
        }
        Ok(())
    };
    let deliver = async {
        while let Some((due, bytes)) = in_flight.recv().await {
            if let Some(rest) = due.checked_duration_since(Instant::now()) {
                // Tokio's timer would round up to the next millisecond.
                futures_timer::Delay::new(rest).await;
            }
            sink.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(take, deliver).map(drop)
}
