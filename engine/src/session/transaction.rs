//! A SQL transaction: storage's, with an isolation level and its own sight of the catalog.
//!
//! READ COMMITTED takes a snapshot for each statement. REPEATABLE READ pins the first, and fails with 40001
//! rather than write over anything that it cannot see, and `catalog::Repeatable` says what DDL does to it.
//! SERIALIZABLE adds a scheduler: under two-phase locking to the first of these, and under the others to the second.

use std::collections::BTreeSet;
use std::sync::Arc;

use quire_storage::{Savepoint, Snapshot, View};
use sqlparser::ast::TransactionIsolationLevel as Level;

use super::readers::{Reading, ReadingMark};
use crate::access::{Acl, Privileges, RoleId};
use crate::catalog::{self, Catalog, CatalogCache, DefaultScope, Object, Oid, Repeatable};
use crate::dml::deferred::Timing;
use crate::error::{Error, Result, SqlState};
use crate::parse::TransactionModes;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    /// Behaves as `ReadCommitted`.
    ReadUncommitted,
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    pub fn name(self) -> &'static str {
        match self {
            Isolation::ReadUncommitted => "read uncommitted",
            Isolation::ReadCommitted => "read committed",
            Isolation::RepeatableRead => "repeatable read",
            Isolation::Serializable => "serializable",
        }
    }

    pub fn from_level(level: Level) -> Result<Isolation> {
        match level {
            Level::ReadUncommitted => Ok(Isolation::ReadUncommitted),
            Level::ReadCommitted => Ok(Isolation::ReadCommitted),
            Level::RepeatableRead => Ok(Isolation::RepeatableRead),
            Level::Serializable => Ok(Isolation::Serializable),
            Level::Snapshot => Err(Error::unsupported(format_args!("isolation level {level}"))),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes {
    pub isolation: Isolation,
    pub read_only: bool,
    /// Only remembered: a transaction that is read-only is never aborted for what it reads.
    pub deferrable: bool,
}

/// A point that a transaction can go back to.
#[derive(Clone)]
pub struct Mark(Savepoint, ReadingMark, Timing);

pub struct Transaction {
    pub storage: quire_storage::Transaction,
    pub modes: Modes,
    /// Whether a query has run, after which most modes are fixed.
    pub has_queried: bool,
    pub has_locked_object: bool,
    /// Whether BEGIN has made a block of it.
    pub is_block: bool,
    /// Whether it has had a linearizable snapshot.
    pub has_caught_up: bool,
    pub has_savepoints: bool,
    /// The snapshot that serves all its statements, if it is to have one, and once it does.
    pub pinned: Option<Snapshot>,
    /// The tables that it has locked for serializable reads.
    pub read_tables: BTreeSet<Oid>,
    pub reading: Reading,
    /// Of REPEATABLE READ, once it has its snapshot.
    pub repeatable: Option<Repeatable>,
    pub has_used_temporary: bool,
    pub timing: Timing,
    /// How many lists of keys it has put off checking, and how many writers it has had.
    pub postponed_count: u64,
    pub writer_count: u64,
    /// The roles, other than built-in ones, that it may have made owners or grantees.
    pub named_roles: BTreeSet<RoleId>,
    /// Whether it has changed who may use an object that was there before.
    pub has_changed_privileges: bool,
    /// The database's shared cache, until this transaction changes the catalog.
    pub(super) catalogs: Arc<CatalogCache>,
    pub(super) has_changed_catalog: bool,
}

impl Transaction {
    pub fn new(
        storage: quire_storage::Transaction,
        modes: Modes,
        catalogs: Arc<CatalogCache>,
        reading: Reading,
    ) -> Transaction {
        Transaction {
            storage,
            modes,
            has_queried: false,
            has_locked_object: false,
            is_block: false,
            has_caught_up: false,
            has_savepoints: false,
            pinned: None,
            read_tables: BTreeSet::new(),
            reading,
            repeatable: None,
            has_used_temporary: false,
            timing: Timing::default(),
            postponed_count: 0,
            writer_count: 0,
            named_roles: BTreeSet::new(),
            has_changed_privileges: false,
            catalogs,
            has_changed_catalog: false,
        }
    }

    /// Whether it is above READ COMMITTED, so that its first statement of any kind fixes what it sees.
    pub fn is_repeatable(&self) -> bool {
        matches!(self.modes.isolation, Isolation::RepeatableRead | Isolation::Serializable)
    }

    pub fn is_serializable(&self) -> bool {
        self.modes.isolation == Isolation::Serializable
    }

    pub fn pins_snapshot(&self) -> bool {
        self.modes.isolation == Isolation::RepeatableRead || self.storage.scheduled_snapshot().is_some()
    }

    /// SET TRANSACTION.
    pub fn change_modes(&mut self, changes: TransactionModes) -> Result<()> {
        let too_late = |message| Err(Error::new(SqlState::ACTIVE_SQL_TRANSACTION, message));
        let isolation = changes.isolation.map_or(Ok(self.modes.isolation), Isolation::from_level)?;
        let read_only = changes.read_only.unwrap_or(self.modes.read_only);
        let (changes_level, allows_writes) =
            (isolation != self.modes.isolation, self.modes.read_only && !read_only);
        if changes_level && self.has_queried {
            return too_late("SET TRANSACTION ISOLATION LEVEL must be called before any query");
        } else if changes_level && self.has_savepoints {
            return too_late("SET TRANSACTION ISOLATION LEVEL must not be called in a subtransaction");
        } else if allows_writes && self.has_savepoints {
            return too_late("cannot set transaction read-write mode inside a read-only transaction");
        } else if allows_writes && self.has_queried {
            return too_late("transaction read-write mode must be set before any query");
        } else if changes.deferrable.is_some() && self.has_queried {
            return too_late("SET TRANSACTION [NOT] DEFERRABLE must be called before any query");
        }
        self.modes =
            Modes { isolation, read_only, deferrable: changes.deferrable.unwrap_or(self.modes.deferrable) };
        Ok(())
    }

    /// Whether there is more to it than reading, in the statement in hand.
    pub fn is_under_way(&self) -> bool {
        self.is_block || self.has_locked_object || !self.read_tables.is_empty() || self.storage.has_writes()
    }

    pub fn require_writable(&self, command: &str) -> Result<()> {
        if self.modes.read_only {
            let message = format!("cannot execute {command} in a read-only transaction");
            return Err(Error::new(SqlState::READ_ONLY_SQL_TRANSACTION, message));
        }
        Ok(())
    }

    /// A read-only transaction may still write to a temporary table or sequence.
    pub fn require_writable_object(&self, oid: Oid, command: &str) -> Result<()> {
        if oid.is_temporary() { Ok(()) } else { self.require_writable(command) }
    }

    /// The newest state, with every write so far.
    pub fn latest_view(&self) -> View {
        self.storage.view(self.storage.latest())
    }

    /// The pinned snapshot, with every write so far.
    pub fn pinned_view(&self) -> Option<View> {
        let snapshot = self.storage.scheduled_snapshot().or(self.pinned.as_ref())?;
        Some(self.storage.view(snapshot.clone()))
    }

    pub fn catalog_at(&self, snapshot: &Snapshot) -> Result<Arc<Catalog>> {
        self.catalogs.get(&self.storage, snapshot)
    }

    pub fn latest_catalog(&self) -> Result<Arc<Catalog>> {
        self.catalog_at(&self.storage.latest())
    }

    /// The catalog by which to read `snapshot`.
    pub fn catalog_for_reading(&mut self, snapshot: &Snapshot) -> Result<Arc<Catalog>> {
        if self.modes.isolation != Isolation::RepeatableRead {
            return self.catalog_at(snapshot);
        }
        let latest = self.latest_catalog()?;
        let repeatable = match &mut self.repeatable {
            Some(repeatable) => repeatable,
            none => none.insert(Repeatable::new(self.catalogs.get(&self.storage, snapshot)?)),
        };
        Ok(repeatable.adapt(latest, &self.storage))
    }

    /// The latest catalog, in which to look up an object that has just been locked.
    pub fn catalog_for_locked(&mut self, oid: Oid) -> Result<Arc<Catalog>> {
        let latest = self.latest_catalog()?;
        let Some(pinned) = self.pinned.clone() else { return Ok(latest) };
        let seen = self.catalog_for_reading(&pinned)?;
        let space = |catalog: &Catalog| catalog.table(oid).map(|table| table.space);
        let agrees = match self.repeatable {
            Some(_) => space(&seen) == space(&latest),
            None => Arc::ptr_eq(&seen, &latest) || seen.object(oid) == latest.object(oid),
        };
        if agrees { Ok(latest) } else { Err(concurrent_change("DDL")) }
    }

    /// Stores or, given `None`, removes an object that is locked or new.
    pub fn write_object(&mut self, oid: Oid, object: Option<&Object>) -> Result<()> {
        self.note_catalog_write(oid.is_temporary(), []);
        catalog::write_object(&mut self.storage, oid, object)
    }

    /// Changes those of an object that is locked.
    pub fn write_privileges(&mut self, oid: Oid, privileges: &Privileges) -> Result<()> {
        self.has_changed_privileges |= !oid.is_temporary();
        self.write_first_privileges(oid, privileges)
    }

    pub fn write_first_privileges(&mut self, oid: Oid, privileges: &Privileges) -> Result<()> {
        self.note_catalog_write(oid.is_temporary(), privileges.roles());
        catalog::write_privileges(&mut self.storage, oid, Some(privileges))
    }

    pub fn write_default_acl(&mut self, scope: DefaultScope, acl: &Acl) -> Result<()> {
        self.note_catalog_write(false, acl.roles().chain([scope.role]));
        catalog::write_default_acl(&mut self.storage, scope, acl)
    }

    fn note_catalog_write(&mut self, is_temporary: bool, roles: impl IntoIterator<Item = RoleId>) {
        self.has_changed_catalog = true;
        self.has_used_temporary |= is_temporary;
        self.catalogs = Arc::new(self.catalogs.successor());
        self.named_roles.extend(roles.into_iter().filter(|role| !is_temporary && !role.is_built_in()));
    }

    pub fn bears_on_access(&self) -> bool {
        self.has_changed_privileges || !self.named_roles.is_empty()
    }

    pub fn mark(&self) -> Mark {
        Mark(self.storage.savepoint(), self.reading.mark(), self.timing.clone())
    }

    pub fn rollback_to(&mut self, Mark(savepoint, reading, timing): Mark) {
        self.timing = timing;
        self.reading.rollback_to(reading);
        self.storage.rollback_to(savepoint);
        if self.has_changed_catalog {
            self.catalogs = Arc::new(self.catalogs.successor());
        }
    }
}

/// The error of a REPEATABLE READ transaction that met a change made since its snapshot.
pub fn concurrent_change(change: &str) -> Error {
    Error::new(
        SqlState::SERIALIZATION_FAILURE,
        format!("could not serialize access due to concurrent {change}"),
    )
}
