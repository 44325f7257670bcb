//! Taking a row over from a commit that is in the log, but is not yet safe (Graefe and others' controlled
//! lock violation).
//!
//! A commit keeps its locks until it is visible, so a hot row could change only once for each flush. But a logged
//! commit will do no more, and all that is logged after it is lost if it is. So an asker that *follows* is not held
//! up by it, and starts from the version that it wrote. Every other request waits as ever, also one for a lock that
//! was got by following: that is how a follower waits before it shows anything of what it has inherited.

use bytes::Bytes;

use crate::{Operation, Point, SpaceId, Writes};

/// A follower searches its predecessors' writes, so only commits up to this size can be followed.
const LARGEST_FOLLOWED_BYTES: usize = 16 << 10;

/// A commit that holds its locks only until it is visible.
#[derive(Clone)]
pub struct Predecessor {
    pub point: Point,
    writes: Writes,
}

impl Predecessor {
    pub fn new(point: Point, writes: &Writes) -> Option<Self> {
        let is_small = writes.run().is_none() && writes.encoded().len() <= LARGEST_FOLLOWED_BYTES;
        is_small.then(|| Self { point, writes: writes.clone() })
    }

    /// What it wrote under `key`: nothing, a deletion, or a value.
    pub fn version(&self, space: SpaceId, key: &[u8]) -> Option<Option<Bytes>> {
        self.writes.operations().find_map(|operation| match operation {
            Operation::Write(write) if (write.space, write.key) == (space, key) => {
                Some(write.after.map(|value| self.writes.encoded().slice_ref(value)))
            }
            _ => None,
        })
    }
}
