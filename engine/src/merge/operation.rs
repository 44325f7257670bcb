//! What a change set of this mode is made of. Each is stored and sent as its postcard.
//!
//! None holds an index entry or a before-image: every node derives its own from the rows that it ends up with.

use bytes::Bytes;
use quire_storage::{Key, SpaceId, Timestamp};
use serde::{Deserialize, Serialize};

use super::RowId;
use super::rules::Ruling;

#[derive(Serialize, Deserialize)]
pub enum Operation {
    /// Sets or deletes a row of the catalog. These come before all others.
    Define(Key, Option<Bytes>),
    DropSpace(SpaceId),
    /// Sets or deletes a row, in place of the versions that the author had seen.
    Write {
        id: RowId,
        row: Option<Bytes>,
        ruling: Option<Box<Ruling>>,
    },
    /// Gives up the versions that the author had seen, of a row that was hidden there. Unlike a delete, it
    /// beats no concurrent write.
    Retire(RowId),
    /// Forgets the merge state between two keys that is no later than the horizon.
    Reclaim {
        from: Key,
        before: Option<Key>,
        horizon: Timestamp,
    },
}
