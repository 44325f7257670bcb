//! The files of a log archive: numbered volumes of change sets, and the runs that those name.
//!
//! A volume's frames are a header and then batches. Each batch is flushed before the next is written,
//! and a volume is never written to again after a restart or a failure. So:
//!
//! | Where a frame is unsound or absent              | Meaning                  | Action  |
//! |-------------------------------------------------|--------------------------|---------|
//! | Beyond the length in the next volume's header   | The archiver disowned it | Skip it |
//! | Within that length                              | Damage                   | Refuse  |
//! | In the last volume, before a sound frame        | Damage                   | Refuse  |
//! | At the end of the last volume                   | A torn write             | Skip it |

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Lineage;
use super::frames::Frames;
use crate::env::{Directory, NamedFile};
use crate::{Envelope, IncomingRun, Positions, Result, Timestamp};

const ENVELOPE: Envelope = Envelope { magic: *b"QuireArc", version: 1 };
const NAME_PREFIX: &str = "commits-";
const CHUNK_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
pub struct Header {
    pub lineage: Lineage,
    /// How far the archive had got, or where it starts.
    pub before: Positions,
    /// How much of the volume before this one counts.
    pub previous_bytes: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Batch {
    /// Encoded change sets, in each group's order.
    pub changes: Vec<Bytes>,
    /// Places that the node has reached by change sets that it could not archive, as after a reload.
    pub skipped_to: Positions,
    /// All that the node had committed or been sent by this time is accounted for.
    pub complete_through: Option<Timestamp>,
}

fn name_of(number: u64) -> String {
    format!("{NAME_PREFIX}{number:016x}")
}

/// The numbers of the volumes, in order.
pub fn volumes(directory: &Directory) -> Result<Vec<u64>> {
    let number = |name: String| u64::from_str_radix(name.strip_prefix(NAME_PREFIX)?, 16).ok();
    Ok(directory.list()?.into_iter().filter_map(number).collect())
}

pub fn read_header(directory: &Directory, number: u64) -> Result<Header> {
    let file = directory.open(&name_of(number))?;
    let length = file.length()?;
    let prefix = file.read(0, length.min(Envelope::PREFIX_BYTES as u64))?;
    let sealed = prefix.first_chunk().map_or(0, Envelope::sealed_length);
    Frames::for_reading(ENVELOPE, file.path()).open(&file.read(0, sealed.min(length))?)
}

pub struct VolumeReader {
    pub header: Header,
    file: NamedFile,
    contents: Vec<u8>,
    frames: Frames,
    limit: Option<u64>,
}

impl VolumeReader {
    /// `limit` is how much of it counts, if that is known.
    pub fn open(directory: &Directory, number: u64, limit: Option<u64>) -> Result<Self> {
        let file = directory.open(&name_of(number))?;
        let (contents, mut frames) =
            (file.read(0, file.length()?)?, Frames::for_reading(ENVELOPE, file.path()));
        let header = frames.open(&frames.cut(&mut &contents[..])?)?;
        Ok(Self { header, file, contents, frames, limit })
    }

    pub fn read(&mut self) -> Result<Option<Batch>> {
        if self.limit.is_some_and(|limit| self.frames.offset >= limit) {
            return Ok(None);
        }
        let frame = self.frames.cut(&mut &self.contents[self.frames.offset as usize..])?;
        match self.frames.open(&frame) {
            Err(_) if self.limit.is_none() && !self.frames.has_later(&self.contents) => Ok(None),
            batch => batch.map(Some),
        }
    }

    /// Makes what has been read durable, since its writer may have died before the flush, and returns
    /// its length.
    pub fn settle(self) -> Result<u64> {
        self.file.sync().map(|()| self.frames.offset)
    }
}

pub struct VolumeWriter {
    pub number: u64,
    /// How much is durable.
    pub bytes: u64,
    directory: Directory,
    file: NamedFile,
    frames: Frames,
}

impl VolumeWriter {
    pub fn create(directory: &Directory, number: u64, salt: u64, header: &Header) -> Result<Self> {
        let mut frames = Frames::for_writing(ENVELOPE, salt);
        let file = directory.replace(&name_of(number), &frames.seal(header))?;
        Ok(Self { number, bytes: frames.offset, directory: directory.clone(), file, frames })
    }

    /// Durably. After an error this writer is of no more use.
    pub fn append(&mut self, batch: &Batch) -> Result<()> {
        self.file.write(self.bytes, &self.frames.seal(batch))?;
        self.file.sync()?;
        // Writes to a file that someone has removed succeed, and keep nothing.
        self.directory.open(&name_of(self.number))?;
        self.bytes = self.frames.offset;
        Ok(())
    }
}

/// Copies a run into or out of an archive, checks the copy, and makes it durable.
pub fn copy_run(from: &NamedFile, mut to: IncomingRun) -> Result<()> {
    while let left @ 1.. = to.id().bytes - to.received_bytes() {
        to.write(&from.read(to.received_bytes(), left.min(CHUNK_BYTES))?)?;
    }
    to.publish()
}
