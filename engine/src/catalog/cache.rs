//! Decoded catalogs, kept by schema version.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use quire_storage::{Snapshot, Timestamp, Transaction};

use super::Catalog;
use crate::error::Result;

/// More than one, since transactions on older snapshots run beside those on the newest.
const KEPT_VERSIONS: usize = 4;

/// The last few catalogs of one database. Sessions share one; a transaction that has run DDL has its own.
#[derive(Default)]
pub struct CatalogCache {
    /// Last loaded first. One without a version is out of date, and only lends its objects to the next.
    recent: Mutex<VecDeque<(Option<Timestamp>, Arc<Catalog>)>>,
}

impl CatalogCache {
    /// The catalog at `snapshot`, with the transaction's own changes.
    pub fn get(&self, transaction: &Transaction, snapshot: &Snapshot) -> Result<Arc<Catalog>> {
        let version = Some(snapshot.schema_version());
        let mut recent = self.recent.lock();
        if let Some((_, catalog)) = recent.iter().find(|(kept, _)| *kept == version) {
            return Ok(catalog.clone());
        }
        let previous = recent.front().map(|(_, catalog)| catalog.clone()).unwrap_or_default();
        let catalog = Arc::new(Catalog::load(transaction, &transaction.view(snapshot.clone()), &previous)?);
        recent.truncate(KEPT_VERSIONS - 1);
        recent.push_front((version, catalog.clone()));
        Ok(catalog)
    }

    /// A cache for a transaction whose own writes have put this one out of date.
    pub fn successor(&self) -> CatalogCache {
        let newest = self.recent.lock().front().map(|(_, catalog)| (None, catalog.clone()));
        CatalogCache { recent: Mutex::new(newest.into_iter().collect()) }
    }
}
