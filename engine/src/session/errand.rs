//! A session that the engine opens for itself, to run stored SQL in transactions of its own.
//!
//! It starts from the built-in settings, as the first superuser, and goes back to that after each transaction. So
//! what it runs does not depend on who asked, or on what ran before, which may have been another role's.

use bytes::Bytes;
use quire_storage::{Point, Snapshot};

use super::{Connection, Session, temporary};
use crate::access::{Authority, RoleId};
use crate::catalog::database::Database;
use crate::client::{Client, ColumnDescription, CommandTag};
use crate::context::Context;
use crate::engine::Engine;
use crate::error::{Error, Notice, Result};
use crate::host::Waiter;
use crate::parse::{Statement, TransactionModes};
use crate::types::{Format, Value};

const LOCK_TIMEOUT: &str = "lock_timeout";

pub struct Errand(Session);

impl Errand {
    pub fn open(engine: &Engine, database: &Database, lock_timeout: &str) -> Result<Errand> {
        let options = [(LOCK_TIMEOUT.to_owned(), lock_timeout.to_owned())];
        let authority = Authority::new(engine.roles()?, RoleId::SUPERUSER, database.group);
        let connection = Connection::open(
            engine.clone(),
            Database::new(&database.name, database.group),
            authority,
            &options,
            None,
        )?;
        Ok(Errand(Session::new(connection)))
    }

    /// An errand that is cancelled and timed out as the statement that `client` is running would be.
    pub fn on_behalf_of(client: &Connection) -> Result<Errand> {
        let lock_timeout = client.settings.current().get(LOCK_TIMEOUT).unwrap_or("0");
        let mut errand = Errand::open(&client.engine, &client.database, lock_timeout)?;
        errand.0.block.connection.interrupts = client.interrupts.clone();
        Ok(errand)
    }

    /// Does `work` in a transaction block, which commits unless it fails.
    pub fn transact<T>(
        &mut self,
        waiter: &dyn Waiter,
        work: impl FnOnce(&mut Errand) -> Result<T>,
    ) -> Result<T> {
        self.0.block.connection.read_clock();
        self.0.block.begin(waiter, TransactionModes::default())?;
        let outcome = work(self).and_then(|output| {
            // A temporary table would take the place of a real one for the next role.
            temporary::discard(&mut self.context(waiter)?).map(|()| output)
        });
        let ended = self.0.block.end(waiter, outcome.is_ok(), false);
        self.0.block.connection.settings.start_afresh();
        outcome.and_then(|output| ended.map(|_| output))
    }

    pub fn context<'a>(&'a mut self, waiter: &'a dyn Waiter) -> Result<Context<'a>> {
        self.0.block.context(waiter)
    }

    /// Runs a statement of `sql`, and discards its rows and notices.
    pub fn run(&mut self, waiter: &dyn Waiter, sql: &str, statement: Statement) -> Result<()> {
        self.0.block.connection.read_clock();
        let tag = self.0.run_one(waiter, &sql.into(), statement, &mut Nobody)?;
        self.0.complete(&tag, &mut Nobody)
    }

    pub fn connection(&self) -> &Connection {
        &self.0.block.connection
    }

    /// This node's newest state of the database.
    pub fn latest(&self) -> Snapshot {
        self.0.block.connection.group.snapshot()
    }

    /// The furthest point that it has read or written.
    pub fn seen(&self) -> Point {
        self.0.block.connection.seen.point()
    }

    pub fn is_terminated(&self) -> bool {
        self.0.canceller().is_terminated()
    }
}

struct Nobody;

fn cannot_copy<T>() -> Result<T> {
    Err(Error::unsupported("COPY without a client"))
}

impl Client for Nobody {
    fn columns(&mut self, _: &[ColumnDescription]) -> Result<()> {
        Ok(())
    }

    fn row(&mut self, _: &[Value], _: &Format) -> Result<()> {
        Ok(())
    }

    fn complete(&mut self, _: &CommandTag) -> Result<()> {
        Ok(())
    }

    fn empty(&mut self) -> Result<()> {
        Ok(())
    }

    fn notice(&mut self, _: &Notice) -> Result<()> {
        Ok(())
    }

    fn copy_in_start(&mut self, _: bool, _: usize) -> Result<()> {
        cannot_copy()
    }

    fn copy_in_data(&mut self) -> Result<Option<Bytes>> {
        cannot_copy()
    }

    fn copy_out_start(&mut self, _: bool, _: usize) -> Result<()> {
        cannot_copy()
    }

    fn copy_out_data(&mut self, _: &[u8]) -> Result<()> {
        cannot_copy()
    }

    fn copy_out_end(&mut self) -> Result<()> {
        cannot_copy()
    }
}
