//! A session of the engine, driven by blocking calls.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use futures::FutureExt;
use quire_engine::types::text;
use quire_engine::{Blocking, Client, Session, SqlState, Status, Value};
use quire_server::fiber;

use crate::row::Gathered;
use crate::{Database, Error, Result, Row, ToSql};

/// One conversation with a database, which stays on the thread that opened it. Outside a transaction each call
/// commits by itself. Dropping it rolls back.
pub struct Connection {
    /// Gone if the engine has panicked. It is declared first, to end before the directory is closed.
    session: Option<Box<Session>>,
    _database: Database,
}

impl Connection {
    pub(crate) fn open(database: Database, name: &str) -> Result<Self> {
        let (engine, name) = (database.0.node.engine().clone(), name.to_owned());
        let session = on_own_stack(move || engine.connect(&Blocking, "postgres", &name, &[]))?;
        Ok(Self { session: Some(Box::new(session.map_err(Error::wrap)?)), _database: database })
    }

    /// Runs statements that have no parameters. Unless they say otherwise they are one transaction.
    pub fn batch(&mut self, sql: &str) -> Result<()> {
        let sql = sql.to_owned();
        self.with_session(move |session| {
            session.run(&Blocking, text::from_utf8(sql.as_bytes())?, &mut Gathered::default())
        })
    }

    /// Runs one statement, and returns how many rows it changed or selected. Its plan is kept for the next time.
    pub fn execute(&mut self, sql: &str, parameters: &[&dyn ToSql]) -> Result<u64> {
        Ok(self.run(sql, parameters, Gathered::default())?.count)
    }

    /// Runs one statement, and returns all its rows. For more than fit in memory, DECLARE a cursor and FETCH.
    pub fn query(&mut self, sql: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
        let gathered = Gathered { rows: Some(Vec::new()), ..Gathered::default() };
        Ok(self.run(sql, parameters, gathered)?.rows.unwrap_or_default())
    }

    /// Runs `work` in a transaction. That commits if `work` succeeds, and otherwise rolls back. If `work` ignores a
    /// statement's failure, and does not roll back to a savepoint, this fails with `25P02`.
    pub fn transaction<T, E: From<Error>>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        if self.status() != Status::Idle {
            let message = "there is already a transaction in progress";
            return Err(Error::new(SqlState::ACTIVE_SQL_TRANSACTION, message).into());
        }
        self.batch("BEGIN")?;
        let outcome = catch_unwind(AssertUnwindSafe(|| work(self)));
        let commits = matches!(outcome, Ok(Ok(_))) && self.status() != Status::Failed;
        let ending = self.batch(if commits { "COMMIT" } else { "ROLLBACK" });
        let output = outcome.unwrap_or_else(|panic| resume_unwind(panic))?;
        if !commits {
            let message = "the transaction was rolled back, because a statement in it failed";
            return Err(Error::new(SqlState::IN_FAILED_SQL_TRANSACTION, message).into());
        }
        Ok(ending.map(|()| output)?)
    }

    fn status(&self) -> Status {
        self.session.as_ref().map_or(Status::Idle, |session| session.status())
    }

    fn run(&mut self, sql: &str, parameters: &[&dyn ToSql], mut gathered: Gathered) -> Result<Gathered> {
        let (sql, given): (_, Vec<_>) =
            (sql.to_owned(), parameters.iter().map(|value| value.to_sql()).collect());
        self.with_session(move |session| {
            let prepared = session.prepare(&Blocking, text::from_utf8(sql.as_bytes())?, &[])?;
            let types = prepared.parameters();
            if types.len() != given.len() {
                let message = format!("the statement takes {} parameters, not {}", types.len(), given.len());
                return Err(quire_engine::Error::new(SqlState::PROTOCOL_VIOLATION, message));
            }
            let values = given.iter().zip(types).map(|(input, data_type)| match input {
                Some(input) => text::parse(*data_type, text::from_utf8(input.as_bytes())?, session.format()),
                None => Ok(Value::Null),
            });
            let values = values.collect::<quire_engine::Result<_>>()?;
            let mut portal = session.bind(&Blocking, &prepared, values)?;
            gathered.columns(portal.columns().unwrap_or_default())?;
            session.execute(&Blocking, &mut portal, 0, &mut gathered)?;
            drop(portal);
            session.sync(&Blocking).map(|()| gathered)
        })
    }

    fn with_session<T: 'static>(
        &mut self,
        work: impl FnOnce(&mut Session) -> quire_engine::Result<T> + 'static,
    ) -> Result<T> {
        let lost = || Error::new(SqlState::CONNECTION_FAILURE, "an internal error has ended this connection");
        let mut session = self.session.take().ok_or_else(lost)?;
        let (outcome, session) =
            on_own_stack(move || (work(&mut session).inspect_err(|_| session.fail()), session))?;
        self.session = Some(session);
        outcome.map_err(Error::wrap)
    }
}

/// The engine's limits on nesting are set for a fiber's stack, and not for whatever the caller's thread has.
fn on_own_stack<T: 'static>(work: impl FnOnce() -> T + 'static) -> Result<T> {
    // A caller inside a tokio task would otherwise run out of that task's budget, and wait for ever.
    let outcome = tokio::task::unconstrained(fiber::run(|_| work())).now_or_never();
    let outcome = outcome.expect("work that blocks never suspends its fiber");
    outcome.map_err(|failure| Error::wrap(quire_engine::Error::internal(failure.to_string())))
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Connection").finish_non_exhaustive()
    }
}
