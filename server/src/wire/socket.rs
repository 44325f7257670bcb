//! A client's byte stream and its input buffer, shared by a connection and its watcher.
//!
//! Both run in one task, and no borrow lasts beyond a poll. The buffer grows with the bytes that arrive, never
//! with the length that a message claims.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use quire_engine::{Encryption, Error, Result, SqlState};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::{Tls, request, tls, violation};

const BUFFER_BYTES: usize = 16 << 10;

/// A read is offered at least this much room.
const MIN_READ_BYTES: usize = 4 << 10;

/// How far the watcher reads ahead of a busy connection, in search of the stream's end.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// The memory of a longer message is given back rather than used again.
const RETAINED_BYTES: usize = 256 << 10;

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub struct Socket {
    stream: RefCell<Box<dyn Stream>>,
    input: RefCell<BytesMut>,
    /// No more input will come.
    ended: Cell<bool>,
    /// A write failed, perhaps within a message, so nothing may follow it.
    broken: Cell<bool>,
    /// Whether to wait for a client that is not ready.
    patient: Cell<bool>,
}

impl Socket {
    pub fn new(stream: impl AsyncRead + AsyncWrite + Unpin + 'static) -> Socket {
        Socket {
            stream: RefCell::new(Box::new(stream)),
            input: RefCell::new(BytesMut::with_capacity(BUFFER_BYTES)),
            ended: Cell::new(false),
            broken: Cell::new(false),
            patient: Cell::new(true),
        }
    }

    /// Goes on over TLS. Nothing else may be using the socket.
    pub async fn encrypt(&self, tls: &Tls) -> Result<Encryption> {
        // They would pass for having come through the tunnel.
        if !self.input.borrow().is_empty() {
            return Err(violation("received unencrypted data after SSL request"));
        }
        self.send(b"S").await?;
        let plain = self.stream.replace(Box::new(tokio::io::empty()));
        let encrypted = tls.acceptor.accept(plain).await;
        let encrypted =
            encrypted.map_err(|why| violation(format!("could not accept SSL connection: {why}")))?;
        let agreed = tls::agreed(encrypted.get_ref().1);
        *self.stream.borrow_mut() = Box::new(encrypted);
        Ok(agreed)
    }

    /// The next `length` bytes, unless the input ends first.
    pub async fn take(&self, length: usize) -> Option<Bytes> {
        self.fill_until(|input| input.len() >= length).await;
        let mut input = self.input.borrow_mut();
        (input.len() >= length).then(|| input.split_to(length).freeze())
    }

    /// Waits until `take_message` has a message or an error to give.
    pub async fn message_ready(&self) {
        self.fill_until(|input| !matches!(request::whole_length(input), Ok(None))).await;
    }

    /// The next message, with its header, if all of it has arrived. It is an error if it never will.
    pub fn take_message(&self) -> Result<Option<Bytes>> {
        let mut input = self.input.borrow_mut();
        let Some(length) = request::whole_length(&input)? else {
            return if self.ended.get() { Err(lost()) } else { Ok(None) };
        };
        let message = input.split_to(length).freeze();
        if length > RETAINED_BYTES {
            *input = BytesMut::from(&input[..]);
        }
        Ok(Some(message))
    }

    /// Completes when the client has closed its end.
    pub async fn hung_up(&self) {
        poll_fn(|context| {
            if !self.ended.get() && self.input.borrow().len() < READ_AHEAD_BYTES {
                ready!(self.poll_fill(context));
                // The connection may be waiting for the very bytes that were just read.
                context.waker().wake_by_ref();
            }
            if self.ended.get() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    pub async fn send(&self, mut bytes: &[u8]) -> Result<()> {
        self.send_some(&mut bytes).await
    }

    /// The same, but it may be dropped: `bytes` is then what has yet to go.
    pub async fn send_some(&self, bytes: &mut &[u8]) -> Result<()> {
        if self.broken.get() {
            return Err(lost());
        }
        let sent = poll_fn(|context| match self.poll_send(context, bytes) {
            Poll::Pending if !self.patient.get() => Poll::Ready(false),
            poll => poll,
        });
        // Running out of tokio's budget must not pass for a client that is not reading.
        let sent = if self.patient.get() { sent.await } else { tokio::task::unconstrained(sent).await };
        self.broken.set(!sent);
        if sent { Ok(()) } else { Err(lost()) }
    }

    /// Ends the input, and makes a write fail where it would have waited.
    pub fn stop_waiting(&self) {
        self.ended.set(true);
        self.patient.set(false);
    }

    async fn fill_until(&self, enough: impl Fn(&[u8]) -> bool) {
        poll_fn(|context| {
            while !self.ended.get() && !enough(&self.input.borrow()) {
                ready!(self.poll_fill(context));
            }
            Poll::Ready(())
        })
        .await;
    }

    fn poll_fill(&self, context: &mut Context<'_>) -> Poll<()> {
        let (mut stream, mut input) = (self.stream.borrow_mut(), self.input.borrow_mut());
        input.reserve(MIN_READ_BYTES);
        if let Ok(0) | Err(_) = ready!(pin!(stream.read_buf(&mut *input)).poll(context)) {
            self.ended.set(true);
        }
        Poll::Ready(())
    }

    /// Ready with whether all of `bytes` went out.
    fn poll_send(&self, context: &mut Context<'_>, bytes: &mut &[u8]) -> Poll<bool> {
        let mut stream = self.stream.borrow_mut();
        while !bytes.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(context, bytes)) {
                Ok(0) | Err(_) => return Poll::Ready(false),
                Ok(written) => *bytes = &bytes[written..],
            }
        }
        Pin::new(&mut *stream).poll_flush(context).map(|flushed| flushed.is_ok())
    }
}

pub fn lost() -> Error {
    Error::new(SqlState::CONNECTION_FAILURE, "connection to client lost")
}
