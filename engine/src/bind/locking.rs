//! Binds FOR UPDATE and its weaker forms: which tables' rows are locked, and how.
//!
//! A clause that covers a subquery in FROM is handed down to it, and that locks its own rows.

use quire_storage::LockMode;
use sqlparser::ast::NonBlock;

use super::query::Tail;
use super::{Binder, JoinKind, Relation, TableReference};
use crate::error::{Error, Result, SqlState};
use crate::parse::RowLocking;
use crate::table::{Intent, OnBusy, clause_of};

/// The locking clauses of one SELECT.
#[derive(Debug, Default)]
pub struct Locking {
    clauses: Vec<RowLocking>,
    inherited: Intent,
    /// The names of the FROM items that can be locked.
    lockable: Vec<String>,
    tables: Vec<TableReference>,
}

impl Locking {
    pub fn new(tail: Tail) -> Result<Locking> {
        let clauses = tail.locks.iter().map(RowLocking::of).collect::<Result<_>>()?;
        Ok(Locking { clauses, inherited: tail.inherited, ..Locking::default() })
    }

    fn mode(&self) -> Option<LockMode> {
        self.clauses.first().map(|clause| clause.mode).or(self.inherited.lock)
    }

    /// Fails if there is any clause. `why` completes a sentence about it.
    pub fn refuse(&self, why: &str) -> Result<()> {
        self.mode().map_or(Ok(()), |mode| Err(refusal(mode, why)))
    }

    /// The strongest of the clauses that cover a FROM item.
    pub fn intent_for(&mut self, name: &str) -> Intent {
        if !self.clauses.is_empty() {
            self.lockable.push(name.to_owned());
        }
        let covers = |clause: &&RowLocking| {
            clause.tables.is_empty() || clause.tables.iter().any(|table| table.value == name)
        };
        self.clauses.iter().filter(covers).fold(self.inherited, |intent, clause| {
            let on_busy = match clause.nonblock {
                None => OnBusy::Wait,
                Some(NonBlock::SkipLocked) => OnBusy::Skip,
                Some(NonBlock::Nowait) => OnBusy::Fail,
            };
            Intent { lock: intent.lock.max(Some(clause.mode)), on_busy: intent.on_busy.max(on_busy) }
        })
    }
}

fn refusal(mode: LockMode, why: &str) -> Error {
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, format!("{} {why}", clause_of(mode)))
}

/// Applies the clauses to a table that has just been given its slots.
pub fn mark(binder: &mut Binder, table: &mut TableReference) {
    table.intent = binder.scope.current().locking.intent_for(&table.alias);
    if let Some(mode) = table.intent.lock {
        binder.add_slot(&table.alias, "row key");
        table.has_key_slot = true;
        binder.names.note_row_locks(&table.table, mode);
        binder.scope.current().locking.tables.push(table.clone());
    }
}

/// Checks the clauses against the FROM clause, which is `relation`.
pub fn check(binder: &mut Binder, relation: &Relation) -> Result<()> {
    let level = &binder.scope.levels[binder.scope.depth()];
    for RowLocking { mode, tables, nonblock: _ } in &level.locking.clauses {
        let Some(name) = tables.iter().find(|name| !level.locking.lockable.contains(&name.value)) else {
            continue;
        };
        let error = if level.known.iter().any(|(alias, _)| *alias == name.value) {
            refusal(*mode, "can be applied only to a table or a subquery")
        } else {
            let (name, clause) = (&name.value, clause_of(*mode));
            let message = format!("relation \"{name}\" in {clause} clause not found in FROM clause");
            Error::new(SqlState::UNDEFINED_TABLE, message)
        };
        return Err(binder.locate(error, name.span.into()));
    }
    let mut pending = vec![(relation, false)];
    while let Some(next) = pending.pop().filter(|_| !level.locking.tables.is_empty()) {
        match next {
            (Relation::Join(join), is_nullable) => pending.extend([
                (&join.left, is_nullable || join.kind == JoinKind::Full),
                (&join.right, is_nullable || join.kind != JoinKind::Inner),
            ]),
            (Relation::Compute { input, columns: _ }, is_nullable) => pending.push((input, is_nullable)),
            (Relation::Table(TableReference { intent: Intent { lock: Some(mode), .. }, .. }), true) => {
                return Err(refusal(*mode, "cannot be applied to the nullable side of an outer join"));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Locks the rows of `relation`, if any clause asks for that.
pub fn apply(binder: &mut Binder, relation: Relation) -> Relation {
    let tables = std::mem::take(&mut binder.scope.current().locking.tables);
    if tables.is_empty() { relation } else { Relation::Lock { input: Box::new(relation), tables } }
}
