//! A backup: one file, written from start to end, so that it can go down a connection as it is made.
//!
//! Its frames are a manifest, then each group's entries in key order, then an end. A file without
//! the end is incomplete.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::frames::Frames;
use super::{Lineage, Moment};
use crate::{
    Direction, Env, Envelope, Error, GroupId, KeyRange, Operation, Positions, Result, Snapshot, Timestamp,
    Write, WriteKind, Writes, WritesBuilder,
};

const ENVELOPE: Envelope = Envelope { magic: *b"QuireBak", version: 1 };
const FRAME_BYTES: usize = 256 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    /// The time of the newest commit in the backup.
    pub moment: Timestamp,
    /// About how many entries follow.
    pub entries: u64,
    pub(super) lineage: Lineage,
    /// How far each group had got, and the time of its newest commit.
    pub(super) groups: BTreeMap<GroupId, (Positions, Timestamp)>,
    pub(super) dropped: Vec<GroupId>,
    /// Encoded writes that a restore makes to the system group, last of all.
    pub(super) amendments: Bytes,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Part {
    Manifest(Box<Manifest>),
    /// Encoded writes, and how many.
    Entries(GroupId, Bytes, u64),
    End,
}

/// Gives `sink` a backup of `moment`, a frame at a time. `amendments` are writes to the system group,
/// for what the node keeps outside its store and a restored one should have.
pub fn write_backup(
    env: &Env,
    moment: &Moment,
    lineage: Lineage,
    amendments: &Writes,
    sink: &mut dyn FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    let mut frames = Frames::for_writing(ENVELOPE, env.random.next_u64());
    let mut emit = |part: Part| sink(frames.seal(&part));
    let groups = moment.groups.iter().map(|(id, (snapshot, at))| (*id, (at.clone(), snapshot.timestamp())));
    emit(Part::Manifest(Box::new(Manifest {
        moment: moment.timestamp(),
        entries: moment.estimate_entries(),
        lineage,
        groups: groups.collect(),
        dropped: moment.dropped.clone(),
        amendments: amendments.encoded().clone(),
    })))?;
    moment.snapshots().try_for_each(|snapshot| write_group(snapshot, &mut emit))?;
    emit(Part::End)
}

fn write_group(snapshot: &Snapshot, emit: &mut impl FnMut(Part) -> Result<()>) -> Result<()> {
    let part = |writes: WritesBuilder, count| {
        Part::Entries(snapshot.group(), writes.finish().encoded().clone(), count)
    };
    let (mut writes, mut count, mut bytes) = Default::default();
    for space in snapshot.spaces() {
        let mut scan = snapshot.scan(space, KeyRange::all(), Direction::Forward);
        while let Some(entry) = scan.advance()? {
            let write =
                Write { space, kind: WriteKind::Row, key: entry.key, before: None, after: Some(entry.value) };
            WritesBuilder::push(&mut writes, Operation::Write(write));
            (count, bytes) = (count + 1, bytes + entry.key.len() + entry.value.len());
            if FRAME_BYTES <= bytes {
                emit(part(std::mem::take(&mut writes), count))?;
                (count, bytes) = (0u64, 0usize);
            }
        }
    }
    emit(part(writes, count))
}

/// Checks the frames of a backup as they come, from a node or from a file.
pub struct Arrivals {
    pub(super) frames: Frames,
    manifest: Option<Manifest>,
    entries: u64,
    has_ended: bool,
}

impl Arrivals {
    /// `path` names the backup in errors.
    pub fn new(path: &str) -> Self {
        Self { frames: Frames::for_reading(ENVELOPE, path), manifest: None, entries: 0, has_ended: false }
    }

    /// Once the first frame has come.
    pub fn manifest(&self) -> Option<&Manifest> {
        self.manifest.as_ref()
    }

    pub fn entries(&self) -> u64 {
        self.entries
    }

    pub fn bytes(&self) -> u64 {
        self.frames.offset
    }

    /// Takes the next frame, and returns the entries that it holds, if any.
    pub fn take(&mut self, frame: &[u8]) -> Result<Option<(GroupId, Bytes)>> {
        let is_short =
            frame.first_chunk().is_none_or(|prefix| Envelope::sealed_length(prefix) > frame.len() as u64);
        if self.manifest.is_none() && !frame.starts_with(&ENVELOPE.magic) {
            return Err(Error::Damaged(format!(
                "\"{}\" is not a Quire backup, or is damaged",
                self.frames.path()
            )));
        } else if is_short && !self.has_ended && ENVELOPE.magic.iter().zip(frame).all(|(a, b)| a == b) {
            return Err(self.incomplete());
        }
        match (self.frames.open(frame)?, &self.manifest, self.has_ended) {
            (Part::Manifest(manifest), None, _) => self.manifest = Some(*manifest),
            (Part::Entries(group, writes, count), Some(_), false) => {
                self.entries = self.entries.saturating_add(count);
                return Ok(Some((group, writes)));
            }
            (Part::End, Some(_), false) => self.has_ended = true,
            _ => return Err(self.frames.damaged()),
        }
        Ok(None)
    }

    /// The manifest, if the whole backup has come.
    pub fn finish(&self) -> Result<&Manifest> {
        self.manifest().filter(|_| self.has_ended).ok_or_else(|| self.incomplete())
    }

    fn incomplete(&self) -> Error {
        let (path, offset) = (self.frames.path(), self.frames.offset);
        Error::Damaged(format!(
            "the backup \"{path}\" is incomplete or damaged: nothing whole follows byte {offset}"
        ))
    }
}
