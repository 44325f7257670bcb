//! The work that no client asks for: finishing the aborts of sagas, forgetting old request ids and merge state, and
//! gathering statistics.
//!
//! Every node does it for every database, and they keep out of each other's way by locks. A round with nothing
//! to do reads only this node's own state: it takes no lock, sends nothing and writes nothing.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use quire_storage::GroupId;

use crate::catalog::database::{self, Database};
use crate::engine::Engine;
use crate::error::Result;
use crate::host::Waiter;
use crate::merge::conflicts;
use crate::retries::expiry::Expiry;
use crate::saga;
use crate::session::Errand;
use crate::statistics;

/// A compensation that is blocked for this long makes way for those of other sagas.
const LOCK_TIMEOUT: &str = "2s";
const EXPIRY_STEPS_PER_ROUND: usize = 256;

/// Whoever runs an engine keeps one of these, and calls [`Upkeep::round`] every [`Upkeep::INTERVAL`].
pub struct Upkeep {
    engine: Engine,
    expiries: BTreeMap<GroupId, Expiry>,
}

impl Upkeep {
    pub const INTERVAL: Duration = Duration::from_millis(500);

    pub fn new(engine: Engine) -> Upkeep {
        Upkeep { engine, expiries: BTreeMap::new() }
    }

    /// What fails is left for a later round.
    pub fn round(&mut self, waiter: &dyn Waiter) {
        if let Err(error) = statistics::refresh(&self.engine, waiter) {
            tracing::debug!("upkeep could not gather statistics: {error}");
        }
        let databases = match database::list(&self.engine.begin_system()) {
            Ok(databases) => databases,
            Err(error) => return tracing::debug!("upkeep could not list the databases: {error}"),
        };
        self.expiries.retain(|group, _| databases.iter().any(|database| database.group == *group));
        for database in &databases {
            let group = self.engine.store().group(database.group);
            let outcomes = [
                self.resume_aborts(waiter, database),
                self.expire_ids(waiter, database.group),
                waiter.block_on(conflicts::close_finished_epochs(&self.engine, &group)),
            ];
            for error in outcomes.into_iter().filter_map(Result::err) {
                tracing::debug!(database = database.name, "upkeep is put off: {error}");
            }
        }
    }

    fn resume_aborts(&self, waiter: &dyn Waiter, database: &Database) -> Result<()> {
        if saga::has_due(&self.engine.store().group(database.group).snapshot())? {
            saga::resume(&mut Errand::open(&self.engine, database, LOCK_TIMEOUT)?, waiter)?;
        }
        Ok(())
    }

    fn expire_ids(&mut self, waiter: &dyn Waiter, group: GroupId) -> Result<()> {
        let expiry = match self.expiries.entry(group) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Expiry::new(&self.engine, group)?),
        };
        for _ in 0..EXPIRY_STEPS_PER_ROUND {
            if !waiter.block_on(expiry.step(&self.engine))? {
                break;
            }
            waiter.pause();
        }
        Ok(())
    }
}
