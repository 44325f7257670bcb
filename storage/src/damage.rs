//! Remembers where reads have met damage, so that a node with peers can fetch those groups again.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::{Error, GroupId, Timestamp};

/// For each group, the newest of its states that was found damaged.
#[derive(Default)]
pub struct Damage(Mutex<BTreeMap<GroupId, Timestamp>>);

impl Damage {
    #[cold]
    pub fn note(&self, group: GroupId, state: Timestamp, error: &Error) {
        if matches!(error, Error::Damaged(_)) {
            self.0.lock().entry(group).and_modify(|newest| *newest = state.max(*newest)).or_insert(state);
        }
    }

    pub fn newest(&self, group: GroupId) -> Option<Timestamp> {
        self.0.lock().get(&group).copied()
    }
}
