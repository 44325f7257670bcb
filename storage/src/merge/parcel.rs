//! How a merger's operations travel: as writes to [`SpaceId::OPERATIONS`], where nothing is ever stored.
//!
//! The first write is the postcard of a [`Label`]. Each of the others is one operation, unless there are so
//! many that they are in a run, keyed by their numbers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Emit, Vector, Workspace};
use crate::encoding::malformed;
use crate::run::{RunCursor, RunFiles};
use crate::version::Versions;
use crate::{
    Cursor, Direction, Env, Group, KeyRange, Lock, Operation, Result, SpaceId, Stamp, Timestamp, Write,
    WriteKind, Writes, WritesBuilder,
};

#[derive(Serialize, Deserialize)]
pub struct Label {
    /// Where the epoch's merge state is.
    pub space: SpaceId,
    pub purpose: Purpose,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Purpose {
    Commit,
    /// The operations are only stored.
    Stage,
    /// Those that were stored take effect, as seen by their author then, and under the locks that it held.
    Enact {
        staged: Stamp,
        seen: Vector,
        locks: Vec<Lock>,
    },
    /// As a commit, and what was staged up to this time will never be enacted.
    Sweep(Timestamp),
}

fn write<'a>(key: &'a [u8], value: &'a [u8]) -> Write<'a> {
    Write { space: SpaceId::OPERATIONS, kind: WriteKind::Row, key, before: None, after: Some(value) }
}

fn values(writes: &Writes) -> impl Iterator<Item = &[u8]> {
    writes.operations().filter_map(|operation| match operation {
        Operation::Write(write) => write.after,
        _ => None,
    })
}

impl Label {
    pub fn of(parcel: &Writes) -> Result<Self> {
        let label = values(parcel).next().filter(|_| parcel.needs_merging());
        label
            .and_then(|label| postcard::from_bytes(label).ok())
            .ok_or_else(|| malformed("a change set has no label"))
    }

    /// A parcel of whatever `fill` emits. A large one blocks while its run is written.
    pub fn pack(
        &self,
        env: &Env,
        is_large: bool,
        fill: impl FnOnce(Emit<'_>) -> Result<()>,
    ) -> Result<Writes> {
        let mut parcel = WritesBuilder::default();
        parcel.push(Operation::Write(write(&[], &postcard::to_stdvec(self).expect("plain data serializes"))));
        if !is_large {
            fill(&mut |operation| {
                parcel.push(Operation::Write(write(&[], operation)));
                Ok(())
            })?;
            return Ok(parcel.finish());
        }
        let mut count = 0u64;
        let run = RunFiles::write(env, |run| {
            fill(&mut |operation| {
                count += 1;
                run.push(write(&count.to_be_bytes(), operation))
            })
        })?;
        Ok(parcel.finish_with(run))
    }
}

/// The operations of one change set, in order.
pub struct Operations(Source);

enum Source {
    Listed(std::vec::IntoIter<Bytes>),
    Run(Box<RunCursor>),
    Staged(Box<Cursor>),
}

impl Operations {
    pub(super) fn of(group: &Group, parcel: &Writes) -> Result<Self> {
        let run = group.core().ledger.runs.open(parcel.run())?;
        let scan = |run| {
            RunCursor::new(
                &run,
                SpaceId::OPERATIONS,
                &KeyRange::all(),
                Direction::Forward,
                Stamp::UNCOMMITTED,
            )
        };
        Ok(Self(run.and_then(scan).map(Box::new).map(Source::Run).unwrap_or_else(|| {
            let listed = values(parcel).skip(1).map(|operation| parcel.encoded().slice_ref(operation));
            Source::Listed(Vec::from_iter(listed).into_iter())
        })))
    }

    pub(super) fn staged(cursor: Cursor) -> Self {
        Self(Source::Staged(Box::new(cursor)))
    }

    pub fn read(&mut self, work: &Workspace) -> Result<Option<Bytes>> {
        let operation = match &mut self.0 {
            Source::Listed(operations) => return Ok(operations.next()),
            Source::Run(cursor) => {
                cursor.advance().map(|()| cursor.current().and_then(|version| version.value))?
            }
            Source::Staged(cursor) => cursor.next(work.transaction())?.map(|entry| entry.value),
        };
        Ok(operation.map(Bytes::copy_from_slice))
    }
}
