//! Sequences: counters that stand outside transactions.
//!
//! The store keeps each one's high-water mark. A node is granted a range by durably moving the mark,
//! and hands the values out from memory. A crash skips the rest of the range; no value comes twice.
//! Setting a sequence raises its generation, which revokes the ranges that any node holds.
//!
//! Where nodes commit on their own, each takes values from its [`Share`] only, and moves a mark of that share's,
//! whose key has one more byte. The first grant in any other mode folds those marks into the sequence's own.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::encoding::Decoder;
use crate::{
    Coordinator, Direction, Error, Key, KeyRange, Lock, LockMode, Resource, Result, Share, Snapshot, SpaceId,
    Transaction, WriteKind,
};

const SMALLEST_GRANT: u64 = 32;
const LARGEST_GRANT: u64 = 1 << 16;
/// A range that is used up faster than this is followed by one twice as long.
const BRISK_MICROS: i64 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sequence {
    /// Never reused within its group.
    pub id: u64,
    pub start: i64,
    pub increment: i64,
    pub min: i64,
    pub max: i64,
    pub cycle: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum GrantRequest {
    /// Up to this many values.
    Next(u64),
    /// Move the mark, and grant nothing. Unless `is_called`, `value` itself is the next to come.
    Set { value: i64, is_called: bool },
    /// Take back the values of `grant` after the first `used`, unless more have been granted since.
    Return { grant: Grant, used: u64 },
}

/// `count` values, from `first` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub first: i64,
    pub count: u64,
    pub generation: u64,
}

/// Stored as `value: i64 | is_called: u8 | generation: u64`.
#[derive(Clone, Copy, PartialEq)]
struct Mark {
    value: i64,
    is_called: bool,
    generation: u64,
}

impl Sequence {
    /// The source of [`Transaction::next_id`]. Lower ids are for built-in objects.
    pub(crate) const IDS: Self = Self {
        id: 0,
        start: 16_384,
        increment: 1,
        min: 1,
        max: SpaceId::FIRST_TEMPORARY.0 as i64 - 1,
        cycle: false,
    };

    fn key(id: u64) -> Key {
        Key::from_slice(&id.to_be_bytes())
    }

    fn decode_mark(&self, stored: Option<&[u8]>) -> Result<Mark> {
        let Some(mut decoder) = stored.map(Decoder) else {
            return Ok(Mark { value: self.start, is_called: false, generation: 0 });
        };
        Ok(Mark { value: decoder.u64()? as i64, is_called: decoder.u8()? != 0, generation: decoder.u64()? })
    }

    fn own_mark(&self, snapshot: &Snapshot) -> Result<Mark> {
        self.decode_mark(
            snapshot.get(SpaceId::SEQUENCES, &Self::key(self.id))?.as_ref().map(|mark| &mark.value[..]),
        )
    }

    /// The furthest of all its marks.
    fn furthest_mark(&self, snapshot: &Snapshot) -> Result<Mark> {
        let mut scan =
            snapshot.scan(SpaceId::SEQUENCES, KeyRange::prefix(&Self::key(self.id)), Direction::Forward);
        let rank = |mark: &Mark| {
            (mark.generation, i128::from(mark.value) * i128::from(self.increment.signum()), mark.is_called)
        };
        let mut furthest = self.own_mark(snapshot)?;
        while let Some(entry) = scan.advance()? {
            furthest = std::cmp::max_by_key(furthest, self.decode_mark(Some(entry.value))?, rank);
        }
        Ok(furthest)
    }

    /// The mark of a share, or the sequence's own if that has been set since.
    fn mark_of_share(&self, snapshot: &Snapshot, key: &[u8]) -> Result<Mark> {
        let (stored, own) = (snapshot.get(SpaceId::SEQUENCES, key)?, self.own_mark(snapshot)?);
        let mark = stored.map(|mark| self.decode_mark(Some(&mark.value))).transpose()?;
        Ok(mark.filter(|mark| mark.generation >= own.generation).unwrap_or(own))
    }

    /// Removes all its marks.
    pub(crate) fn erase(transaction: &mut Transaction, id: u64) -> Result<()> {
        let (latest, keys) = (transaction.view(transaction.latest()), KeyRange::prefix(&Self::key(id)));
        let mut marks = transaction.scan(&latest, SpaceId::SEQUENCES, keys, Direction::Forward);
        while let Some(mark) = marks.next(transaction)? {
            transaction.write(
                SpaceId::SEQUENCES,
                WriteKind::Row,
                mark.key,
                Some(mark.value.to_vec().into()),
                None,
            )?;
        }
        Ok(())
    }

    /// The mark once `count` values of `grant` are gone.
    fn mark_after(&self, grant: Grant, count: u64) -> Mark {
        Mark { value: self.nth(grant.first, count - 1), is_called: true, generation: grant.generation }
    }

    fn nth(&self, first: i64, index: u64) -> i64 {
        (i128::from(first) + i128::from(index) * i128::from(self.increment)) as i64
    }

    fn range_after(&self, mark: Mark, wanted: u64, share: Option<Share>) -> Option<Grant> {
        let (near, far) = if self.increment > 0 { (self.min, self.max) } else { (self.max, self.min) };
        let run_from = |value: i128| {
            let run = share.map_or((value, i128::MAX), |share| share.next_run(self, value));
            [value, run.0]
                .iter()
                .all(|value| (self.min.into()..=self.max.into()).contains(value))
                .then_some(run)
        };
        let next = i128::from(mark.value) + if mark.is_called { self.increment.into() } else { 0 };
        let (first, in_a_row) = run_from(next).or_else(|| run_from(self.cycle.then_some(near)?.into()))?;
        let available = (i128::from(far) - first).checked_div(self.increment.into())? + 1;
        let count = available.min(in_a_row).min(wanted.into()) as u64;
        Some(Grant { first: first as i64, count, generation: mark.generation })
    }

    /// Serves a request by committing the new mark through `coordinator`. This is the whole of
    /// [`Coordinator::grant`] for a node that may write.
    pub async fn grant(
        &self,
        coordinator: Arc<dyn Coordinator>,
        request: GrantRequest,
    ) -> Result<Option<Grant>> {
        let (mut transaction, own_key) = (Transaction::begin(coordinator.clone()), Self::key(self.id));
        let resource = Resource::Key(SpaceId::SEQUENCES, own_key.clone());
        transaction.lock(&[Lock { resource, mode: LockMode::UPDATE }]).await?;
        // Asked under the lock, which a change of mode would take away.
        let dealt = coordinator.share()?;
        let share = dealt.filter(|_| !matches!(request, GrantRequest::Set { .. }));
        let (key, latest): (Key, _) =
            (own_key.into_iter().chain(share.map(|share| share.0)).collect(), transaction.latest());
        let mark =
            if share.is_some() { self.mark_of_share(&latest, &key)? } else { self.furthest_mark(&latest)? };
        let (grant, Mark { value, is_called, generation }) = match request {
            GrantRequest::Set { value, is_called } => {
                (None, Mark { value, is_called, generation: mark.generation + 1 })
            }
            GrantRequest::Return { grant, used } if mark == self.mark_after(grant, grant.count) => {
                (None, self.mark_after(grant, used))
            }
            GrantRequest::Return { .. } => return Ok(None),
            GrantRequest::Next(wanted) => match self.range_after(mark, wanted, share) {
                Some(grant) => (Some(grant), self.mark_after(grant, grant.count)),
                None => return Ok(None),
            },
        };
        let after = [&value.to_le_bytes()[..], &[is_called.into()], &generation.to_le_bytes()].concat();

        if dealt.is_none() {
            Self::erase(&mut transaction, self.id)?;
        }
        let before = transaction.get_latest(SpaceId::SEQUENCES, &key)?;
        // A grant that a failover lost would be made again.
        transaction.require_copies();
        transaction.write(
            SpaceId::SEQUENCES,
            WriteKind::Row,
            &key,
            before.map(|mark| mark.value),
            Some(after.into()),
        )?;
        match transaction.commit().await {
            // The caller's own transaction has certainly not committed.
            Err(Error::OutcomeUnknown(why)) => {
                Err(Error::Unavailable(format!("could not advance a sequence: {why}")))
            }
            outcome => outcome.map(|()| grant),
        }
    }
}

/// The ranges that this node holds in one group.
#[derive(Default)]
pub(crate) struct SequenceCache(Mutex<BTreeMap<u64, Arc<Slot>>>);

#[derive(Default)]
struct Slot {
    held: Mutex<Option<Held>>,
    /// Held over a request to the coordinator, so that one is made at a time.
    asking: tokio::sync::Mutex<()>,
}

struct Held {
    sequence: Sequence,
    grant: Grant,
    /// At least 1.
    used: u64,
    granted_micros: i64,
    coordinator: Arc<dyn Coordinator>,
}

impl Held {
    fn last(&self) -> i64 {
        self.sequence.nth(self.grant.first, self.used - 1)
    }

    /// Moves the mark back to the last value that was handed out.
    async fn give_back(self) -> Result<()> {
        if self.used < self.grant.count {
            let request = GrantRequest::Return { grant: self.grant, used: self.used };
            self.coordinator.grant(&self.sequence, request).await?;
        }
        Ok(())
    }
}

impl Slot {
    fn take(&self, sequence: &Sequence, generation: u64) -> Option<i64> {
        let mut held = self.held.lock();
        held.take_if(|held| held.grant.generation < generation);
        let held = held.as_mut().filter(|held| held.sequence == *sequence && held.used < held.grant.count)?;
        held.used += 1;
        Some(held.last())
    }
}

impl SequenceCache {
    fn slot(&self, id: u64) -> Arc<Slot> {
        self.0.lock().entry(id).or_default().clone()
    }

    pub async fn next(&self, coordinator: &Arc<dyn Coordinator>, sequence: &Sequence) -> Result<Option<i64>> {
        let (slot, generation) =
            (self.slot(sequence.id), sequence.own_mark(&coordinator.group().snapshot())?.generation);
        if let Some(value) = slot.take(sequence, generation) {
            return Ok(Some(value));
        }
        let _asking = slot.asking.lock().await;
        if let Some(value) = slot.take(sequence, generation) {
            return Ok(Some(value));
        }
        let (previous, now) = (slot.held.lock().take(), coordinator.group().core().env.clock.now_micros());
        let mut wanted = SMALLEST_GRANT;
        if let Some(previous) = previous {
            if previous.sequence == *sequence && now - previous.granted_micros < BRISK_MICROS {
                wanted = (previous.grant.count * 2).clamp(SMALLEST_GRANT, LARGEST_GRANT);
            }
            // Values are left only if the sequence was altered; it goes on from the last one used.
            previous.give_back().await?;
        }
        let Some(grant) = coordinator.clone().grant(sequence, GrantRequest::Next(wanted)).await? else {
            return Ok(None);
        };
        let (sequence, coordinator) = (*sequence, coordinator.clone());
        *slot.held.lock() = Some(Held { sequence, grant, used: 1, granted_micros: now, coordinator });
        Ok(Some(grant.first))
    }

    pub async fn set(
        &self,
        coordinator: &Arc<dyn Coordinator>,
        sequence: &Sequence,
        value: i64,
        is_called: bool,
    ) -> Result<()> {
        let slot = self.slot(sequence.id);
        let _asking = slot.asking.lock().await;
        slot.held.lock().take();
        coordinator.clone().grant(sequence, GrantRequest::Set { value, is_called }).await.map(drop)
    }

    /// The last value that was handed out, as far as this node can tell, and whether any was.
    pub fn last(&self, coordinator: &dyn Coordinator, sequence: &Sequence) -> Result<(i64, bool)> {
        let (mark, slot) = (sequence.furthest_mark(&coordinator.group().snapshot())?, self.slot(sequence.id));
        let held = slot.held.lock();
        let newest =
            held.as_ref().filter(|held| mark == held.sequence.mark_after(held.grant, held.grant.count));
        Ok(newest.map_or((mark.value, mark.is_called), |held| (held.last(), true)))
    }

    pub fn forget_one(&self, id: u64) {
        self.0.lock().remove(&id);
    }

    pub fn forget(&self) {
        self.0.lock().clear();
    }

    /// Returns every unused value, so that an orderly restart leaves no gap.
    pub async fn give_back(&self) {
        let slots: Vec<_> = self.0.lock().values().cloned().collect();
        let returns = slots.iter().map(async |slot| {
            let _asking = slot.asking.lock().await;
            let Some(held) = slot.held.lock().take() else { return };
            if let Err(error) = held.give_back().await {
                tracing::debug!("a sequence will skip some values: {error}");
            }
        });
        futures::future::join_all(returns).await;
    }
}
