//! One file of the log: a header, then frames, then zeros.
//!
//! A frame is what one flush wrote:
//!
//! ```text
//! its own place in the log: u64 | body length: u64 | body checksum: u32 | head checksum: u32 | records
//! ```
//!
//! The body's CRC-32C continues from the previous frame's. The head's starts from the segment's
//! random salt, so that a head can be recognised by itself, and a user's value cannot pose as one.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Lsn;
use crate::encoding::Decoder;
use crate::env::{Directory, NamedFile};
use crate::{Envelope, Error, Positions, Result};

const ENVELOPE: Envelope = Envelope { magic: *b"QuireLog", version: 1 };
const NAME_PREFIX: &str = "log-";
pub const FRAME_HEAD_BYTES: usize = 24;
pub const FRAME_ALIGNMENT: usize = 8;
/// The header has its sectors to itself, so that no later write can tear it.
const HEADER_ALIGNMENT: u64 = 4096;
const WINDOW_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Header {
    start: Lsn,
    salt: u32,
    before: Positions,
}

pub struct Segment {
    pub start: Lsn,
    /// All that the log held before this segment.
    pub before: Positions,
    salt: u32,
    file: NamedFile,
    first_frame_offset: u64,
}

/// A place between two frames.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub lsn: Lsn,
    checksum: u32,
}

impl Segment {
    pub fn is_named(name: &str) -> bool {
        name.strip_prefix(NAME_PREFIX)
            .is_some_and(|start| start.len() == 16 && u64::from_str_radix(start, 16).is_ok())
    }

    pub fn name(&self) -> String {
        name_of(self.start)
    }

    /// Creates a segment with room for the log from `start` to `end`.
    pub fn create(directory: &Directory, start: Lsn, end: Lsn, salt: u32, before: Positions) -> Result<Self> {
        let header = Header { start, salt, before };
        let mut contents = ENVELOPE.seal(&header);
        let first_frame_offset = (contents.len() as u64).next_multiple_of(HEADER_ALIGNMENT);
        contents.resize((first_frame_offset + end.0 - start.0) as usize, 0);
        let file = directory.replace(&name_of(start), &contents)?;
        Ok(Self { start, before: header.before, salt, file, first_frame_offset })
    }

    pub fn open(directory: &Directory, name: &str) -> Result<Self> {
        let file = directory.open(name)?;
        let length = file.length()?;
        let prefix = file.read(0, length.min(Envelope::PREFIX_BYTES as u64))?;
        let sealed = prefix.first_chunk().map_or(0, Envelope::sealed_length);
        let Header { start, salt, before } =
            ENVELOPE.open(&file.read(0, sealed.min(length))?, file.path())?;
        if name != name_of(start) {
            return Err(Error::Damaged(format!("\"{}\" should be named {}", file.path(), name_of(start))));
        }
        Ok(Self { start, before, salt, file, first_frame_offset: sealed.next_multiple_of(HEADER_ALIGNMENT) })
    }

    pub fn beginning(&self) -> Place {
        Place { lsn: self.start, checksum: self.salt }
    }

    fn offset(&self, lsn: Lsn) -> u64 {
        self.first_frame_offset + (lsn.0 - self.start.0)
    }

    /// Where the file ends.
    pub fn limit(&self) -> Result<Lsn> {
        Ok(Lsn(self.start.0 + self.file.length()?.saturating_sub(self.first_frame_offset)))
    }

    pub fn damaged_at(&self, lsn: Lsn) -> Error {
        Error::Damaged(format!("\"{}\" is damaged at byte {}", self.file.path(), self.offset(lsn)))
    }

    /// Takes disk space ahead of need. A flush into such space has no metadata to write.
    pub fn extend(&self, from: Lsn, to: Lsn) -> Result<()> {
        let zeros = vec![0; (to.0 - from.0).min(WINDOW_BYTES) as usize];
        (from.0..to.0).step_by(WINDOW_BYTES as usize).try_for_each(|lsn| {
            self.file.write(self.offset(Lsn(lsn)), &zeros[..(to.0 - lsn).min(WINDOW_BYTES) as usize])
        })
    }

    /// Fills in the head at the start of `frame`, writes it, and returns the place after it.
    pub fn write(&self, at: Place, frame: &mut [u8]) -> Result<Place> {
        let (head, body) = frame.split_at_mut(FRAME_HEAD_BYTES);
        let checksum = crc32c::crc32c_append(at.checksum, body);
        head[..8].copy_from_slice(&at.lsn.0.to_le_bytes());
        head[8..16].copy_from_slice(&(body.len() as u64).to_le_bytes());
        head[16..20].copy_from_slice(&checksum.to_le_bytes());
        let own_checksum = crc32c::crc32c_append(self.salt, &head[..20]);
        head[20..].copy_from_slice(&own_checksum.to_le_bytes());
        self.file.write(self.offset(at.lsn), frame)?;
        Ok(Place { lsn: Lsn(at.lsn.0 + frame.len() as u64), checksum })
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync()
    }

    /// Writes a stretch again and flushes it, for when it may be in the kernel's cache alone.
    pub fn rewrite(&self, from: Lsn, to: Lsn) -> Result<()> {
        self.file.write(self.offset(from), &self.file.read(self.offset(from), to.0 - from.0)?)?;
        self.sync()
    }

    /// The length and checksum of the body, if `bytes` start with the head of a frame at `lsn`.
    fn decode_head(&self, bytes: &[u8], lsn: Lsn) -> Option<(u64, u32)> {
        let mut decoder = Decoder(bytes);
        decoder.u64().ok().filter(|found| *found == lsn.0)?;
        let (length, checksum) = (decoder.u64().ok()?, decoder.u32().ok()?);
        let sound = length > 0 && decoder.u32().ok()? == crc32c::crc32c_append(self.salt, &bytes[..20]);
        sound.then_some((length, checksum))
    }

    /// The body of the frame at `at` and the place after it, if a sound one ends by `limit`.
    pub fn read(&self, at: Place, limit: Lsn) -> Result<Option<(Bytes, Place)>> {
        let body_start = Lsn(at.lsn.0 + FRAME_HEAD_BYTES as u64);
        if body_start > limit {
            return Ok(None);
        }
        let head = self.decode_head(&self.file.read(self.offset(at.lsn), FRAME_HEAD_BYTES as u64)?, at.lsn);
        let Some((length, checksum)) = head.filter(|(length, _)| *length <= limit.0 - body_start.0) else {
            return Ok(None);
        };
        let body = self.file.read(self.offset(body_start), length)?;
        let after = Place { lsn: Lsn(body_start.0 + length), checksum };
        Ok((crc32c::crc32c_append(at.checksum, &body) == checksum).then(|| (body.into(), after)))
    }

    /// Whether any frame starts beyond `lsn`.
    pub fn has_frame_after(&self, lsn: Lsn) -> Result<bool> {
        let limit = self.limit()?.0;
        for start in (lsn.0 + FRAME_ALIGNMENT as u64..limit).step_by(WINDOW_BYTES as usize) {
            let length = (limit - start).min(WINDOW_BYTES + FRAME_HEAD_BYTES as u64);
            let window = self.file.read(self.offset(Lsn(start)), length)?;
            let mut offsets = (0..window.len()).step_by(FRAME_ALIGNMENT);
            if offsets.any(|offset| self.decode_head(&window[offset..], Lsn(start + offset as u64)).is_some())
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn name_of(start: Lsn) -> String {
    format!("{NAME_PREFIX}{:016x}", start.0)
}
