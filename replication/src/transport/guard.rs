//! The real network, with only those on it who have the same cluster secret, or likewise none.
//!
//! A caller reaches the rest of the node only once its handshake is done. Where the two sides disagree, each says
//! how in its own log, and the caller is told nothing else.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use quire_storage::Error;
use rustls::AlertDescription;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, timeout};

use super::{GREETING_LIMIT, Hello, Listener, Network, Secret, Socket, Wire};

/// Beyond this many the oldest is dropped, so that silent callers can neither use up files nor keep members out.
const MOST_HANDSHAKES: usize = 256;
/// A member with the wrong secret calls many times a second.
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);

const ANOTHER_SECRET: &str = "has another cluster secret";
const ONLY_IT_HAS_ONE: &str = "has a cluster secret, and this node has none: see --cluster-secret-file";
const ONLY_WE_HAVE_ONE: &str = "has no cluster secret, and this node has one";

pub struct Guarded {
    /// What this node dials through.
    pub outward: Arc<dyn Network>,
    /// Where it listens: at its own address, or at all the host's.
    pub listen_at: IpAddr,
    pub secret: Option<Secret>,
}

#[async_trait]
impl Network for Guarded {
    async fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(Gate {
            callers: TcpListener::bind((self.listen_at, address.port())).await?,
            address,
            secret: self.secret.clone(),
            handshakes: JoinSet::new(),
            latest: VecDeque::new(),
            quiet_until: Instant::now(),
        }))
    }

    async fn connect(&self, from: SocketAddr, to: SocketAddr) -> io::Result<Box<dyn Socket>> {
        let socket = self.outward.connect(from, to).await?;
        let Some(secret) = &self.secret else { return Ok(socket) };
        secret.call(socket).await.map_err(|error| {
            let why = match tls_error(&error) {
                Some(
                    rustls::Error::AlertReceived(AlertDescription::AccessDenied)
                    | rustls::Error::InvalidCertificate(_),
                ) => ANOTHER_SECRET,
                Some(rustls::Error::InvalidMessage(_)) => ONLY_WE_HAVE_ONE,
                _ => return error,
            };
            io::Error::other(Error::Refused(format!("{to} {why}")))
        })
    }
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// The caller's socket, or else what there is to say of it, if anything.
type Vetted = Result<Box<dyn Socket>, Option<&'static str>>;

struct Gate {
    callers: TcpListener,
    address: SocketAddr,
    secret: Option<Secret>,
    handshakes: JoinSet<(IpAddr, Vetted)>,
    latest: VecDeque<AbortHandle>,
    quiet_until: Instant,
}

#[async_trait]
impl Listener for Gate {
    async fn accept(&mut self) -> io::Result<Box<dyn Socket>> {
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.handshakes.join_next() => match ended {
                    Ok((_, Ok(socket))) => return Ok(socket),
                    Ok((caller, Err(Some(why)))) if Instant::now() >= self.quiet_until => {
                        self.quiet_until = Instant::now() + COMPLAIN_EVERY;
                        tracing::warn!("turned away a node at {caller}, which {why}");
                    }
                    _ => {}
                },
                call = self.callers.accept() => self.begin(call?)?,
            }
        }
    }
}

impl Gate {
    fn begin(&mut self, (stream, caller): (TcpStream, SocketAddr)) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let vetting = timeout(GREETING_LIMIT, vet(stream, self.secret.clone(), self.address));
        self.latest.retain(|handshake| !handshake.is_finished());
        self.latest.push_back(
            self.handshakes.spawn(async move { (caller.ip(), vetting.await.unwrap_or(Err(None))) }),
        );
        let surplus = self.latest.len().saturating_sub(MOST_HANDSHAKES);
        self.latest.drain(..surplus).for_each(|oldest| oldest.abort());
        Ok(())
    }
}

async fn vet(stream: TcpStream, secret: Option<Secret>, own_address: SocketAddr) -> Vetted {
    let mut socket = BufReader::with_capacity(1024, stream);
    // As the start of a frame, these would make a greeting far longer than any is.
    let speaks_tls = matches!(socket.fill_buf().await.map_err(|_| None)?, [0x16] | [0x16, 3, ..]);
    let socket = Box::new(socket);
    // A refusal is in the words that the caller will log.
    let refusal = |why| Err::<(), _>(Error::Refused(format!("{own_address} {why}")));
    match (secret, speaks_tls) {
        (None, false) => Ok(socket),
        (Some(secret), true) => {
            secret.answer(socket).await.map_err(|error| tls_error(&error).map(|_| ANOTHER_SECRET))
        }
        (Some(_), false) => {
            let mut wire = Wire::new(socket);
            wire.reader.receive::<Hello>(GREETING_LIMIT).await.map_err(|_| None)?;
            let _ = wire.writer.send(&refusal(ONLY_IT_HAS_ONE)).await;
            Err(Some(ONLY_WE_HAVE_ONE))
        }
        (None, true) => {
            let _ = Wire::new(socket).writer.send(&refusal(ONLY_WE_HAVE_ONE)).await;
            Err(Some(ONLY_IT_HAS_ONE))
        }
    }
}
