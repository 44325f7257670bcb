//! A client's conversation with the engine.
//!
//! [`Session`] takes statements as query strings or as prepared statements and portals, and sends each down
//! one of two paths: `compiled` for those that are planned, and `utility` for the rest. `block` decides where
//! transactions begin and end. Every error passes through [`Session::settle`], so none leaves half a
//! statement behind.

pub(crate) mod activity;
pub(crate) mod advisory;
mod block;
mod command;
mod compiled;
mod connection;
mod cursor;
mod errand;
pub(crate) mod identity;
mod interrupt;
mod named;
mod overseer;
mod pace;
mod plan_cache;
mod portal;
mod prepared;
pub(crate) mod readers;
mod results;
pub(crate) mod routine;
pub(crate) mod sequences;
pub(crate) mod settings;
pub(crate) mod table_locks;
mod temporary;
mod transaction;
pub(crate) mod two_phase;
mod utility;

use std::sync::Arc;
use std::time::Duration;

use self::block::Block;
pub use self::block::Status;
pub(crate) use self::compiled::{Origin, Plannable};
pub(crate) use self::connection::Connection;
pub(crate) use self::errand::Errand;
pub use self::interrupt::Canceller;
pub(crate) use self::named::start_inner;
pub use self::overseer::Overseer;
pub(crate) use self::pace::Pace;
pub use self::pace::heartbeat;
use self::plan_cache::{Cache, MAX_CACHED_BYTES, Shapes};
pub use self::portal::{Portal, Progress};
pub use self::prepared::Prepared;
use self::results::Results;
pub(crate) use self::transaction::{Transaction, concurrent_change};

use crate::client::{Client, CommandTag};
use crate::context::Context;
use crate::error::Result;
use crate::host::Waiter;
use crate::parse::{self, Statement};
use crate::types::{Format, Value};

/// One connection to one database. Dropping it rolls back.
///
/// When a method fails, the transaction has already been rolled back or marked as failed.
pub struct Session {
    block: Block,
    shapes: Shapes,
    prepared: Cache<str, Prepared>,
}

impl Session {
    pub(crate) fn new(connection: Connection) -> Session {
        let (shapes, prepared) = Default::default();
        Session { block: Block::new(connection), shapes, prepared }
    }

    /// Runs the statements of a query string. Unless they say otherwise they are one transaction, which
    /// commits before the last one's tag is sent.
    pub fn run(&mut self, waiter: &dyn Waiter, sql: &str, client: &mut dyn Client) -> Result<()> {
        let outcome = self.start_message(Some(sql)).and_then(|()| self.run_all(waiter, sql, client));
        self.block.is_multiple = false;
        let outcome = self.settle(outcome, Some(client));
        self.block.connection.report_rest(self.block.status);
        outcome
    }

    fn run_all(&mut self, waiter: &dyn Waiter, sql: &str, client: &mut dyn Client) -> Result<()> {
        if let Some(tag) = self.run_by_shape(waiter, sql, client)? {
            self.block.commit_implicit(waiter)?;
            return self.complete(&tag, client);
        }
        let (pace, sql) = (Pace::new(waiter), &Arc::<str>::from(sql));
        let mut statements = parse::parse_ticking(sql, &|| pace.tick(&self.block.connection))?.into_iter();
        if statements.len() == 0 {
            self.block.commit_implicit(waiter)?;
            return client.empty();
        }
        self.block.is_multiple = statements.len() > 1;
        while let Some(statement) = statements.next() {
            let tag = self.run_one(waiter, sql, statement, client)?;
            if statements.len() == 0 {
                self.block.commit_implicit(waiter)?;
            } else {
                self.block.connection.start_statement()?;
                pace.share_thread();
            }
            self.complete(&tag, client)?;
        }
        Ok(())
    }

    fn run_by_shape(
        &mut self,
        waiter: &dyn Waiter,
        sql: &str,
        client: &mut dyn Client,
    ) -> Result<Option<CommandTag>> {
        if self.block.status == Status::Failed || !self.shapes.scan(sql) {
            return Ok(None);
        }
        let mut cx = self.block.context(waiter)?;
        let Some(plannable) = self.shapes.plan(&mut cx, sql)? else { return Ok(None) };
        let results = plannable.start(&mut cx)?;
        send_all(&mut cx, results, client).map(Some)
    }

    fn run_one(
        &mut self,
        waiter: &dyn Waiter,
        sql: &Arc<str>,
        statement: Statement,
        client: &mut dyn Client,
    ) -> Result<CommandTag> {
        if Plannable::accepts(&statement) {
            let mut cx = self.block.context(waiter)?;
            let results =
                Plannable::sharing(&mut cx, sql.clone(), statement, Origin::Text)?.start(&mut cx)?;
            return send_all(&mut cx, results, client);
        }
        let results = utility::run(&mut self.block, waiter, sql, &statement, (&[], &[]), client)?;
        match results.only_tag() {
            Some(tag) => Ok(tag),
            None => send_all(&mut self.block.context(waiter)?, results, client),
        }
    }

    /// Parses and plans one statement. A parameter whose oid is 0 or missing has its type inferred.
    pub fn prepare(&mut self, waiter: &dyn Waiter, sql: &str, parameter_oids: &[u32]) -> Result<Prepared> {
        let outcome = self.start_message(None).and_then(|()| {
            if let Some(cached) = self.prepared.get(sql)
                && cached.is_as_new(&mut self.block, waiter, parameter_oids)?
            {
                return Ok(cached);
            }
            let prepared = Prepared::new(&mut self.block, waiter, sql, parameter_oids)?;
            if sql.len() <= MAX_CACHED_BYTES {
                self.prepared.insert(sql, prepared.clone());
            }
            Ok(prepared)
        });
        self.settle(outcome, None)
    }

    /// Gives a statement one value for each of its [`Prepared::parameters`]. A query takes its snapshot here.
    pub fn bind(
        &mut self,
        waiter: &dyn Waiter,
        prepared: &Prepared,
        parameters: Vec<Value>,
    ) -> Result<Portal> {
        let outcome = self
            .start_message(Some(prepared.sql()))
            .and_then(|()| Portal::new(&mut self.block, waiter, prepared, parameters));
        self.block.connection.reporter.portal = outcome.as_ref().ok().and_then(|portal| portal.number);
        self.settle(outcome, None)
    }

    /// Runs a portal until it ends or has sent `max_rows` rows; 0 means no limit.
    pub fn execute(
        &mut self,
        waiter: &dyn Waiter,
        portal: &mut Portal,
        max_rows: u64,
        client: &mut dyn Client,
    ) -> Result<Progress> {
        let max_rows = if max_rows == 0 { u64::MAX } else { max_rows };
        let is_reported = self.block.connection.reporter.portal == portal.number;
        let outcome = self.start_message(portal.sql().filter(|_| !is_reported)).and_then(|()| {
            if portal.is_empty() {
                return client.empty().map(|()| Progress::Done);
            }
            match portal.run(&mut self.block, waiter, max_rows, client)? {
                Some(tag) => self.complete(&tag, client).map(|()| Progress::Done),
                None => Ok(Progress::Suspended),
            }
        });
        self.settle(outcome, Some(client))
    }

    /// Whether the portal's transaction is still going.
    pub fn is_open(&self, portal: &Portal) -> bool {
        self.block.is_portal_open(portal.number)
    }

    /// Ends a pipeline, and with it the transaction unless a block is open.
    pub fn sync(&mut self, waiter: &dyn Waiter) -> Result<()> {
        self.block.connection.report_resumption();
        let outcome = self.block.commit_implicit(waiter).map_err(|error| self.block.discreet(error));
        self.block.connection.report_pause();
        self.block.connection.report_rest(self.block.status);
        outcome.inspect_err(|error| self.count(error))
    }

    /// Aborts the transaction for an error that arose outside the engine.
    pub fn fail(&mut self) {
        self.block.fail();
    }

    pub fn status(&self) -> Status {
        self.block.status
    }

    /// How long the client may now stay silent: `idle_in_transaction_session_timeout`, if a block is open.
    pub fn idle_limit(&self) -> Option<Duration> {
        self.block.connection.settings.current().idle_timeout.filter(|_| self.status() != Status::Idle)
    }

    pub fn canceller(&self) -> Canceller {
        self.block.connection.interrupts.canceller.clone()
    }

    pub fn overseer(&self) -> Overseer {
        Overseer::of(&self.block.connection)
    }

    /// A setting of the host's, such as `quire.node`.
    pub fn host_setting(&self, name: &str) -> Option<String> {
        self.block.connection.engine.host().setting(self.block.connection.database.group, name)
    }

    /// What `pg_backend_pid()` gives: a number that no other open session of this engine has.
    pub fn process_id(&self) -> i32 {
        self.block.connection.process_id
    }

    /// How this session reads and writes values as text.
    pub fn format(&self) -> &Format {
        self.block.connection.settings.format()
    }

    /// The settings that clients are told of and that have changed since the last call; at first, all.
    pub fn changed_parameters(&mut self) -> Vec<(&'static str, String)> {
        self.block.connection.settings.take_changes()
    }

    /// The prepared statement that the protocol or PREPARE has given this name.
    pub fn statement(&self, name: &str) -> Result<&Prepared> {
        named::find_statement(&self.block.connection, name)
    }

    pub fn keep_statement(&mut self, name: &str, prepared: Prepared) -> Result<()> {
        named::keep_statement(&mut self.block.connection, name, prepared)
    }

    pub fn forget_statement(&mut self, name: &str) {
        self.block.connection.statements.remove(name);
    }

    /// Hands over the portal or the cursor of this name, which has no name until it is kept again.
    pub fn take_portal(&mut self, name: &str) -> Option<Portal> {
        self.block.portals.remove(name)
    }

    /// Keeps a portal for as long as it is open.
    pub fn keep_portal(&mut self, name: &str, portal: Portal) -> Result<()> {
        self.block.require_free_portal(name)?;
        if self.is_open(&portal) {
            self.block.portals.insert(name.to_owned(), portal);
        }
        Ok(())
    }

    /// `sql` is given if the message starts a statement, as others see it.
    fn start_message(&mut self, sql: Option<&str>) -> Result<()> {
        let connection = &mut self.block.connection;
        connection.interrupts.clear_cancellation();
        let outcome = connection.start_statement();
        match sql {
            Some(sql) => connection.report_start(sql),
            None => connection.report_resumption(),
        }
        outcome
    }

    fn complete(&mut self, tag: &CommandTag, client: &mut dyn Client) -> Result<()> {
        self.block.connection.send_notices(client)?;
        client.complete(tag)
    }

    fn count(&self, error: &crate::Error) {
        if error.is_conflict() {
            self.block.connection.group.meter().note_abort();
        }
    }

    /// Aborts the transaction after an error, and sends the notices that came before it.
    fn settle<T>(&mut self, outcome: Result<T>, client: Option<&mut dyn Client>) -> Result<T> {
        self.block.connection.report_pause();
        let outcome = outcome.map_err(|error| self.block.discreet(error));
        if let Err(error) = &outcome {
            self.count(error);
            self.block.fail();
            // The first error is the one to report.
            let _ = client.map(|client| self.block.connection.send_notices(client));
        }
        outcome
    }
}

fn send_all(cx: &mut Context, mut results: Results, client: &mut dyn Client) -> Result<CommandTag> {
    if let Some(columns) = &results.columns {
        client.columns(columns)?;
    }
    loop {
        if let Some(tag) = results.send(cx, u64::MAX, client)? {
            return Ok(tag);
        }
    }
}
