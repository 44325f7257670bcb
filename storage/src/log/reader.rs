//! Follows the durable part of the log, for replication.

use std::sync::Arc;

use super::segment::Place;
use super::{Log, Record, Segment};
use crate::{ChangeSet, Error, GroupId, Positions, Result};

pub struct LogReader {
    log: Arc<Log>,
    segment: Arc<Segment>,
    place: Place,
}

impl LogReader {
    /// Starts early enough to meet every change set of the `wanted` groups that is beyond `after`.
    pub(crate) fn new(log: Arc<Log>, after: &Positions, wanted: impl Fn(GroupId) -> bool) -> Result<Self> {
        let segments = log.state.lock().segments.clone();
        let segment = segments.into_iter().rfind(|segment| after.covers(&segment.before.of(&wanted)));
        let segment = segment.ok_or_else(trimmed)?;
        Ok(Self { log, place: segment.beginning(), segment })
    }

    pub fn has_more(&self) -> bool {
        self.place.lsn < self.log.durable()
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
