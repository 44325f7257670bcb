//! Reads the log after a restart, and finds where it ends.
//!
//! | Where a frame is unsound      | Meaning                                      | Action |
//! |-------------------------------|----------------------------------------------|--------|
//! | In any segment but the last   | The next segment was made after its flush    | Refuse |
//! | Before another frame's head   | That frame was written after its flush       | Refuse |
//! | Before the checkpoint's place | The checkpoint was taken after its flush     | Refuse |
//! | Anywhere else                 | The last flush was torn, and not acknowledged | Drop it |

use std::sync::Arc;

use super::segment::Place;
use super::{Lsn, Record, Segment};
use crate::env::Directory;
use crate::{Error, Positions, Result};

#[derive(Default)]
pub struct Replayed {
    segments: Vec<Arc<Segment>>,
    last_frame: Lsn,
    pub(super) end: Place,
    pub(super) positions: Positions,
}

impl Replayed {
    /// Makes all that was read durable. The process may have died between the last frame's write
    /// and its flush, and from here on that frame counts.
    pub(super) fn settle(self) -> Result<Vec<Arc<Segment>>> {
        if let Some(last) = self.segments.last().filter(|last| last.start < self.end.lsn) {
            last.rewrite(self.last_frame, self.end.lsn)?;
        }
        Ok(self.segments)
    }
}

/// Calls `visit` with each record from the frame at `from` on, and its frame's place. Changes nothing.
pub fn replay(
    directory: &Directory,
    from: Lsn,
    mut visit: impl FnMut(Lsn, Record) -> Result<()>,
) -> Result<Replayed> {
    let names = directory.list()?.into_iter().filter(|name| Segment::is_named(name));
    let segments: Vec<_> =
        names.map(|name| Segment::open(directory, &name).map(Arc::new)).collect::<Result<_>>()?;
    let first = segments.iter().rposition(|segment| segment.start <= from).ok_or_else(|| {
        Error::Damaged(format!(
            "the log in \"{}\" lacks the file that holds place {:x}",
            directory.path(""),
            from.0
        ))
    })?;
    let mut replayed = Replayed::default();
    for (index, segment) in segments.iter().enumerate().skip(first) {
        let next = segments.get(index + 1).map(|next| next.start);
        let limit = segment.limit()?.min(next.unwrap_or(Lsn(u64::MAX)));
        let mut place = segment.beginning();
        replayed.positions.advance_all(&segment.before);
        while let Some((frame, after)) = segment.read(place, limit)? {
            for record in Record::decode_all(&frame)? {
                if let Some(change) = record.change_set() {
                    replayed.positions.advance(change.stream, change.position);
                }
                if place.lsn >= from {
                    visit(place.lsn, record)?;
                }
            }
            (replayed.last_frame, place) = (place.lsn, after);
        }
        let was_flushed = match next {
            Some(next) => place.lsn < next,
            None => place.lsn < from || segment.has_frame_after(place.lsn)?,
        };
        if was_flushed {
            return Err(segment.damaged_at(place.lsn));
        }
        replayed.end = place;
    }
    Ok(Replayed { segments, ..replayed })
}
