//! One statement's changes to one table.

use super::foreign_keys::{self, Obligation};
use super::rules::{Evaluators, Rules};
use crate::context::Context;
use crate::error::{Error, Result};

use crate::table::{StoredRow, Writer};
use crate::types::Value;

/// Takes changes to a table on which the caller holds a ROW EXCLUSIVE lock.
pub struct Changer {
    rules: Rules,
    evaluators: Evaluators,
    writer: Writer,
    obligations: Vec<Obligation>,
}

impl Changer {
    pub fn new(cx: &mut Context, rules: &Rules) -> Result<Changer> {
        // Keys that have come to refer to the table since a pinned snapshot must be honoured too.
        let catalog = match cx.transaction.pinned {
            Some(_) => cx.transaction.catalog_for_locked(rules.table.oid)?,
            None => cx.catalog()?,
        };
        Ok(Changer::with_obligations(cx, rules, Obligation::of_table(&catalog, &rules.table)))
    }

    /// For a table that is not in the catalog yet, and has no constraints.
    pub fn of_new_table(cx: &mut Context, rules: &Rules) -> Changer {
        Changer::with_obligations(cx, rules, Vec::new())
    }

    pub(super) fn with_obligations(cx: &mut Context, rules: &Rules, obligations: Vec<Obligation>) -> Changer {
        let writer = Writer::new(cx, rules.indexer.clone());
        Changer { rules: rules.clone(), evaluators: rules.evaluators(), writer, obligations }
    }

    /// As [`Rules::complete`], which must be done before a row is staged.
    pub fn complete(&mut self, cx: &mut Context, row: &mut [Value]) -> Result<()> {
        self.rules.complete(cx, &mut self.evaluators, row)
    }

    /// As [`Writer::stage`].
    pub fn stage(&mut self, cx: &mut Context, old: Option<StoredRow>, new: Option<Vec<Value>>) -> Result<()> {
        for obligation in &mut self.obligations {
            obligation.note(cx, old.as_ref().map(|old| &old.values[..]), new.as_deref())?;
        }
        self.writer.stage(cx, old, new)?;
        // When it is called for the next row, it must see this one.
        if cx.frame.has_called_volatile { self.flush(cx) } else { Ok(()) }
    }

    pub fn flush(&mut self, cx: &mut Context) -> Result<()> {
        self.writer.flush(cx)
    }

    /// As [`Writer::applied`].
    pub fn applied(&self) -> u64 {
        self.writer.applied()
    }

    /// Given an error in one row, the error that comes first: a staged row before it may be a duplicate.
    pub fn earliest_error(&mut self, cx: &mut Context, error: Error) -> Error {
        self.flush(cx).err().unwrap_or(error)
    }

    /// Checks the foreign and the deferrable keys and carries out their actions, unless the statement has more
    /// changes to come.
    pub fn finish(self, cx: &mut Context) -> Result<()> {
        let obligations = self.into_obligations(cx)?;
        match &mut cx.frame.obligations {
            Some(gathered) => gathered.extend(obligations),
            None => foreign_keys::discharge(cx, obligations)?,
        }
        Ok(())
    }

    pub(super) fn into_obligations(mut self, cx: &mut Context) -> Result<Vec<Obligation>> {
        self.flush(cx)?;
        self.obligations.retain(|obligation| !obligation.is_empty());
        Ok(self.obligations)
    }
}
