//! Transaction control: BEGIN, COMMIT, ROLLBACK, savepoints, and what an error does.
//!
//! Outside a block, a transaction starts with the first statement and lasts to the end of the query string
//! or to the pipeline's Sync. BEGIN adopts that transaction, with what it has done. An error rolls back at
//! once, to the innermost savepoint if there is one, so a failed block holds no locks that it cannot use.

use std::collections::BTreeMap;
use std::ops::Range;

use super::connection::Connection;
use super::portal::Portal;
use super::settings::SettingsState;
use super::transaction::{Mark, Modes, Transaction};
use super::{temporary, two_phase};
use crate::access::draft::{self, Draft};
use crate::context::Context;
use crate::dml::deferred;
use crate::error::{Error, Notice, Result, SqlState};
use crate::host::Waiter;
use crate::parse::{Statement, TransactionModes};

/// Where a session stands between queries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Idle,
    InTransaction,
    Failed,
}

/// A session's transaction, and the connection that it runs on.
pub struct Block {
    // Declared first, so that its locks are freed before the session is seen to have ended.
    transaction: Option<Transaction>,
    pub connection: Connection,
    pub status: Status,
    /// The portals and cursors that have names.
    pub portals: BTreeMap<String, Portal>,
    /// Whether the statements in hand came in one query string with others.
    pub is_multiple: bool,
    /// Whether a statement of a pipeline has run in this transaction.
    is_pipelined: bool,
    savepoints: Vec<Savepoint>,
    /// The modes of a block that failed, for AND CHAIN.
    failed_modes: Modes,
    next_portal: u64,
    /// Portals before this one, and those in the ranges, have outlived what they were reading.
    first_open_portal: u64,
    closed_portals: Vec<Range<u64>>,
}

struct Savepoint {
    name: String,
    mark: Mark,
    settings: SettingsState,
    draft: Option<Draft>,
    modes: Modes,
    next_portal: u64,
}

impl Block {
    pub fn new(connection: Connection) -> Block {
        Block {
            transaction: None,
            connection,
            status: Status::Idle,
            portals: BTreeMap::new(),
            is_multiple: false,
            is_pipelined: false,
            savepoints: Vec::new(),
            failed_modes: Modes::default(),
            next_portal: 0,
            first_open_portal: 0,
            closed_portals: Vec::new(),
        }
    }

    /// A context for a statement, in a transaction that starts here if none is open.
    pub fn context<'a>(&'a mut self, waiter: &'a dyn Waiter) -> Result<Context<'a>> {
        self.refuse_if_failed()?;
        let transaction = match &mut self.transaction {
            Some(transaction) => transaction,
            none => none.insert(self.connection.begin()?),
        };
        transaction.is_block = self.status != Status::Idle;
        self.connection.align();
        Ok(Context::new(waiter, &mut self.connection, transaction))
    }

    pub fn refuse_if_failed(&self) -> Result<()> {
        if self.status == Status::Failed {
            let message = "current transaction is aborted, commands ignored until end of transaction block";
            return Err(Error::new(SqlState::IN_FAILED_SQL_TRANSACTION, message));
        }
        Ok(())
    }

    /// An error as the current role may be told it.
    #[cold]
    pub fn discreet(&self, mut error: Error) -> Error {
        let authority = self.connection.search_path().authority();
        if error.table.is_some() && error.detail.is_some() && !authority.is_superuser() {
            let catalog = self
                .transaction
                .as_ref()
                .map_or_else(|| self.connection.committed_catalog(), Transaction::latest_catalog);
            authority.withhold_values(&catalog.unwrap_or_default(), &mut error);
        }
        error
    }

    /// Whether a failed block takes this statement.
    pub fn is_exit(statement: &Statement) -> bool {
        matches!(
            statement,
            Statement::Commit { .. }
                | Statement::Rollback { .. }
                | Statement::RollbackTo(_)
                | Statement::PrepareTransaction(_)
        )
    }

    /// Notes that a portal has run, so that what follows it before Sync shares its transaction.
    pub fn note_pipelined(&mut self) {
        self.is_pipelined = self.transaction.is_some();
    }

    /// For commands that no rollback could undo.
    pub fn require_alone(&self, command: &str) -> Result<()> {
        let message = if self.status != Status::Idle || self.is_multiple {
            format!("{command} cannot run inside a transaction block")
        } else if self.is_pipelined {
            format!("{command} cannot be executed within a pipeline")
        } else {
            return Ok(());
        };
        Err(Error::new(SqlState::ACTIVE_SQL_TRANSACTION, message))
    }

    /// Whether the statement in hand may be all of its transaction.
    pub fn is_alone(&self) -> bool {
        self.status == Status::Idle && !self.is_multiple
    }

    /// For commands whose effect would end with them.
    pub fn warn_if_alone(&mut self, command: &str) {
        if self.is_alone() {
            let error = only_in_block(command);
            self.connection.notice(Notice::warning(error.state, &error.message));
        }
    }

    pub fn begin(&mut self, waiter: &dyn Waiter, modes: TransactionModes) -> Result<()> {
        if self.status == Status::InTransaction {
            let message = "there is already a transaction in progress";
            self.connection.notice(Notice::warning(SqlState::ACTIVE_SQL_TRANSACTION, message));
        }
        self.context(waiter)?.transaction.change_modes(modes)?;
        self.status = Status::InTransaction;
        Ok(())
    }

    /// COMMIT or ROLLBACK. Returns which of them it came to.
    pub fn end(&mut self, waiter: &dyn Waiter, commit: bool, chain: bool) -> Result<&'static str> {
        let commit = commit && self.status != Status::Failed;
        let command = if commit { "COMMIT" } else { "ROLLBACK" };
        if self.status == Status::Idle {
            if chain {
                return Err(only_in_block(&format!("{command} AND CHAIN")));
            }
            let message = "there is no transaction in progress";
            self.connection.notice(Notice::warning(SqlState::NO_ACTIVE_SQL_TRANSACTION, message));
        }
        let modes = self.transaction.as_ref().map_or(self.failed_modes, |transaction| transaction.modes);
        self.status = Status::Idle;
        if commit {
            self.commit(waiter)?;
        } else {
            self.finish(false);
        }
        if chain {
            self.context(waiter)?.transaction.modes = modes;
            self.status = Status::InTransaction;
        }
        Ok(command)
    }

    /// PREPARE TRANSACTION. Where there is nothing to prepare it comes to ROLLBACK, as in PostgreSQL.
    pub fn prepare(&mut self, waiter: &dyn Waiter, name: &str) -> Result<&'static str> {
        if self.status != Status::InTransaction {
            return self.end(waiter, false, false);
        }
        self.status = Status::Idle;
        let cx = self.context(waiter)?;
        let owner = cx.authority().role();
        let refusal = match cx.transaction.has_used_temporary {
            true => Some("operated on temporary objects"),
            false if cx.connection.identity.draft.is_some() => {
                Some("changed roles or the privileges on a database")
            }
            false => self
                .portals
                .values()
                .any(|portal| portal.holds && portal.number.is_some())
                .then_some("created a cursor WITH HOLD"),
        };
        let refusal = refusal.map(|what| {
            Error::new(
                SqlState::FEATURE_NOT_SUPPORTED,
                format!("cannot PREPARE a transaction that has {what}"),
            )
        });
        refusal.map_or_else(|| self.wind_up(waiter), Err).inspect_err(|_| self.finish(false))?;
        let transaction =
            self.take_transaction().ok_or_else(|| Error::internal("a block has no transaction"))?;
        let outcome = two_phase::prepare(waiter, &mut self.connection, transaction.storage, name, owner);
        self.finish(outcome.is_ok());
        outcome.map(|()| "PREPARE TRANSACTION")
    }

    /// For commands that would be of no use if their transaction ended with them.
    pub fn require_block(&self, command: &str) -> Result<()> {
        if self.is_alone() { Err(only_in_block(command)) } else { Ok(()) }
    }

    /// Commits, unless a block is open.
    pub fn commit_implicit(&mut self, waiter: &dyn Waiter) -> Result<()> {
        if self.status == Status::Idle { self.commit(waiter) } else { Ok(()) }
    }

    /// Does what has been left for the end of the transaction.
    fn wind_up(&mut self, waiter: &dyn Waiter) -> Result<()> {
        let holding = self.portals.extract_if(.., |_, portal| portal.holds && portal.number.is_some());
        for (name, mut portal) in holding.collect::<Vec<_>>() {
            portal.hold(self, waiter)?;
            self.portals.insert(name, portal);
        }
        if self
            .transaction
            .as_ref()
            .is_some_and(|transaction| transaction.postponed_count > 0 || transaction.has_used_temporary)
        {
            let mut cx = self.context(waiter)?;
            deferred::settle(&mut cx, true)?;
            temporary::before_commit(&mut cx)?;
        }
        Ok(())
    }

    fn take_transaction(&mut self) -> Option<Transaction> {
        let mut transaction = self.transaction.take()?;
        self.connection.temporary.reclaim(&mut transaction);
        Some(transaction)
    }

    fn commit(&mut self, waiter: &dyn Waiter) -> Result<()> {
        self.wind_up(waiter).inspect_err(|_| self.finish(false))?;
        if self.transaction.as_ref().is_some_and(|transaction| transaction.storage.is_serializable()) {
            let validated = self.context(waiter)?.wait_for_lock(|storage| storage.validate());
            validated.inspect_err(|_| self.finish(false))?;
        }
        let bears_on_access = self.transaction.as_ref().is_some_and(|own| own.bears_on_access());
        let pending = match bears_on_access || self.connection.identity.draft.is_some() {
            true => draft::before_commit(&mut self.context(waiter)?).inspect_err(|_| self.finish(false))?,
            false => None,
        };
        let writer = self.take_transaction().filter(|transaction| transaction.storage.has_writes());
        let has_writes = writer.is_some();
        let mut outcome = writer.map_or(Ok(()), |writer| self.connection.commit(waiter, writer.storage));
        if let Some(pending) = pending {
            outcome = outcome.and_then(|()| pending.commit(waiter, &mut self.connection, has_writes));
        }
        self.finish(outcome.is_ok());
        outcome
    }

    fn finish(&mut self, committed: bool) {
        self.take_transaction();
        self.connection.temporary.end_transaction(&self.connection.group, committed);
        self.portals.retain(|_, portal| portal.number.take().is_none() || portal.holds && committed);
        self.savepoints.clear();
        self.connection.identity.draft = None;
        self.connection.settings.end_transaction(committed);
        self.is_pipelined = false;
        self.first_open_portal = self.next_portal;
        self.closed_portals.clear();
    }

    /// What follows any error.
    pub fn fail(&mut self) {
        match self.savepoints.len().checked_sub(1) {
            Some(innermost) => self.return_to(innermost),
            None => {
                self.failed_modes =
                    self.transaction.as_ref().map_or(self.failed_modes, |failed| failed.modes);
                self.finish(false);
            }
        }
        if self.status == Status::InTransaction {
            self.status = Status::Failed;
        }
    }

    pub fn savepoint(&mut self, waiter: &dyn Waiter, name: &str) -> Result<()> {
        if self.status == Status::Idle {
            return Err(only_in_block("SAVEPOINT"));
        }
        let next_portal = self.next_portal;
        let cx = self.context(waiter)?;
        cx.transaction.has_savepoints = true;
        let (mark, modes) = (cx.transaction.mark(), cx.transaction.modes);
        let (settings, draft) = (cx.connection.settings.save(), cx.connection.identity.draft.clone());
        self.savepoints.push(Savepoint { name: name.to_owned(), mark, settings, draft, modes, next_portal });
        Ok(())
    }

    pub fn release(&mut self, waiter: &dyn Waiter, name: &str) -> Result<()> {
        let depth = self.find_savepoint("RELEASE SAVEPOINT", name)?;
        let modes = self.savepoints[depth].modes;
        self.savepoints.truncate(depth);
        let transaction = self.context(waiter)?.transaction;
        (transaction.modes, transaction.has_savepoints) = (modes, depth > 0);
        Ok(())
    }

    pub fn rollback_to(&mut self, name: &str) -> Result<()> {
        let depth = self.find_savepoint("ROLLBACK TO SAVEPOINT", name)?;
        self.return_to(depth);
        self.status = Status::InTransaction;
        Ok(())
    }

    fn find_savepoint(&self, command: &str, name: &str) -> Result<usize> {
        if self.status == Status::Idle {
            return Err(only_in_block(command));
        }
        self.savepoints.iter().rposition(|savepoint| savepoint.name == name).ok_or_else(|| {
            Error::new(
                SqlState::INVALID_SAVEPOINT_SPECIFICATION,
                format!("savepoint \"{name}\" does not exist"),
            )
        })
    }

    fn return_to(&mut self, depth: usize) {
        self.savepoints.truncate(depth + 1);
        let savepoint = &self.savepoints[depth];
        if let Some(transaction) = &mut self.transaction {
            transaction.rollback_to(savepoint.mark.clone());
            transaction.modes = savepoint.modes;
        }
        self.connection.settings.restore(savepoint.settings.clone());
        self.connection.identity.draft.clone_from(&savepoint.draft);
        self.portals.retain(|_, portal| portal.number < Some(savepoint.next_portal));
        self.closed_portals.retain(|closed| closed.start < savepoint.next_portal);
        self.closed_portals.push(savepoint.next_portal..self.next_portal);
    }

    /// Numbers a portal, which lives until the work that it was opened in ends or is rolled back.
    pub fn open_portal(&mut self) -> u64 {
        self.next_portal += 1;
        self.next_portal - 1
    }

    pub fn require_free_portal(&self, name: &str) -> Result<()> {
        if self.portals.contains_key(name) {
            return Err(Error::new(SqlState::DUPLICATE_CURSOR, format!("cursor \"{name}\" already exists")));
        }
        Ok(())
    }

    pub fn is_portal_open(&self, portal: Option<u64>) -> bool {
        let Some(portal) = portal else { return true };
        // The ranges are in ascending order, and a recent portal is past them all.
        let last_before = self.closed_portals.iter().rfind(|closed| closed.start <= portal);
        portal >= self.first_open_portal && !last_before.is_some_and(|closed| closed.contains(&portal))
    }
}

fn only_in_block(command: &str) -> Error {
    Error::new(
        SqlState::NO_ACTIVE_SQL_TRANSACTION,
        format!("{command} can only be used in transaction blocks"),
    )
}
