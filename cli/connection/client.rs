//! A small blocking client for the simple query protocol, which is all that a shell needs.
//!
//! Any `io::Error` from here means that the connection is beyond use.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::{DataRowBody, Message, RowDescriptionBody};
use postgres_protocol::message::frontend;
use socket2::Socket;

use super::diagnostic::Diagnostic;
use super::login::{Refusal, Wire, dial};
use super::password::{Prompting, ask_secret};
use super::target::{Host, Target};
use crate::Failure;

/// How long a server may take to acknowledge a request to cancel.
const CANCEL_LIMIT: Duration = Duration::from_secs(5);

pub struct Client {
    wire: Wire,
    /// The one of the target's hosts that this is connected to.
    pub host: Host,
    /// `I` when idle, `T` in a transaction, and `E` in one that has failed.
    pub status: u8,
    key: (i32, i32),
    /// The settings that the server reports whenever they change.
    reported: BTreeMap<String, String>,
}

/// A step in the answer to a query.
pub enum Event {
    Columns(Vec<Column>),
    Row(Row),
    Complete(String),
    Notice(Diagnostic),
    Error(Diagnostic),
    CopyIn { binary: bool },
    CopyOut,
    CopyData(Bytes),
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
    pub type_modifier: i32,
}

/// What output formats need to know of a type.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Number,
    Boolean,
    Json,
    /// A date or a timestamp.
    Moment,
    Text,
}

impl Column {
    pub fn kind(&self) -> Kind {
        match self.type_oid {
            // The integers, `oid`, `xid`, `cid`, the floats, `money` and `numeric`.
            20 | 21 | 23 | 26 | 28 | 29 | 700 | 701 | 790 | 1700 => Kind::Number,
            16 => Kind::Boolean,
            114 | 3802 => Kind::Json,
            1082 | 1114 | 1184 => Kind::Moment,
            _ => Kind::Text,
        }
    }
}

pub type Row = Vec<Option<String>>;

#[derive(Default)]
pub struct Rows {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
}

impl Rows {
    /// With NULL as the empty string.
    pub fn texts(self) -> Vec<Vec<String>> {
        self.rows.into_iter().map(|row| row.into_iter().map(Option::unwrap_or_default).collect()).collect()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error("{0}")]
    Refused(Diagnostic),
    #[error(transparent)]
    Lost(#[from] io::Error),
}

impl From<QueryError> for Failure {
    fn from(error: QueryError) -> Failure {
        match error {
            QueryError::Refused(error) => Failure::General(error.to_string()),
            QueryError::Lost(error) => lost(error),
        }
    }
}

impl Client {
    /// To the first of the target's hosts that answers.
    pub fn connect(target: &Target) -> Result<Client, Failure> {
        Client::connect_among(target, &target.hosts)
    }

    pub fn connect_among(target: &Target, hosts: &[Host]) -> Result<Client, Failure> {
        let mut complaints = Vec::new();
        for host in hosts {
            let mut attempt = Client::log_in(target, host);
            if matches!(attempt, Err(Refusal::NeedsPassword))
                && target.prompting == Prompting::IfNeeded
                && let Ok(password) = ask_secret(&format!("Password for user {}: ", target.user))
            {
                target.remember_password(password);
                attempt = Client::log_in(target, host);
            }
            let refusal = match attempt {
                Ok(client) => return Ok(client),
                Err(refusal) => refusal,
            };
            complaints.push(format!(
                "could not connect to {}: {refusal}",
                target.url_of(std::slice::from_ref(host))
            ));
            if !matches!(refusal, Refusal::Unavailable(_)) {
                break;
            }
        }
        Err(Failure::Connection(complaints.join("\n")))
    }

    fn log_in(target: &Target, host: &Host) -> Result<Client, Refusal> {
        let wire = Wire::log_in(target, host)?;
        let mut client =
            Client { wire, host: host.clone(), status: b'I', key: (0, 0), reported: BTreeMap::new() };
        while let Some(event) = client.next_event()? {
            if let Event::Error(error) = event {
                return Err(error.into());
            }
        }
        client.wire.socket.set_read_timeout(None)?;
        Ok(client)
    }

    /// One of the settings that the server reports, or nothing.
    pub fn reported(&self, name: &str) -> &str {
        self.reported.get(name).map_or("", String::as_str)
    }

    pub fn process_id(&self) -> i32 {
        self.key.0
    }

    /// The protocol and the cipher, if the connection has TLS.
    pub fn encryption(&self) -> Option<String> {
        let tls = self.wire.tls.as_ref()?;
        let (version, cipher) =
            (tls.protocol_version()?.as_str()?, tls.negotiated_cipher_suite()?.suite().as_str()?);
        Some(format!("protocol: {}, cipher: {cipher}", version.replace('_', ".")))
    }

    /// Sends SQL, whose answer must then be read to its end with `next_event`.
    pub fn query(&mut self, sql: &str) -> io::Result<()> {
        self.wire.send(|buffer| frontend::query(sql, buffer))
    }

    /// The last result of a query that this program wrote.
    pub fn fetch(&mut self, sql: &str) -> Result<Rows, QueryError> {
        self.query(sql)?;
        self.finish()
    }

    /// As `fetch`, for callers to whom NULL is nothing and every error alike.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        Ok(self.fetch(sql)?.texts())
    }

    /// The columns that a statement would give. It is not run.
    pub fn describe(&mut self, sql: &str) -> Result<Vec<Column>, QueryError> {
        self.wire.send(|buffer| {
            frontend::parse("", sql, [], buffer)?;
            frontend::describe(b'S', "", buffer)?;
            frontend::sync(buffer);
            Ok(())
        })?;
        Ok(self.finish()?.columns)
    }

    /// Reads the rest of an answer.
    pub fn finish(&mut self) -> Result<Rows, QueryError> {
        let mut outcome = Ok(Rows::default());
        while let Some(event) = self.next_event()? {
            match (event, &mut outcome) {
                (Event::Columns(columns), Ok(rows)) => *rows = Rows { columns, rows: Vec::new() },
                (Event::Row(row), Ok(rows)) => rows.rows.push(row),
                (Event::Error(error), _) => outcome = Err(QueryError::Refused(error)),
                _ => {}
            }
        }
        outcome
    }

    /// `None` once the server is ready for the next query.
    pub fn next_event(&mut self) -> io::Result<Option<Event>> {
        loop {
            return Ok(Some(match self.wire.receive()? {
                Message::RowDescription(body) => Event::Columns(columns(&body)?),
                Message::DataRow(body) => Event::Row(row(&body)?),
                Message::CommandComplete(body) => Event::Complete(body.tag()?.to_owned()),
                Message::NoticeResponse(body) => Event::Notice(Diagnostic::decode(body.fields())?),
                Message::ErrorResponse(body) => Event::Error(Diagnostic::decode(body.fields())?),
                Message::CopyInResponse(body) => Event::CopyIn { binary: body.format() == 1 },
                Message::CopyOutResponse(_) => Event::CopyOut,
                Message::CopyData(body) => Event::CopyData(body.into_bytes()),
                Message::ReadyForQuery(body) => {
                    self.status = body.status();
                    return Ok(None);
                }
                other => {
                    self.absorb(other)?;
                    continue;
                }
            }));
        }
    }

    fn absorb(&mut self, message: Message) -> io::Result<()> {
        match message {
            Message::BackendKeyData(body) => self.key = (body.process_id(), body.secret_key()),
            Message::ParameterStatus(body) => {
                drop(self.reported.insert(body.name()?.into(), body.value()?.into()))
            }
            Message::EmptyQueryResponse
            | Message::CopyDone
            | Message::NotificationResponse(_)
            | Message::ParseComplete
            | Message::ParameterDescription(_)
            | Message::NoData => {}
            _ => return Err(io::Error::other("the server sent an unexpected message")),
        }
        Ok(())
    }

    /// Between queries: fails if the server has hung up, or has said that it will. It does not wait.
    pub fn check(&mut self) -> io::Result<()> {
        self.wire.socket.set_nonblocking(true)?;
        let outcome = loop {
            match self.next_event() {
                Ok(Some(Event::Error(error))) => break Err(io::Error::other(error.message().to_owned())),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break Ok(()),
                Err(error) => break Err(error),
            }
        };
        self.wire.socket.set_nonblocking(false).and(outcome)
    }

    pub fn copy_data(&mut self, data: &[u8]) -> io::Result<()> {
        self.wire.send(|buffer| frontend::CopyData::new(data).map(|message| message.write(buffer)))
    }

    /// Ends COPY's input, or with an error abandons it.
    pub fn copy_end(&mut self, outcome: Result<(), String>) -> io::Result<()> {
        self.wire.send(|buffer| match outcome {
            Ok(()) => {
                frontend::copy_done(buffer);
                Ok(())
            }
            Err(reason) => frontend::copy_fail(&reason, buffer),
        })
    }

    pub fn canceller(&self, target: &Target) -> io::Result<Canceller> {
        let socket = Arc::new(self.wire.socket.try_clone()?);
        Ok(Canceller { target: Arc::new(target.clone()), host: self.host.clone(), key: self.key, socket })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // It is only a courtesy, and the connection may be gone already.
        let _ = self.wire.send(|buffer| {
            frontend::terminate(buffer);
            Ok(())
        });
    }
}

/// Stops, from any thread, what a client is running.
#[derive(Clone)]
pub struct Canceller {
    target: Arc<Target>,
    host: Host,
    key: (i32, i32),
    socket: Arc<Socket>,
}

impl Canceller {
    pub fn cancel(&self) -> io::Result<()> {
        let mut request = BytesMut::new();
        frontend::cancel_request(self.key.0, self.key.1, &mut request);
        let mut socket = dial(&self.target, &self.host, Some(CANCEL_LIMIT))?;
        socket.write_all(&request)?;
        // The server hangs up once it has acted. Returning sooner could let the request hit a later query.
        socket.read(&mut [0]).map(drop)
    }

    /// Makes the client's wait end as a lost connection, for when the server heeds nothing.
    pub fn hang_up(&self) -> io::Result<()> {
        self.socket.shutdown(Shutdown::Both)
    }
}

pub fn lost(error: io::Error) -> Failure {
    Failure::Connection(format!("connection to server was lost: {error}"))
}

fn columns(body: &RowDescriptionBody) -> io::Result<Vec<Column>> {
    body.fields()
        .map(|field| {
            Ok(Column {
                name: field.name().to_owned(),
                type_oid: field.type_oid(),
                type_modifier: field.type_modifier(),
            })
        })
        .collect()
}

fn row(body: &DataRowBody) -> io::Result<Row> {
    body.ranges()
        .map(|range| Ok(range.map(|range| String::from_utf8_lossy(&body.buffer()[range]).into())))
        .collect()
}
