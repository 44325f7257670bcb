//! Works out how far into each stream a restore goes, from what an archive holds. It does no I/O.
//!
//! The first change set of an epoch says where the earlier streams ended, and so which archived
//! commits a lazy failover undid. Missing commits have no known times, so a gap is an error unless
//! the restore provably stops before it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Manifest, show_time};
use crate::{ChangeSet, Error, GroupId, Positions, Result, StreamId, Timestamp};

pub struct Route {
    until: Option<Timestamp>,
    tracks: BTreeMap<GroupId, Track>,
    /// The archive accounts for all that its node had by this time.
    complete_through: Timestamp,
    /// No commit that is still to come, or missing, is this old. Only a node that runs alone can
    /// vouch for that: a member may have been cut off.
    vouched_through: Timestamp,
}

#[derive(Default)]
struct Track {
    /// What the backup holds.
    start: Positions,
    reached: Positions,
    latest: Timestamp,
    /// All that follows is too late.
    is_closed: bool,
    /// The same, of single streams in an epoch that has several.
    closed: BTreeSet<StreamId>,
}

impl Track {
    /// Whether this place is neither reached already nor void.
    fn lacks(&self, stream: StreamId, position: u64) -> bool {
        let is_open = !self.is_closed
            && !self.closed.contains(&stream)
            && self.closed.iter().all(|closed| closed.epoch >= stream.epoch);
        is_open && position > self.reached.get(stream) && stream.epoch >= self.reached.latest().epoch
    }
}

impl Route {
    pub fn new(backup: &Manifest, until: Option<Timestamp>) -> Self {
        let track = |at: &Positions| Track { start: at.clone(), reached: at.clone(), ..Track::default() };
        let live = backup.groups.iter().map(|(group, (positions, _))| (*group, track(positions)));
        let dropped =
            backup.dropped.iter().map(|group| (*group, Track { is_closed: true, ..Track::default() }));
        let tracks = live.chain(dropped).collect();
        Self { until, tracks, complete_through: backup.moment, vouched_through: backup.moment }
    }

    fn lacks(&self, stream: StreamId, position: u64) -> bool {
        self.tracks.get(&stream.group).is_none_or(|track| track.lacks(stream, position))
    }

    /// Whether nothing up to `positions` is needed.
    pub fn has_passed(&self, positions: &Positions) -> bool {
        !positions.iter().any(|(stream, position)| self.lacks(stream, position))
    }

    pub fn take(&mut self, change: &ChangeSet) -> Result<()> {
        let stream = change.stream;
        if !self.lacks(stream, change.position) {
            return Ok(());
        }
        let track = self.tracks.entry(stream.group).or_default();
        // Whatever depends on it is later still, but a concurrent commit of another origin need not be.
        if change.writes.needs_merging()
            && self.until.is_some_and(|until| change.timestamp > until)
            && change.position == track.reached.get(stream) + 1
        {
            track.closed.insert(stream);
            return Ok(());
        }
        if !change.follows(&track.reached) {
            return self.gap(stream.group);
        }
        if self.until.is_some_and(|until| change.timestamp > until) {
            track.is_closed = true;
            return Ok(());
        }
        if change.position == 1 {
            let standing = |(other, position): (StreamId, u64)| {
                (other, if other.epoch < stream.epoch { change.dependencies.get(other) } else { position })
            };
            track.reached = track.reached.iter().map(standing).collect();
        }
        track.reached.advance(stream, change.position);
        track.latest = change.timestamp;
        if track.reached.covers(&track.start) {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the backup holds commits that a failover had undone by {}: use another backup, or stop before then",
            show_time(change.timestamp)
        )))
    }

    /// Notes that the archive goes on from `positions`, whatever it held before.
    pub fn skip_to(&mut self, positions: &Positions) -> Result<()> {
        for (stream, position) in positions.iter() {
            if self.lacks(stream, position) {
                self.gap(stream.group)?;
            }
        }
        Ok(())
    }

    pub fn note_complete(&mut self, through: Timestamp, is_alone: bool) {
        self.complete_through = self.complete_through.max(through);
        if is_alone {
            self.vouched_through = self.complete_through;
        }
    }

    fn gap(&mut self, group: GroupId) -> Result<()> {
        let track = self.tracks.entry(group).or_default();
        let safe = track.latest.max(self.vouched_through);
        track.is_closed = true;
        if self.until.is_some_and(|until| until.micros() <= safe.micros()) {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the archive has a gap after {}: database {} lacks what follows commit {}. Stop there with --until, \
             or use a backup from after the gap",
            show_time(safe),
            group.0,
            track.reached.latest()
        )))
    }

    /// Whether the archive, as far as it has been read, goes up to the chosen time.
    pub fn is_complete(&self) -> bool {
        self.until.is_some_and(|until| until.micros() <= self.complete_through.micros())
    }

    /// How far to replay each stream.
    pub fn finish(self) -> Result<Positions> {
        if self.until.is_some() && !self.is_complete() {
            let end = show_time(self.complete_through);
            return Err(Error::Refused(format!(
                "the archive reaches only to {end}: leave out --until to restore all that it has"
            )));
        }
        Ok(self.tracks.values().flat_map(|track| track.reached.iter()).collect())
    }
}
