//! The one task that writes the log.

use std::sync::Arc;

use super::segment::{FRAME_ALIGNMENT, FRAME_HEAD_BYTES, Place, Segment};
use super::{Log, Lsn, Record, State};
use crate::{Env, Error, GroupId, Result};

/// How much disk space is taken at a time, ahead of need.
const EXTENSION_BYTES: u64 = 1 << 20;
const DECISION_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Flushing,
    Flushed,
}

pub struct Flusher {
    env: Env,
    log: Arc<Log>,
    segment: Arc<Segment>,
    end: Place,
    segment_bytes: u64,
    /// The last frame's buffer, for the next but one.
    spare: Vec<u8>,
}

impl Flusher {
    pub(super) fn new(
        env: Env,
        log: Arc<Log>,
        segment: Arc<Segment>,
        end: Place,
        segment_bytes: u64,
    ) -> Self {
        Self { env, log, end, segment, segment_bytes, spare: Vec::new() }
    }

    /// Runs until the log is stopped or the disk fails, and tells each group about its flushes.
    pub async fn run(mut self, tell: impl Fn(GroupId, Stage) + Sync) -> Result<()> {
        let outcome = self.work(tell).await;
        self.log.state.lock().ended = Some(outcome.clone().err().unwrap_or(Error::Closed));
        self.log.flushed.raise();
        outcome
    }

    async fn work(&mut self, tell: impl Fn(GroupId, Stage) + Sync) -> Result<()> {
        let log = self.log.clone();
        loop {
            let has_work = || {
                let state = log.state.lock();
                let busy = !state.open.is_empty() || state.wanted > state.capacity || state.stopped.is_some();
                busy.then(|| state.stopped.clone())
            };
            let stopped = log.work.until(has_work).await;
            if let Some(failure) = stopped.clone().filter(|why| *why != Error::Closed) {
                return Err(failure);
            }
            self.flush(&tell).await?;
            if stopped.is_some() {
                return Ok(());
            }
            self.start_next_segment()?;
            self.make_room()?;
        }
    }

    /// Makes the open frame durable.
    async fn flush(&mut self, tell: &(impl Fn(GroupId, Stage) + Sync)) -> Result<()> {
        let (mut frame, positions, groups) = {
            let state = &mut *self.log.state.lock();
            add_decisions(state);
            if state.open.is_empty() {
                return Ok(());
            }
            state.open.resize(state.open.len().next_multiple_of(FRAME_ALIGNMENT), 0);
            state.open_at.0 += state.open.len() as u64;
            let frame = std::mem::replace(&mut state.open, std::mem::take(&mut self.spare));
            (frame, std::mem::take(&mut state.open_positions), std::mem::take(&mut state.open_groups))
        };
        self.log.room.raise();
        groups.iter().for_each(|group| tell(*group, Stage::Flushing));
        // The space was reserved, so even a full disk is a failure here.
        self.end = self.segment.write(self.end, &mut frame).map_err(|error| Error::Io(error.to_string()))?;
        self.env.tasks.disk_time().await;
        self.segment.sync()?;
        if frame.capacity() <= EXTENSION_BYTES as usize {
            frame.clear();
            self.spare = frame;
        }
        let mut state = self.log.state.lock();
        state.durable = self.end.lsn;
        state.durable_positions.advance_all(&positions);
        drop(state);
        self.log.flushed.raise();
        groups.iter().for_each(|group| tell(*group, Stage::Flushed));
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        let step = EXTENSION_BYTES.min(self.segment_bytes / 4);
        let (capacity, needed) = {
            let state = self.log.state.lock();
            (state.capacity, state.wanted.max(state.committed_end()))
        };
        if needed.0 + step / 2 <= capacity.0 {
            return Ok(());
        }
        let target = Lsn(needed.0 + step);
        let outcome = self.segment.extend(capacity, target);
        let mut state = self.log.state.lock();
        match outcome {
            Ok(()) => state.capacity = target,
            Err(full @ Error::DiskFull(_)) => {
                state.refusals = (state.refusals.0 + 1, Some(full));
                state.wanted = capacity;
            }
            Err(failure) => return Err(failure),
        }
        self.log.room.raise();
        Ok(())
    }

    /// The next segment takes over the space that was promised in this one. On a full disk this
    /// one just goes on.
    fn start_next_segment(&mut self) -> Result<()> {
        let start = self.end.lsn;
        if start.0 - self.segment.start.0 < self.segment_bytes {
            return Ok(());
        }
        let (capacity, before) = {
            let state = self.log.state.lock();
            (state.capacity, state.durable_positions.clone())
        };
        match Segment::create(&self.log.directory, start, capacity, self.env.random.next_u64() as u32, before)
        {
            Ok(segment) => {
                self.end = segment.beginning();
                self.segment = Arc::new(segment);
                self.log.state.lock().segments.push(self.segment.clone());
                Ok(())
            }
            Err(Error::DiskFull(_)) => Ok(()),
            Err(failure) => Err(failure),
        }
    }
}

/// Decisions get no flush of their own, except at shutdown, and only space that nobody was promised.
fn add_decisions(state: &mut State) {
    let bytes = state.decisions.len() * DECISION_BYTES + FRAME_HEAD_BYTES + FRAME_ALIGNMENT;
    let fits = state.committed_end().0 + bytes as u64 <= state.capacity.0;
    if fits && (!state.open.is_empty() || state.stopped.is_some()) {
        for (group, point) in std::mem::take(&mut state.decisions) {
            state.push(&Record::Decided(group, point));
        }
    }
}
