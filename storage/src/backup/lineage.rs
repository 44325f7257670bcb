//! Which history a backup or an archive belongs to.
//!
//! Positions count from 1 in every history, so they alone could not keep one node's archive from
//! being replayed onto another's backup. A restored directory starts a history of its own.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Envelope, Result, Store};

const FILE_NAME: &str = "lineage";
const ENVELOPE: Envelope = Envelope { magic: *b"QuireLin", version: 1 };

/// Two first backups at once must not each make an id.
static CREATING: Mutex<()> = Mutex::new(());

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub(super) directory: u64,
    pub(super) cluster: Option<u64>,
}

impl Lineage {
    /// That of a store, which is given an id if it has none yet.
    pub fn of(store: &Store, cluster: Option<u64>) -> Result<Self> {
        let (_creating, files) = (CREATING.lock(), store.env().directory());
        let directory = match files.read(FILE_NAME)? {
            Some(sealed) => ENVELOPE.open(&sealed, &files.path(FILE_NAME))?,
            None => {
                let id = store.env().random.next_u64();
                files.replace(FILE_NAME, &ENVELOPE.seal(&id))?;
                id
            }
        };
        Ok(Self { directory, cluster })
    }

    /// Members of a cluster share a history, and a directory keeps its own when it founds one.
    pub(super) fn matches(self, other: Self) -> bool {
        match (self.cluster, other.cluster) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => self.directory == other.directory,
        }
    }
}
