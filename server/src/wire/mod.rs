//! PostgreSQL's wire protocol, version 3.0.
//!
//! [`Frontend::serve`] takes one client from its first byte to its last. After the [`startup`] exchange, in which
//! it may turn to [`tls`], and any proof of a password by [`scram`], the
//! connection sleeps until its [`socket`] holds a whole message. Then a [fiber](crate::fiber) decodes each
//! buffered [`request`], has the [`connection`] run it in the engine, and gathers the [`results`] in a
//! [`reply`] buffer. The buffer is written at Sync, at Flush, after an error, when COPY needs input, and when it
//! is full. So the usual round trip is one read and one write, and a slow reader holds back only its own scan.
//!
//! Beside each connection runs a watcher, which ends the session if the client has gone while a statement still
//! runs or waits. Nothing here touches a real socket, clock or thread: the simulator brings its own.
//!
//! Left out: client certificates, the fast-path function call, and the replication sub-protocol.

mod connection;
mod registry;
mod reply;
mod request;
mod results;
mod scram;
mod socket;
mod startup;
#[cfg(test)]
mod tests;
mod tls;

use std::cell::Cell;
use std::future::pending;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::{Either, select};
use quire_engine::{Canceller, Engine, Error, Login, Result, Session, SqlState, Waiter};
use quire_storage::Env;
use tokio::io::{AsyncRead, AsyncWrite};

use self::connection::Connection;
use self::registry::Registry;
use self::reply::Replies;
use self::socket::Socket;
use self::startup::Greeting;
pub use self::tls::Tls;
use crate::fiber;

/// How long a client may take to say who it is, and to prove it.
const STARTUP_LIMIT: Duration = Duration::from_secs(30);

/// How long work goes on after its client has hung up, so that a quick last statement is not cut short.
const HANGUP_GRACE: Duration = Duration::from_millis(500);

/// A drain turns a client away at its next message, or else after this. An error right behind the answer to a
/// COMMIT would be taken by some drivers for that answer.
const DISMISSAL_GRACE: Duration = Duration::from_millis(500);

/// Serves the clients of one engine.
#[derive(Clone)]
pub struct Frontend {
    engine: Engine,
    env: Env,
    registry: Arc<Registry>,
    tls: Option<Tls>,
}

/// What a connection and its watcher tell each other, so that a drain closes it between transactions.
#[derive(Default)]
struct Leave {
    is_asked: Cell<bool>,
    is_resting: Cell<bool>,
}

impl Frontend {
    pub fn new(engine: Engine, env: Env) -> Frontend {
        Frontend { engine, env, registry: Arc::default(), tls: None }
    }

    /// Offers TLS to the clients that ask for it.
    pub fn with_tls(self, tls: Option<Tls>) -> Frontend {
        Frontend { tls, ..self }
    }

    /// Talks to a client in this process, which is asked for no password.
    pub async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin + 'static) {
        self.serve_from(stream, None).await;
    }

    /// Talks to one client until either side ends the connection. The future must stay on one thread.
    pub async fn serve_from(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        address: Option<SocketAddr>,
    ) {
        let socket = Rc::new(Socket::new(stream));
        if let Err(error) = self.attend(&socket, address).await {
            tracing::debug!(state = %error.state, %error, "closing a connection");
            let mut farewell = Replies::default();
            farewell.fatal(&error);
            socket.stop_waiting();
            // The client may be gone already, and there is nobody else to tell.
            let _ = socket.send(farewell.bytes()).await;
        }
    }

    /// Ends every connection with 57P01, and turns away any that come later.
    pub fn shut_down(&self) {
        self.registry.close();
    }

    /// The same, but lets each finish its transaction first. Completes when none is left.
    pub async fn drain(&self) {
        self.registry.drain().await;
    }

    /// How many clients are logged in.
    pub fn connection_count(&self) -> usize {
        self.registry.count()
    }

    /// An error is fatal, and the client has yet to be told of it.
    async fn attend(&self, socket: &Rc<Socket>, address: Option<SocketAddr>) -> Result<()> {
        // The handshake's state is large, and an idle connection need not keep room for it.
        let introduction = Box::pin(self.env.within(STARTUP_LIMIT, self.introduce(socket, address)));
        let login = match select(introduction, pin!(self.registry.closed())).await {
            Either::Left((Some(login), _)) => login?,
            Either::Left((None, _)) | Either::Right(_) => None,
        };
        let Some(login) = login else { return Ok(()) };
        let session = self.log_in(login).await?;
        let canceller = session.canceller();
        let key =
            registry::Key { process_id: session.process_id(), secret: self.env.random.next_u64() as i32 };
        let mut registration = self.registry.register(key, canceller.clone())?;
        let (connection, leave) = (Box::new(Connection::new(session, socket.clone(), key)), Leave::default());
        let conversation = pin!(converse(connection, socket, &self.env, &leave));
        let watcher = pin!(self.watch(socket, &canceller, &leave, &mut registration.drain));
        select(conversation, watcher).await.factor_first().0
    }

    /// Who the client has shown itself to be. `None` if it leaves, talks nonsense or only came to cancel.
    async fn introduce(&self, socket: &Socket, address: Option<SocketAddr>) -> Result<Option<Login>> {
        let login = match startup::greet(socket, self.tls.as_ref()).await? {
            Some(Greeting::Login(login)) => Login { address, ..login },
            Some(Greeting::Cancel(key)) => {
                self.registry.cancel(key);
                return Ok(None);
            }
            None => return Ok(None),
        };
        let Some(verifier) = self.engine.challenge(&login).await? else { return Ok(Some(login)) };
        let end_point =
            self.tls.as_ref().filter(|_| login.encryption.is_some()).and_then(|tls| tls.end_point.as_deref());
        if scram::authenticate(socket, &verifier, end_point, &*self.env.random).await? {
            return Ok(Some(login));
        }
        tracing::warn!(
            user = login.user,
            address = address.map(tracing::field::display),
            "password authentication failed"
        );
        Err(Error::new(
            SqlState::INVALID_PASSWORD,
            format!("password authentication failed for user \"{}\"", login.user),
        ))
    }

    async fn log_in(&self, login: Login) -> Result<Session> {
        let engine = self.engine.clone();
        on_fiber(move |waiter| engine.admit(waiter, &login)).await
    }

    /// Frees a session from a client that has gone, and a terminated session from a client that is silent or
    /// not reading. It never finishes: the conversation does, once the engine has let go.
    async fn watch(
        &self,
        socket: &Socket,
        canceller: &Canceller,
        leave: &Leave,
        drain: &mut oneshot::Receiver<()>,
    ) -> Result<()> {
        let abandoned = async {
            socket.hung_up().await;
            self.env.clock.sleep(HANGUP_GRACE).await;
            canceller.terminate();
        };
        let terminated = async {
            if let Either::Left((_, terminated)) = select(drain, pin!(canceller.terminated())).await {
                leave.is_asked.set(true);
                if leave.is_resting.get() {
                    self.env.clock.sleep(DISMISSAL_GRACE).await;
                    canceller.terminate();
                }
                terminated.await;
            }
        };
        select(pin!(abandoned), pin!(terminated)).await;
        socket.stop_waiting();
        // The conversation shares this task, and must be polled again to notice.
        tokio::task::yield_now().await;
        pending().await
    }
}

/// Handles one batch of messages after another, each on a fiber that lasts no longer than the batch.
async fn converse(mut connection: Box<Connection>, socket: &Socket, env: &Env, leave: &Leave) -> Result<()> {
    loop {
        if leave.is_resting.replace(false) && leave.is_asked.get() {
            return Err(dismissal());
        }
        let batch =
            on_fiber(move |waiter| Ok(connection.handle_batch(waiter).is_continue().then_some(connection)));
        match batch.await? {
            Some(open) => connection = open,
            None => return Ok(()),
        }
        leave.is_resting.set(connection.is_resting());
        if leave.is_resting.get() && leave.is_asked.get() {
            env.within(DISMISSAL_GRACE, socket.message_ready()).await;
            return Err(dismissal());
        }
        match connection.idle_limit() {
            // Dropping the connection rolls back, before the client is told.
            Some(limit) => env.within(limit, socket.message_ready()).await.ok_or_else(|| {
                let message = "terminating connection due to idle-in-transaction timeout";
                Error::new(SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT, message)
            })?,
            None => socket.message_ready().await,
        }
    }
}

async fn on_fiber<T: 'static>(work: impl FnOnce(&dyn Waiter) -> Result<T> + 'static) -> Result<T> {
    fiber::run(work).await.unwrap_or_else(|failure| {
        tracing::error!(%failure, "a connection failed");
        Err(match failure {
            fiber::Failure::NoStack(_) => Error::new(SqlState::OUT_OF_MEMORY, failure.to_string()),
            fiber::Failure::Panicked => {
                Error::internal("terminating connection because of an internal error")
                    .with_hint("This is a bug in Quire. The server's log has the details.")
            }
        })
    })
}

fn dismissal() -> Error {
    Error::new(SqlState::ADMIN_SHUTDOWN, "terminating connection due to administrator command")
}

fn violation(message: impl Into<String>) -> Error {
    Error::new(SqlState::PROTOCOL_VIOLATION, message)
}
