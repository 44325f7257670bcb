//! Moving a group to a state that its own log does not lead to.
//!
//! After a failover a node may hold change sets that the new master does not, and must *rewind*.
//! A node that is too far behind for the log must *reload* from an export of the master's state.
//! Either is one record of the log, so it is atomic, and replays like any other.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::run::RunFiles;
use crate::store::Core;
use crate::{
    ChangeSet, Direction, GroupId, KeyRange, Operation, Positions, Result, Timestamp, Write, WriteKind,
    Writes, WritesBuilder,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rebase {
    pub group: GroupId,
    /// What the group holds afterwards.
    pub positions: Positions,
    pub timestamp: Timestamp,
    /// Whether `writes` are the group's whole contents, or changes to what is there.
    pub replaces: bool,
    pub writes: Writes,
}

impl Rebase {
    /// Goes back to `positions`. `undone` are the visible change sets beyond them, oldest first.
    /// `None` if their before-images do not suffice: one dropped a space, is a run, or was merged.
    pub fn rewind(group: GroupId, positions: Positions, undone: &[ChangeSet]) -> Option<Self> {
        let mut undo = BTreeMap::new();
        for change in undone {
            (change.writes.run().is_none() && !change.writes.needs_merging()).then_some(())?;
            for operation in change.writes.operations() {
                let Operation::Write(write) = operation else { return None };
                let reversed = Write { before: write.after, after: write.before, ..write };
                undo.entry((write.space, write.key)).or_insert(reversed).before = write.after;
            }
        }
        let mut writes = WritesBuilder::default();
        undo.into_values().for_each(|write| writes.push(Operation::Write(write)));
        Some(Self {
            group,
            positions,
            timestamp: Timestamp::default(),
            replaces: false,
            writes: writes.finish(),
        })
    }
}

/// A group's whole state, as a rebase for another node. Its run is removed when this is dropped.
pub struct Export {
    pub rebase: Rebase,
    core: Arc<Core>,
}

impl Export {
    /// Blocks while it copies the group.
    pub(crate) fn write(core: Arc<Core>, group: GroupId) -> Result<Self> {
        let ledger = &core.ledger;
        let publishing = ledger.publishing.lock();
        let (snapshot, positions) =
            (ledger.visible.snapshot(group), ledger.lane(group).queue.lock().applied.positions.clone());
        let mut writes = WritesBuilder::default();
        if group == GroupId::SYSTEM {
            ledger
                .visible
                .dropped_groups()
                .into_iter()
                .for_each(|dropped| writes.push(Operation::DropGroup(dropped)));
        }
        drop(publishing);
        let run = RunFiles::write(&core.env, |writer| {
            for space in snapshot.spaces() {
                let mut scan = snapshot.scan(space, KeyRange::all(), Direction::Forward);
                while let Some(entry) = scan.advance()? {
                    writer.push(Write {
                        space,
                        kind: WriteKind::Row,
                        key: entry.key,
                        before: None,
                        after: Some(entry.value),
                    })?;
                }
            }
            Ok(())
        })?;
        let rebase = Rebase {
            group,
            positions,
            timestamp: snapshot.head.ordered_at,
            replaces: true,
            writes: writes.finish_with(run),
        };
        Ok(Self { rebase, core })
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        self.core.ledger.runs.discard_quietly(self.rebase.writes.run());
    }
}
