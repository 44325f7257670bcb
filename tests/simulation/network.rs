//! A network in memory that behaves as TCP does under faults: bytes arrive whole and in order, but
//! late, or not until a partition heals, or the connection is reset.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use quire_replication::{Listener, Network, Socket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;

/// The host that all clients are on.
pub const CLIENTS: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 200));

#[derive(Clone)]
pub struct Net(Arc<Mutex<State>>);

pub struct State {
    now_millis: u64,
    random: Rng,
    listeners: BTreeMap<SocketAddr, mpsc::UnboundedSender<Stream>>,
    /// Each direction of each connection.
    pipes: BTreeMap<u64, Pipe>,
    /// The pipes that have something on its way.
    busy: BTreeSet<u64>,
    next_pipe: u64,
    /// Nothing passes from the first to the second.
    pub blocked: BTreeSet<(IpAddr, IpAddr)>,
    /// Machines with no power, which do not even refuse a connection.
    pub off: BTreeSet<IpAddr>,
    pub slowest_millis: u64,
    /// Each direction of a connection is reset once it has carried this much.
    pub reset_every_bytes: Option<usize>,
    pub resets: usize,
    /// How many writes have gone from one node to another.
    pub peer_messages: usize,
    /// Of every delivery: when, where and what.
    trace: DefaultHasher,
}

struct Pipe {
    from: IpAddr,
    to: IpAddr,
    /// With the time of arrival. An empty one is the end of the stream.
    in_flight: VecDeque<(u64, Vec<u8>)>,
    arrived: VecDeque<u8>,
    carried_bytes: usize,
    ended: bool,
    reader: Option<Waker>,
}

impl Pipe {
    fn end(&mut self) {
        self.ended = true;
        self.in_flight.clear();
        self.reader.take().into_iter().for_each(Waker::wake);
    }
}

impl State {
    fn passes(&self, from: IpAddr, to: IpAddr) -> bool {
        !self.blocked.contains(&(from, to)) && !self.off.contains(&from) && !self.off.contains(&to)
    }

    fn send(&mut self, id: u64, bytes: Vec<u8>) {
        // A dying process closes its sockets in an order that no seed fixes, so a close draws no random number.
        let delay =
            if bytes.is_empty() { self.slowest_millis / 2 } else { self.random.u64(..=self.slowest_millis) };
        let arrival = self.now_millis + delay;
        if let Some(pipe) = self.pipes.get_mut(&id).filter(|pipe| !pipe.ended) {
            self.peer_messages += usize::from(![pipe.from, pipe.to].contains(&CLIENTS));
            pipe.in_flight.push_back((arrival, bytes));
            self.busy.insert(id);
        }
    }

    /// Moves time on, and delivers what is due.
    pub fn advance(&mut self, millis: u64) {
        self.now_millis += millis;
        for id in std::mem::take(&mut self.busy) {
            let passes = self.pipes.get(&id).is_some_and(|pipe| self.passes(pipe.from, pipe.to));
            let Some(pipe) = self.pipes.get_mut(&id) else { continue };
            while let Some((_, bytes)) =
                pipe.in_flight.pop_front_if(|(arrival, _)| passes && *arrival <= self.now_millis)
            {
                (self.now_millis, id, &bytes).hash(&mut self.trace);
                pipe.carried_bytes += bytes.len();
                if self.reset_every_bytes.is_some_and(|limit| pipe.carried_bytes > limit) {
                    self.resets += 1;
                    pipe.end();
                    break;
                }
                pipe.ended |= bytes.is_empty();
                pipe.arrived.extend(bytes);
                pipe.reader.take().into_iter().for_each(Waker::wake);
            }
            if !pipe.in_flight.is_empty() {
                self.busy.insert(id);
            }
        }
    }

    /// Resets the connections of `host`, losing what was on its way.
    pub fn reset(&mut self, host: IpAddr) {
        self.pipes.values_mut().filter(|pipe| pipe.from == host || pipe.to == host).for_each(Pipe::end);
    }

    pub fn fingerprint(&self) -> u64 {
        self.trace.finish()
    }
}

impl Net {
    pub fn new(seed: u64) -> Self {
        let (listeners, pipes, busy, blocked, off, trace) = Default::default();
        let random = Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(State {
            now_millis: 0,
            random,
            listeners,
            pipes,
            busy,
            next_pipe: 0,
            blocked,
            off,
            slowest_millis: 2,
            reset_every_bytes: None,
            resets: 0,
            peer_messages: 0,
            trace,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn bind(&self, address: SocketAddr) -> Incoming {
        let (sender, incoming) = mpsc::unbounded_channel();
        self.state().listeners.insert(address, sender);
        Incoming(incoming)
    }

    pub async fn dial(&self, from: IpAddr, address: SocketAddr) -> io::Result<Stream> {
        let to = address.ip();
        while ![(from, to), (to, from)].into_iter().all(|(from, to)| self.state().passes(from, to)) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let mut state = self.state();
        let listener = state.listeners.get(&address).cloned().ok_or(io::ErrorKind::ConnectionRefused)?;
        let (out, back) = (state.next_pipe, state.next_pipe + 1);
        state.next_pipe += 2;
        for (id, from, to) in [(out, from, to), (back, to, from)] {
            state.pipes.insert(
                id,
                Pipe {
                    from,
                    to,
                    in_flight: VecDeque::new(),
                    arrived: VecDeque::new(),
                    carried_bytes: 0,
                    ended: false,
                    reader: None,
                },
            );
        }
        drop(state);
        let near = Stream { net: self.clone(), reads: back, writes: out };
        listener
            .send(Stream { net: self.clone(), reads: out, writes: back })
            .map_err(|_| io::ErrorKind::ConnectionRefused)?;
        Ok(near)
    }
}

pub struct Stream {
    net: Net,
    reads: u64,
    writes: u64,
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.net.state();
        let pipe = state.pipes.get_mut(&self.reads).unwrap();
        if pipe.arrived.is_empty() && !pipe.ended {
            pipe.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let count = pipe.arrived.len().min(buffer.remaining());
        buffer.put_slice(&pipe.arrived.make_contiguous()[..count]);
        pipe.arrived.drain(..count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if !bytes.is_empty() {
            self.net.state().send(self.writes, bytes.to_vec());
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.net.state().send(self.writes, Vec::new());
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let mut state = self.net.state();
        state.send(self.writes, Vec::new());
        let pipe = state.pipes.remove(&self.reads);
        // Its waker may be the last hold on a task that owns other streams.
        drop(state);
        drop(pipe);
    }
}

pub struct Incoming(mpsc::UnboundedReceiver<Stream>);

impl Incoming {
    pub async fn next(&mut self) -> Stream {
        self.0.recv().await.expect("a listener is replaced only after its host has stopped")
    }
}

#[async_trait]
impl Listener for Incoming {
    async fn accept(&mut self) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(self.next().await))
    }
}

#[async_trait]
impl Network for Net {
    async fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(self.bind(address)))
    }

    async fn connect(&self, from: SocketAddr, to: SocketAddr) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(self.dial(from.ip(), to).await?))
    }
}
