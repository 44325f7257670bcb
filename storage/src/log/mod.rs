//! The recovery log: redo only, one for all groups, with group commit.
//!
//! Committers add records to the open frame in memory. The [`Flusher`] takes the whole frame,
//! writes it and flushes it, while the next one fills. Only one frame is ever unflushed, which is
//! how recovery tells a torn tail from damage.
//!
//! Disk space is taken before a record is accepted ([`Log::reserve`]), so a full disk refuses a
//! commit cleanly. Any other failure stops the log for good.

mod flusher;
mod reader;
mod record;
mod replay;
mod segment;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use flusher::{Flusher, Stage};
pub use reader::LogReader;
pub use record::Record;
pub use replay::replay;
pub use segment::Segment;
use segment::{FRAME_ALIGNMENT, FRAME_HEAD_BYTES};

use crate::env::Directory;
use crate::{Env, Error, GroupId, Point, Positions, Result, Signal};

/// Appenders wait while the open frame is longer than this.
const LARGEST_OPEN_FRAME_BYTES: usize = 4 << 20;

/// A place in the log: the number of bytes in all frames before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lsn(pub u64);

pub struct Log {
    directory: Directory,
    state: Mutex<State>,
    /// The flusher has something to do.
    work: Signal,
    /// There may be room to append.
    room: Signal,
    /// A flush has ended, or the flusher has.
    flushed: Signal,
}

struct State {
    /// Oldest first; never empty.
    segments: Vec<Arc<Segment>>,
    durable: Lsn,
    /// The furthest change set of each stream that was ever flushed.
    durable_positions: Positions,
    /// The frame that is filling: empty, or room for its head and then records.
    open: Vec<u8>,
    open_at: Lsn,
    open_positions: Positions,
    open_groups: BTreeSet<GroupId>,
    /// Decisions that ride with the next frame. Losing them only means deciding again.
    decisions: BTreeMap<GroupId, Point>,
    /// Bytes that are reserved and not yet appended.
    promised: u64,
    /// How far the disk has room, and how far some appender wants it to.
    capacity: Lsn,
    wanted: Lsn,
    /// How often the disk has refused more room, and why it last did.
    refusals: (u64, Option<Error>),
    stopped: Option<Error>,
    /// Why the flusher has ended, if it has.
    ended: Option<Error>,
}

impl State {
    fn committed_end(&self) -> Lsn {
        Lsn(self.open_at.0 + self.open.len() as u64 + self.promised)
    }

    fn push(&mut self, record: &Record) {
        if self.open.is_empty() {
            self.open.resize(FRAME_HEAD_BYTES, 0);
        }
        record.encode(&mut self.open);
    }
}

/// A promise of disk space for one record.
pub struct Room<'a> {
    log: &'a Log,
    bytes: u64,
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.log.state.lock().promised -= self.bytes;
    }
}

impl Log {
    /// Continues the log that [`replay`] read, in a segment of its own, clear of any torn tail.
    /// On a full disk it wipes that tail instead, so that the node can still start and serve reads.
    pub fn resume(env: &Env, replayed: replay::Replayed, segment_bytes: u64) -> Result<(Arc<Self>, Flusher)> {
        let (directory, mut place, positions) = (env.directory(), replayed.end, replayed.positions.clone());
        let (mut segments, end) = (replayed.settle()?, place.lsn);
        match Segment::create(&directory, end, end, env.random.next_u64() as u32, positions.clone()) {
            Ok(segment) => {
                place = segment.beginning();
                segments.retain(|earlier| earlier.start < end);
                segments.push(Arc::new(segment));
            }
            Err(Error::DiskFull(_)) => {
                let last = segments.last().expect("replay has read a segment");
                last.extend(end, last.limit()?)?;
                last.sync()?;
            }
            Err(failure) => return Err(failure),
        }
        let segment = segments.last().expect("replay has read a segment").clone();
        let state = State {
            segments,
            durable: end,
            durable_positions: positions,
            open: Vec::new(),
            open_at: end,
            open_positions: Positions::default(),
            open_groups: BTreeSet::new(),
            decisions: BTreeMap::new(),
            promised: 0,
            capacity: end,
            wanted: end,
            refusals: (0, None),
            stopped: None,
            ended: None,
        };
        let log = Arc::new(Self {
            directory,
            state: state.into(),
            work: Signal::default(),
            room: Signal::default(),
            flushed: Signal::default(),
        });
        Ok((log.clone(), Flusher::new(env.clone(), log, segment, place, segment_bytes)))
    }

    /// Waits for room for a record of at most `record_bytes`.
    pub async fn reserve(&self, record_bytes: usize) -> Result<Room<'_>> {
        let bytes = (record_bytes + FRAME_HEAD_BYTES + FRAME_ALIGNMENT) as u64;
        let mut refusals_before = None;
        let try_reserve = || {
            let mut state = self.state.lock();
            if let Some(why) = &state.stopped {
                return Some(Err(why.clone()));
            }
            let end = Lsn(state.committed_end().0 + bytes);
            if end > state.capacity {
                if *refusals_before.get_or_insert(state.refusals.0) < state.refusals.0 {
                    return state.refusals.1.clone().map(Err);
                }
                state.wanted = state.wanted.max(end);
                self.work.raise();
                return None;
            }
            (state.open.len() <= LARGEST_OPEN_FRAME_BYTES).then(|| {
                state.promised += bytes;
                Ok(Room { log: self, bytes })
            })
        };
        self.room.until(try_reserve).await
    }

    /// Adds a record, and returns its frame's place: it is durable once [`Log::durable`] is beyond.
    pub fn append(&self, _room: &Room, record: &Record) -> Result<Lsn> {
        let mut state = self.state.lock();
        if let Some(why) = &state.stopped {
            return Err(why.clone());
        }
        let was_idle = state.open.is_empty();
        state.push(record);
        state.open_groups.insert(record.group());
        if let Some(change) = record.change_set() {
            state.open_positions.advance(change.stream, change.position);
        }
        let frame = state.open_at;
        drop(state);
        if was_idle {
            self.work.raise();
        }
        Ok(frame)
    }

    pub fn note_decision(&self, group: GroupId, point: Point) {
        self.state.lock().decisions.insert(group, point);
    }

    pub fn durable(&self) -> Lsn {
        self.state.lock().durable
    }

    /// Waits until `frame` is durable.
    pub async fn flush_through(&self, frame: Option<Lsn>) -> Result<()> {
        let outcome = || {
            let state = self.state.lock();
            if frame < Some(state.durable) { Some(Ok(())) } else { state.ended.clone().map(Err) }
        };
        self.flushed.until(outcome).await
    }

    /// The end of the frame that is being flushed, if one is.
    pub fn flushing(&self) -> Lsn {
        self.state.lock().open_at
    }

    /// The length of the log on disk.
    pub fn bytes(&self) -> u64 {
        let state = self.state.lock();
        state.durable.0 - state.segments[0].start.0
    }

    /// Refuses all further records, and keeps the first reason. After [`Error::Closed`] the
    /// flusher finishes what it has; after anything else it writes nothing more.
    pub fn stop(&self, why: Error) {
        self.state.lock().stopped.get_or_insert(why);
        self.work.raise();
        self.room.raise();
    }

    pub fn stopped(&self) -> Option<Error> {
        self.state.lock().stopped.clone()
    }

    /// Removes the segments that end by `replay_from` and hold only what `is_spare` accepts.
    pub fn trim(&self, replay_from: Lsn, is_spare: impl Fn(&Positions) -> bool) -> Result<()> {
        loop {
            let mut state = self.state.lock();
            if !state.segments.get(1).is_some_and(|next| next.start <= replay_from && is_spare(&next.before))
            {
                return Ok(());
            }
            let oldest = state.segments.remove(0);
            drop(state);
            // One at a time, so that a crash cannot leave a hole.
            self.directory.remove(&oldest.name())?;
            self.directory.sync()?;
        }
    }
}
