//! A small blocking client for the simple query protocol, which is all that a shell needs.
//!
//! Any `io::Error` from here means that the connection is beyond use.

use std::io::{self, Read, Write};

use bytes::{Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::{DataRowBody, Message, RowDescriptionBody};
use postgres_protocol::message::frontend;

use super::diagnostic::Diagnostic;
use super::table::{Column, Row};
use super::target::{Stream, Target};
use crate::Failure;

const READ_BYTES: usize = 64 << 10;

/// The oids of the types that are shown flush right: the integers, `oid`, `xid`, `cid`, the floats, `money` and
/// `numeric`.
const NUMBER_TYPES: [u32; 10] = [20, 21, 23, 26, 28, 29, 700, 701, 790, 1700];

pub struct Client {
    stream: Box<dyn Stream>,
    input: BytesMut,
    scratch: Box<[u8]>,
    key: (i32, i32),
    /// `I` when idle, `T` in a transaction, and `E` in one that has failed.
    pub status: u8,
    /// Whether a backslash in a plain string stands for itself.
    pub has_standard_strings: bool,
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

impl Client {
    pub fn connect(target: &Target) -> Result<Client, Failure> {
        Client::log_in(target)
            .map_err(|error| Failure::Connection(format!("could not connect to {}: {error}", target.url())))
    }

    fn log_in(target: &Target) -> io::Result<Client> {
        let mut client = Client {
            stream: target.dial()?,
            input: BytesMut::new(),
            scratch: vec![0; READ_BYTES].into(),
            key: (0, 0),
            status: b'I',
            has_standard_strings: true,
        };
        let parameters = [
            ("user", target.user.as_str()),
            ("database", &target.database),
            ("client_encoding", "UTF8"),
            ("application_name", "quire"),
        ];
        let further = target.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        client.send(|buffer| frontend::startup_message(parameters.into_iter().chain(further), buffer))?;
        // Another kind of server may answer with text, whose first letters would pass for a huge length.
        client.fill()?;
        if !matches!(client.input[..], [b'R' | b'E'] | [b'R' | b'E', 0, ..]) {
            return Err(io::Error::other("the server does not speak PostgreSQL's protocol"));
        }
        while let Some(event) = client.next_event()? {
            if let Event::Error(error) = event {
                return Err(io::Error::other(error.to_string()));
            }
        }
        Ok(client)
    }

    /// Sends SQL, whose answer must then be read to its end with `next_event`.
    pub fn query(&mut self, sql: &str) -> io::Result<()> {
        self.send(|buffer| frontend::query(sql, buffer))
    }

    /// The rows of a query that the shell itself wrote, or what went wrong.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>, Failure> {
        self.query(sql).map_err(lost)?;
        let mut outcome = Ok(Vec::new());
        while let Some(event) = self.next_event().map_err(lost)? {
            match (event, &mut outcome) {
                (Event::Row(row), Ok(rows)) => rows.push(row),
                (Event::Error(error), _) => outcome = Err(Failure::General(error.to_string())),
                _ => {}
            }
        }
        outcome
    }

    /// `None` once the server is ready for the next query.
    pub fn next_event(&mut self) -> io::Result<Option<Event>> {
        loop {
            let Some(message) = Message::parse(&mut self.input)? else {
                self.fill()?;
                continue;
            };
            return Ok(Some(match message {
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
            Message::ParameterStatus(body) if body.name()? == "standard_conforming_strings" => {
                self.has_standard_strings = body.value()? == "on";
            }
            Message::AuthenticationOk
            | Message::ParameterStatus(_)
            | Message::EmptyQueryResponse
            | Message::CopyDone
            | Message::NotificationResponse(_) => {}
            Message::AuthenticationCleartextPassword
            | Message::AuthenticationMd5Password(_)
            | Message::AuthenticationSasl(_) => {
                return Err(io::Error::other("the server wants a password, which the shell cannot send"));
            }
            _ => return Err(io::Error::other("the server sent an unexpected message")),
        }
        Ok(())
    }

    pub fn copy_data(&mut self, data: &[u8]) -> io::Result<()> {
        self.send(|buffer| frontend::CopyData::new(data).map(|message| message.write(buffer)))
    }

    /// Ends COPY's input, or with an error abandons it.
    pub fn copy_end(&mut self, outcome: Result<(), String>) -> io::Result<()> {
        self.send(|buffer| match outcome {
            Ok(()) => {
                frontend::copy_done(buffer);
                Ok(())
            }
            Err(reason) => frontend::copy_fail(&reason, buffer),
        })
    }

    /// A function that asks the server, from any thread, to cancel what this client is running.
    pub fn canceller(&self, target: &Target) -> impl Fn() -> io::Result<()> + Send + use<> {
        let mut request = BytesMut::new();
        frontend::cancel_request(self.key.0, self.key.1, &mut request);
        let target = target.clone();
        move || {
            let mut stream = target.dial()?;
            stream.write_all(&request)?;
            // The server hangs up once it has acted. Returning sooner could let the request hit a later query.
            stream.read(&mut [0]).map(drop)
        }
    }

    fn send(&mut self, encode: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> io::Result<()> {
        let mut buffer = BytesMut::new();
        encode(&mut buffer)?;
        self.stream.write_all(&buffer)
    }

    fn fill(&mut self) -> io::Result<()> {
        match self.stream.read(&mut self.scratch)? {
            0 => return Err(io::Error::other("the server closed the connection")),
            length => self.input.extend_from_slice(&self.scratch[..length]),
        }
        Ok(())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let mut goodbye = BytesMut::new();
        frontend::terminate(&mut goodbye);
        // It is only a courtesy, and the connection may be gone already.
        let _ = self.stream.write_all(&goodbye);
    }
}

pub fn lost(error: io::Error) -> Failure {
    Failure::Connection(format!("connection to server was lost: {error}"))
}

fn columns(body: &RowDescriptionBody) -> io::Result<Vec<Column>> {
    let fields = body.fields();
    fields
        .map(|field| {
            Ok(Column { name: field.name().to_owned(), is_number: NUMBER_TYPES.contains(&field.type_oid()) })
        })
        .collect()
}

/// NULL is shown as nothing, so it is read as the empty string.
fn row(body: &DataRowBody) -> io::Result<Row> {
    body.ranges()
        .map(|range| Ok(String::from_utf8_lossy(&body.buffer()[range.unwrap_or_default()]).into()))
        .collect()
}
