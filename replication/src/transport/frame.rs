//! Messages on a byte stream: `length: u32 | CRC-32C: u32 | postcard`.

use std::fmt::Display;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use quire_storage::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::Socket;

const HEAD_BYTES: usize = 8;
const READ_BYTES: usize = 64 << 10;
/// All that a stranger can make us hold. [`Reader::trust`] lifts it.
const LARGEST_GREETING_BYTES: usize = 4 << 10;
const LARGEST_IDLE_BUFFER_BYTES: usize = 4 << 20;

fn broken(why: impl Display) -> Error {
    Error::Unavailable(format!("a connection between nodes broke: {why}"))
}

pub struct Wire {
    pub reader: Reader,
    pub writer: Writer,
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        let (read, write) = tokio::io::split(socket);
        let reader = Reader { socket: read, buffer: BytesMut::new(), largest_bytes: LARGEST_GREETING_BYTES };
        Self { reader, writer: Writer { socket: write, buffer: Vec::new() } }
    }

    /// Sends a message and reads its answer, which must not pause for longer than `silence`.
    pub async fn ask<T: DeserializeOwned>(
        &mut self,
        message: &impl Serialize,
        silence: Duration,
    ) -> Result<Result<T>> {
        self.writer.send(message).await?;
        self.reader.receive(silence).await
    }
}

pub struct Reader {
    socket: ReadHalf<Box<dyn Socket>>,
    buffer: BytesMut,
    largest_bytes: usize,
}

impl Reader {
    pub fn trust(&mut self) {
        self.largest_bytes = usize::MAX;
    }

    /// The next message. Fails if no byte comes for as long as `silence`.
    pub async fn receive<T: DeserializeOwned>(&mut self, silence: Duration) -> Result<T> {
        self.fill(HEAD_BYTES, silence).await?;
        let (length, checksum) = (self.buffer.get_u32_le() as usize, self.buffer.get_u32_le());
        if length > self.largest_bytes {
            return Err(broken("the other side does not speak Quire's peer protocol"));
        }
        self.fill(length, silence).await?;
        let body = &self.buffer[..length];
        if crc32c::crc32c(body) != checksum {
            return Err(broken("a message fails its checksum"));
        }
        let message = postcard::from_bytes(body).map_err(broken);
        self.buffer.advance(length);
        if length > LARGEST_IDLE_BUFFER_BYTES {
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        message
    }

    /// The buffer grows as bytes arrive, never by a length that was merely claimed.
    async fn fill(&mut self, length: usize, silence: Duration) -> Result<()> {
        while self.buffer.len() < length {
            self.buffer.reserve((length - self.buffer.len()).clamp(1024, READ_BYTES));
            let read = tokio::time::timeout(silence, self.socket.read_buf(&mut self.buffer)).await;
            if read.map_err(|_| broken("no answer"))?.map_err(broken)? == 0 {
                return Err(broken("it was closed"));
            }
        }
        Ok(())
    }
}

pub struct Writer {
    socket: WriteHalf<Box<dyn Socket>>,
    buffer: Vec<u8>,
}

impl Writer {
    /// If this is dropped half way, the connection is of no more use.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let mut frame = std::mem::take(&mut self.buffer);
        frame.clear();
        frame.resize(HEAD_BYTES, 0);
        let mut frame = postcard::to_extend(message, frame).expect("plain data serializes");
        let (head, body) = frame.split_at_mut(HEAD_BYTES);
        head[..4].copy_from_slice(&u32::try_from(body.len()).map_err(broken)?.to_le_bytes());
        head[4..].copy_from_slice(&crc32c::crc32c(body).to_le_bytes());
        self.socket.write_all(&frame).await.map_err(broken)?;
        // TLS holds back what the socket had no room for.
        self.socket.flush().await.map_err(broken)?;
        if frame.capacity() <= LARGEST_IDLE_BUFFER_BYTES {
            self.buffer = frame;
        }
        Ok(())
    }
}
