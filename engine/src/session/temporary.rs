//! A session's temporary objects.
//!
//! Their definitions and their rows are in spaces that only this connection has (`quire_storage::Temporaries`), and
//! their OIDs and sequences are counted here. So they need no other node, never reach the log, and end with it.

use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::{Direction, Group, KeyRange, SpaceId, Temporaries};

use super::Transaction;
use crate::catalog::{CatalogCache, Object, Oid, OnCommit};
use crate::context::Context;
use crate::ddl;
use crate::error::{Error, Result, SqlState};

/// The ids before this one are for the temporary schema and the spaces that every session has.
const FIRST_ID: u64 = SpaceId::FIRST_TEMPORARY.0 + 16;

#[derive(Default)]
pub struct TemporaryState {
    /// Lent to the transaction in hand, if there is one.
    spaces: Option<Box<Temporaries>>,
    /// Once it has had an object, the session cannot share the database's catalogs.
    catalogs: Option<Arc<CatalogCache>>,
    ids_used: u64,
    /// By counter: each sequence's value, and whether that has been handed out.
    pub positions: BTreeMap<u64, (i64, bool)>,
}

impl TemporaryState {
    pub fn next_id(&mut self) -> Result<Oid> {
        self.ids_used += 1;
        let exhausted = || {
            Error::new(
                SqlState::PROGRAM_LIMIT_EXCEEDED,
                "the session has run out of ids for temporary objects",
            )
        };
        Some(Oid(FIRST_ID + self.ids_used)).filter(|oid| oid.0 <= i32::MAX as u64).ok_or_else(exhausted)
    }

    /// Hands its spaces to a new transaction, and returns the catalogs that it must use, if any.
    pub fn lend(&mut self, storage: &mut quire_storage::Transaction) -> Option<Arc<CatalogCache>> {
        storage.temporaries = self.spaces.take();
        self.catalogs.clone()
    }

    /// Takes them back, before the transaction's outcome is known.
    pub fn reclaim(&mut self, transaction: &mut Transaction) {
        self.spaces = transaction.storage.temporaries.take();
        if self.ids_used > 0 && transaction.has_changed_catalog {
            self.catalogs = Some(Arc::new(transaction.catalogs.successor()));
        }
    }

    pub fn end_transaction(&mut self, group: &Group, committed: bool) {
        if let Some(spaces) = &mut self.spaces {
            spaces.end_transaction(group, committed);
        }
    }
}

/// Carries out the ON COMMIT clauses.
pub fn before_commit(cx: &mut Context) -> Result<()> {
    let (catalog, mut dropped) = (cx.transaction.latest_catalog()?, Vec::new());
    for object in catalog.temporary_objects() {
        match object {
            Object::Table(table) if table.on_commit == OnCommit::Drop => dropped.push(table.oid),
            Object::Table(table) if table.on_commit == OnCommit::DeleteRows => {
                let storage = &cx.transaction.storage;
                let mut rows = storage.scan(
                    &cx.transaction.latest_view(),
                    table.space,
                    KeyRange::all(),
                    Direction::Forward,
                );
                if rows.next(storage)?.is_none() {
                    continue;
                } else if catalog
                    .references_to(table.oid)
                    .any(|(child, _)| child.on_commit == OnCommit::PreserveRows)
                {
                    return Err(Error::new(
                        SqlState::FEATURE_NOT_SUPPORTED,
                        "unsupported ON COMMIT and foreign key combination",
                    ));
                }
                ddl::empty(cx, table.clone())?;
            }
            _ => {}
        }
    }
    if dropped.is_empty() { Ok(()) } else { ddl::drop_objects(cx, dropped) }
}

/// DISCARD TEMP.
pub fn discard(cx: &mut Context) -> Result<()> {
    let catalog = cx.transaction.latest_catalog()?;
    let oids: Vec<_> = catalog.temporary_objects().map(Object::oid).collect();
    if oids.is_empty() { Ok(()) } else { ddl::drop_objects(cx, oids) }
}
