//! A logged-in client: its session, its unnamed statement and portal, and what each message does to them.
//!
//! Every Query and every Sync is answered by exactly one ReadyForQuery. An error in any other message aborts the
//! transaction, and all messages are then skipped up to the next Sync.

use std::ops::ControlFlow;
use std::rc::Rc;
use std::time::Duration;

use quire_engine::types::{Format, Type, Value, binary, text};
use quire_engine::{
    Canceller, ColumnDescription, Error, Portal, Prepared, Progress, Result, Session, SqlState, Status,
    Waiter,
};

use super::registry::Key;
use super::reply::{Authentication, BinaryColumns, Replies, Signal};
use super::request::{Bind, Formats, Object, Request};
use super::results::{Link, Results};
use super::socket::Socket;
use super::{dismissal, violation};

const UNNAMED: &[u8] = b"";
/// Tells a client that has several hosts to choose from which node it has reached.
const NODE: &str = "quire.node";

pub struct Connection {
    session: Session,
    canceller: Canceller,
    link: Link,
    /// Those with names are the session's, since SQL can reach them too.
    statement: Option<Prepared>,
    portal: Option<Portal>,
    phase: Phase,
    /// Whether ReadyForQuery has answered the last message.
    is_idle: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The first ReadyForQuery is still owed.
    Welcoming,
    Serving,
    SkippingToSync,
    Leaving,
}

impl Connection {
    pub fn new(mut session: Session, socket: Rc<Socket>, key: Key) -> Connection {
        let mut replies = Replies::default();
        replies.authentication(Authentication::Ok, &[]);
        report_parameters(&mut session, &mut replies);
        session.host_setting(NODE).iter().for_each(|name| replies.parameter_status(NODE, name));
        replies.backend_key_data(key);
        Connection {
            canceller: session.canceller(),
            link: Link { socket, replies, overseer: session.overseer(), is_broken: false },
            session,
            statement: None,
            portal: None,
            phase: Phase::Welcoming,
            is_idle: false,
        }
    }

    /// Handles the messages that have arrived. Breaks when the connection is over, and the client knows why.
    pub fn handle_batch(&mut self, waiter: &dyn Waiter) -> ControlFlow<()> {
        match self.handle_messages(waiter) {
            Ok(()) if self.phase == Phase::Leaving => ControlFlow::Break(()),
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => {
                self.say_farewell(waiter, error);
                ControlFlow::Break(())
            }
        }
    }

    /// How long to wait for the next message. As in PostgreSQL, a pause within a pipeline does not count.
    pub fn idle_limit(&self) -> Option<Duration> {
        self.session.idle_limit().filter(|_| self.is_idle)
    }

    /// Whether closing it now would cut nothing short.
    pub fn is_resting(&self) -> bool {
        self.is_idle && self.session.status() == Status::Idle
    }

    /// An error from here ends the connection.
    fn handle_messages(&mut self, waiter: &dyn Waiter) -> Result<()> {
        if self.phase == Phase::Welcoming {
            self.ready(waiter, Ok(()))?;
        }
        while self.phase != Phase::Leaving
            && let Some(message) = self.link.socket.take_message()?
        {
            self.is_idle = false;
            self.handle(waiter, Request::decode(&message)?)?;
        }
        Ok(())
    }

    fn say_farewell(&mut self, waiter: &dyn Waiter, mut error: Error) {
        // A terminated session's socket gives up, which is not the client's doing.
        if error.state == SqlState::CONNECTION_FAILURE && self.canceller.is_terminated() {
            error = dismissal();
        }
        tracing::debug!(state = %error.state, %error, "closing a connection");
        self.link.replies.fatal(&error);
        self.link.socket.stop_waiting();
        // The client may be gone already, and there is nobody else to tell.
        let _ = self.link.flush(waiter);
    }

    fn handle(&mut self, waiter: &dyn Waiter, request: Request<'_>) -> Result<()> {
        let outcome = match request {
            Request::Terminate => {
                self.phase = Phase::Leaving;
                return Ok(());
            }
            Request::Sync => {
                let outcome = self.session.sync(waiter);
                return self.ready(waiter, outcome);
            }
            _ if self.phase == Phase::SkippingToSync => return Ok(()),
            Request::Query(sql) => {
                let outcome = self.query(waiter, sql);
                return self.ready(waiter, outcome);
            }
            Request::FunctionCall => {
                return self.ready(waiter, Err(Error::unsupported("the fast-path function call")));
            }
            Request::Flush => return self.link.flush(waiter),
            // The rest of a COPY that has failed.
            Request::CopyData | Request::CopyDone | Request::CopyFail(_) => return Ok(()),
            Request::Parse { name, sql, parameter_oids } => self.parse(waiter, name, sql, &parameter_oids),
            Request::Bind(bind) => self.bind(waiter, &bind),
            Request::Describe(object) => self.describe(object),
            Request::Execute { portal, max_rows } => self.execute(waiter, portal, max_rows),
            Request::Close(object) => {
                self.close(object);
                Ok(())
            }
        };
        let Err(error) = outcome else { return self.link.flush_if_full(waiter) };
        self.fail(error)?;
        self.phase = Phase::SkippingToSync;
        // The Flush that the client may be waiting on is about to be skipped.
        self.link.flush(waiter)
    }

    /// Aborts the transaction and reports `error`, or hands it back if it ends the connection.
    fn fail(&mut self, error: Error) -> Result<()> {
        if self.link.is_broken || self.canceller.is_terminated() {
            return Err(error);
        }
        self.session.fail();
        self.link.replies.error(&error);
        Ok(())
    }

    /// Ends a round trip.
    fn ready(&mut self, waiter: &dyn Waiter, outcome: Result<()>) -> Result<()> {
        outcome.or_else(|error| self.fail(error))?;
        (self.phase, self.is_idle) = (Phase::Serving, true);
        if self.session.status() == Status::Idle {
            self.portal = None;
        }
        report_parameters(&mut self.session, &mut self.link.replies);
        self.link.replies.ready_for_query(self.session.status());
        self.link.flush(waiter)
    }

    fn query(&mut self, waiter: &dyn Waiter, sql: &[u8]) -> Result<()> {
        (self.statement, self.portal) = (None, None);
        let mut results = Results { waiter, link: &mut self.link, binary: &[] };
        self.session.run(waiter, text::from_utf8(sql)?, &mut results)
    }

    fn parse(&mut self, waiter: &dyn Waiter, name: &[u8], sql: &[u8], parameter_oids: &[u32]) -> Result<()> {
        self.statement.take_if(|_| name == UNNAMED);
        let prepared = self.session.prepare(waiter, text::from_utf8(sql)?, parameter_oids)?;
        match name {
            UNNAMED => self.statement = Some(prepared),
            _ => self.session.keep_statement(text::from_utf8(name)?, prepared)?,
        }
        self.link.replies.signal(Signal::ParseComplete);
        Ok(())
    }

    fn find_statement(&self, name: &[u8]) -> Result<Prepared> {
        let missing =
            || Error::new(SqlState::INVALID_SQL_STATEMENT_NAME, "unnamed prepared statement does not exist");
        match name {
            UNNAMED => self.statement.clone().ok_or_else(missing),
            _ => self.session.statement(text::from_utf8(name)?).cloned(),
        }
    }

    fn bind(&mut self, waiter: &dyn Waiter, bind: &Bind<'_>) -> Result<()> {
        let prepared = self.find_statement(bind.statement)?;
        let parameters = parameter_values(bind, prepared.parameters(), self.session.format())?;
        let mut portal = self.session.bind(waiter, &prepared, parameters)?;
        portal.binary_columns = binary_columns(bind.result_formats, portal.columns())?;
        self.keep_portal(bind.portal, portal)?;
        self.link.replies.signal(Signal::BindComplete);
        Ok(())
    }

    fn keep_portal(&mut self, name: &[u8], portal: Portal) -> Result<()> {
        match name {
            UNNAMED => self.portal = Some(portal),
            _ => self.session.keep_portal(text::from_utf8(name)?, portal)?,
        }
        Ok(())
    }

    fn take_portal(&mut self, name: &[u8]) -> Option<Portal> {
        match name {
            UNNAMED => self.portal.take().filter(|portal| self.session.is_open(portal)),
            _ => self.session.take_portal(str::from_utf8(name).ok()?),
        }
    }

    fn describe(&mut self, object: Object<'_>) -> Result<()> {
        match object {
            Object::Statement(name) => {
                let prepared = self.find_statement(name)?;
                self.link.replies.parameter_description(prepared.parameters())?;
                self.describe_rows(prepared.columns(), &[])
            }
            Object::Portal(name) => {
                let portal = self.take_portal(name).ok_or_else(|| no_portal(name))?;
                let described = self.describe_rows(portal.columns(), &portal.binary_columns);
                self.keep_portal(name, portal).and(described)
            }
        }
    }

    fn describe_rows(&mut self, columns: Option<&[ColumnDescription]>, binary: &BinaryColumns) -> Result<()> {
        match columns {
            Some(columns) => self.link.replies.row_description(columns, binary)?,
            None => self.link.replies.signal(Signal::NoData),
        }
        Ok(())
    }

    fn execute(&mut self, waiter: &dyn Waiter, name: &[u8], max_rows: u64) -> Result<()> {
        let mut portal = self.take_portal(name).ok_or_else(|| no_portal(name))?;
        let binary = std::mem::take(&mut portal.binary_columns);
        let mut results = Results { waiter, link: &mut self.link, binary: &binary };
        let progress = self.session.execute(waiter, &mut portal, max_rows, &mut results);
        portal.binary_columns = binary;
        if self.keep_portal(name, portal).and(progress)? == Progress::Suspended {
            self.link.replies.signal(Signal::PortalSuspended);
        }
        Ok(())
    }

    fn close(&mut self, object: Object<'_>) {
        match object {
            Object::Statement(UNNAMED) => self.statement = None,
            Object::Statement(name) => self.session.forget_statement(&String::from_utf8_lossy(name)),
            Object::Portal(name) => drop(self.take_portal(name)),
        }
        self.link.replies.signal(Signal::CloseComplete);
    }
}

fn report_parameters(session: &mut Session, replies: &mut Replies) {
    for (name, value) in session.changed_parameters() {
        replies.parameter_status(name, &value);
    }
}

fn parameter_values(bind: &Bind<'_>, types: &[Type], format: &Format) -> Result<Vec<Value>> {
    let (formats, count) = (bind.parameter_formats, bind.parameters.count);
    if !formats.fit(count) {
        let format_count = formats.count();
        return Err(violation(format!(
            "bind message has {format_count} parameter formats but {count} parameters"
        )));
    }
    if count != types.len() {
        return Err(violation(format!(
            "bind message supplies {count} parameters, but prepared statement {} requires {}",
            quoted(bind.statement),
            types.len()
        )));
    }
    let mut values = Vec::with_capacity(count);
    for (index, (bytes, parameter_type)) in bind.parameters.values().zip(types).enumerate() {
        let value = match (bytes, is_binary(formats.code(index))?) {
            (None, _) => Ok(Value::Null),
            (Some(bytes), true) => binary::parse(*parameter_type, bytes),
            (Some(bytes), false) => {
                text::from_utf8(bytes).and_then(|input| text::parse(*parameter_type, input, format))
            }
        };
        values.push(value.map_err(|error| match bind.portal {
            UNNAMED => error.with_context(format!("unnamed portal parameter ${}", index + 1)),
            name => error.with_context(format!("portal {} parameter ${}", quoted(name), index + 1)),
        })?);
    }
    Ok(values)
}

fn binary_columns(formats: Formats<'_>, columns: Option<&[ColumnDescription]>) -> Result<Box<BinaryColumns>> {
    let Some(columns) = columns else { return Ok(Box::default()) };
    if !formats.fit(columns.len()) {
        let (format_count, count) = (formats.count(), columns.len());
        return Err(violation(format!(
            "bind message has {format_count} result formats but query has {count} columns"
        )));
    }
    if (0..formats.count()).all(|index| formats.code(index) == 0) {
        return Ok(Box::default());
    }
    let columns = columns.iter().enumerate();
    columns
        .map(|(index, column)| Ok(is_binary(formats.code(index))?.then_some(column.data_type.base)))
        .collect()
}

fn is_binary(format_code: i16) -> Result<bool> {
    match format_code {
        0 | 1 => Ok(format_code == 1),
        _ => Err(Error::invalid_parameter(format!("unsupported format code: {format_code}"))),
    }
}

fn no_portal(name: &[u8]) -> Error {
    Error::new(SqlState::INVALID_CURSOR_NAME, format!("portal {} does not exist", quoted(name)))
}

fn quoted(name: &[u8]) -> String {
    format!("\"{}\"", String::from_utf8_lossy(name))
}
