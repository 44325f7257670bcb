//! Follows the durable part of the log, for replication.

use std::sync::Arc;

use super::segment::Place;
use super::{Log, Lsn, Record, Segment};
use crate::{ChangeSet, Error, Result, StreamId};

pub struct LogReader {
    log: Arc<Log>,
    segment: Arc<Segment>,
    place: Place,
}

impl LogReader {
    /// Starts as late as it can without passing a change set that `is_wanted`, or else at the
    /// oldest that is kept. It is asked about the last of each stream before a place.
    pub(crate) fn new(log: Arc<Log>, is_wanted: impl Fn(StreamId, u64) -> bool) -> Self {
        let segments = log.state.lock().segments.clone();
        let latest = segments
            .iter()
            .rfind(|segment| !segment.before.iter().any(|(stream, last)| is_wanted(stream, last)));
        let segment = latest.unwrap_or(&segments[0]).clone();
        Self { log, place: segment.beginning(), segment }
    }

    /// Where the next flush to be read starts.
    pub(crate) fn place(&self) -> Lsn {
        self.place.lsn
    }

    /// The change sets of the next flush, of all groups, or `None` at the durable end.
    pub fn read(&mut self) -> Result<Option<Vec<ChangeSet>>> {
        let state = self.log.state.lock();
        let durable = state.durable;
        if self.place.lsn == durable {
            return Ok(None);
        }
        let holder =
            state.segments.iter().rfind(|segment| segment.start <= self.place.lsn).ok_or_else(trimmed)?;
        if holder.start != self.segment.start {
            (self.segment, self.place) = (holder.clone(), holder.beginning());
        }
        drop(state);
        let (frame, after) =
            self.segment.read(self.place, durable)?.ok_or_else(|| self.segment.damaged_at(self.place.lsn))?;
        self.place = after;
        Ok(Some(Record::decode_all(&frame)?.iter().filter_map(Record::change_set).cloned().collect()))
    }
}

fn trimmed() -> Error {
    Error::Refused("the log no longer reaches that far back".into())
}
