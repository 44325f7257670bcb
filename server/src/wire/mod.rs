//! PostgreSQL's wire protocol, version 3.0.
//!
//! [`Frontend::serve`] takes one client from its first byte to its last. After the [`startup`] exchange, the
//! connection sleeps until its [`socket`] holds a whole message. Then a [fiber](crate::fiber) decodes each
//! buffered [`request`], has the [`connection`] run it in the engine, and gathers the [`results`] in a
//! [`reply`] buffer. The buffer is written at Sync, at Flush, after an error, when COPY needs input, and when it
//! is full. So the usual round trip is one read and one write, and a slow reader holds back only its own scan.
//!
//! Beside each connection runs a watcher, which ends the session if the client has gone while a statement still
//! runs or waits. Nothing here touches a real socket, clock or thread: the simulator brings its own.
//!
//! Left out: TLS, passwords, the fast-path function call, and the replication sub-protocol.

mod connection;
mod registry;
mod reply;
mod request;
mod results;
mod socket;
mod startup;
#[cfg(test)]
mod tests;

use std::future::pending;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use quire_engine::{Canceller, Engine, Error, Result, Session, SqlState, Waiter};
use quire_storage::Env;
use tokio::io::{AsyncRead, AsyncWrite};

use self::connection::Connection;
use self::registry::Registry;
use self::reply::Replies;
use self::socket::Socket;
use self::startup::{Greeting, Login};
use crate::fiber;

/// How long a client may take to say who it is.
const STARTUP_LIMIT: Duration = Duration::from_secs(30);

/// How long work goes on after its client has hung up, so that a quick last statement is not cut short.
const HANGUP_GRACE: Duration = Duration::from_millis(500);

/// Serves the clients of one engine.
#[derive(Clone)]
pub struct Frontend {
    engine: Engine,
    env: Env,
    registry: Arc<Registry>,
}

impl Frontend {
    pub fn new(engine: Engine, env: Env) -> Frontend {
        Frontend { engine, env, registry: Arc::default() }
    }

    /// Talks to one client until either side ends the connection. The future must stay on one thread.
    pub async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin + 'static) {
        let socket = Rc::new(Socket::new(stream));
        if let Err(error) = self.attend(&socket).await {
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

    /// An error is fatal, and the client has yet to be told of it.
    async fn attend(&self, socket: &Rc<Socket>) -> Result<()> {
        let login = match self.greeting(socket).await? {
            Some(Greeting::Login(login)) => login,
            Some(Greeting::Cancel(key)) => {
                self.registry.cancel(key);
                return Ok(());
            }
            None => return Ok(()),
        };
        let session = self.log_in(login).await?;
        let canceller = session.canceller();
        let key =
            registry::Key { process_id: session.process_id(), secret: self.env.random.next_u64() as i32 };
        let _registration = self.registry.register(key, canceller.clone())?;
        let connection = Box::new(Connection::new(session, socket.clone(), key));
        let (conversation, watcher) =
            (pin!(converse(connection, socket, &self.env)), pin!(self.watch(socket, &canceller)));
        select(conversation, watcher).await.factor_first().0
    }

    /// `None` if the client leaves, talks nonsense or takes too long, or if the node stops first.
    async fn greeting(&self, socket: &Socket) -> Result<Option<Greeting>> {
        let greeting = self.env.within(STARTUP_LIMIT, startup::greet(socket));
        match select(pin!(greeting), pin!(self.registry.closed())).await {
            Either::Left((Some(greeting), _)) => greeting,
            Either::Left((None, _)) | Either::Right(_) => Ok(None),
        }
    }

    async fn log_in(&self, login: Login) -> Result<Session> {
        let engine = self.engine.clone();
        on_fiber(move |waiter| engine.connect(waiter, &login.user, &login.database, &login.options)).await
    }

    /// Frees a session from a client that has gone, and a terminated session from a client that is silent or
    /// not reading. It never finishes: the conversation does, once the engine has let go.
    async fn watch(&self, socket: &Socket, canceller: &Canceller) -> Result<()> {
        let abandoned = async {
            socket.hung_up().await;
            self.env.clock.sleep(HANGUP_GRACE).await;
            canceller.terminate();
        };
        select(pin!(abandoned), pin!(canceller.terminated())).await;
        socket.stop_waiting();
        // The conversation shares this task, and must be polled again to notice.
        tokio::task::yield_now().await;
        pending().await
    }
}

/// Handles one batch of messages after another, each on a fiber that lasts no longer than the batch.
async fn converse(mut connection: Box<Connection>, socket: &Socket, env: &Env) -> Result<()> {
    loop {
        let batch =
            on_fiber(move |waiter| Ok(connection.handle_batch(waiter).is_continue().then_some(connection)));
        match batch.await? {
            Some(open) => connection = open,
            None => return Ok(()),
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

fn violation(message: impl Into<String>) -> Error {
    Error::new(SqlState::PROTOCOL_VIOLATION, message)
}
