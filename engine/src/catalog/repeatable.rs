//! The catalog as a REPEATABLE READ transaction sees it.
//!
//! As in PostgreSQL, it has the latest definitions and its snapshot's rows, so a table that was created,
//! truncated or rewritten since looks empty. Two things cannot be read that way, and are kept from it:
//!
//! - An index that was built since has no entries in the snapshot. Only writers know of it.
//! - A table may have left its space although PostgreSQL's would not have: by a change of its primary key, or
//!   by DDL at another node after this transaction read it. It stays as the snapshot has it, for reading only.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use quire_storage::{SpaceId, Transaction};

use super::{Catalog, Object, Table};

pub struct Repeatable {
    /// The committed catalog of the snapshot.
    original: Arc<Catalog>,
    /// The spaces of the tables that have been read.
    pub read: BTreeSet<SpaceId>,
    /// A latest catalog, and what was made of it.
    adapted: Option<(Arc<Catalog>, Arc<Catalog>)>,
}

impl Repeatable {
    pub fn new(original: Arc<Catalog>) -> Repeatable {
        Repeatable { original, read: BTreeSet::new(), adapted: None }
    }

    pub fn adapt(&mut self, latest: Arc<Catalog>, storage: &Transaction) -> Arc<Catalog> {
        match &self.adapted {
            _ if Arc::ptr_eq(&latest, &self.original) => latest,
            Some((source, adapted)) if Arc::ptr_eq(source, &latest) => adapted.clone(),
            _ => {
                let adapted = Arc::new(self.combine(&latest, storage));
                self.adapted = Some((latest, adapted.clone()));
                adapted
            }
        }
    }

    fn combine(&self, latest: &Catalog, storage: &Transaction) -> Catalog {
        let (mut catalog, mut replacements) = (Catalog::default(), Vec::new());
        for old in self.original.tables().filter(|old| !storage.has_dropped(old.space)) {
            match latest.table(old.oid) {
                Some(new) if new.space == old.space => {
                    let is_readable = |space| {
                        storage.is_private(space) || old.indexes.iter().any(|index| index.space == space)
                    };
                    if !new.indexes.iter().all(|index| is_readable(index.space)) {
                        let mut abridged = Table::clone(new);
                        abridged.indexes.retain(|index| is_readable(index.space));
                        catalog.unabridged.insert(new.oid, new.clone());
                        replacements.push(Arc::new(abridged));
                    }
                }
                new if self.read.contains(&old.space)
                    || new.is_some_and(|new| new.lineage == old.lineage) =>
                {
                    replacements.push(old.clone());
                }
                _ => {}
            }
        }
        for (oid, (_, object)) in &latest.objects {
            if replacements.iter().all(|table| table.oid != *oid) {
                catalog.add(Bytes::new(), object.clone());
            }
        }
        catalog.grants = latest.grants.clone();
        for gone in replacements.iter().filter(|table| latest.object(table.oid).is_none()) {
            catalog.grants.by_object.insert(gone.oid, self.original.privileges(gone.oid).clone());
        }
        // These come last, so that they keep their names.
        replacements.into_iter().for_each(|table| catalog.add(Bytes::new(), Object::Table(table)));
        catalog
    }
}
