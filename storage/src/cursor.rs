//! A transaction's scan: its own writes laid over a snapshot.

use std::cmp::Ordering;

use crate::intentions::{Intentions, Mark};
use crate::version::Batches;
use crate::{Direction, Entry, KeyRange, Result, Scan, SpaceId, Transaction, View};

/// It borrows nothing between steps, so the transaction may write while a scan is open.
pub struct Cursor {
    committed: Scan,
    /// Absent if the transaction had not written to the space.
    own: Option<Box<OwnWrites>>,
}

struct OwnWrites {
    space: SpaceId,
    mark: Mark,
    direction: Direction,
    batches: Batches,
    /// How the current own write compares with the current committed entry. The lesser, or both
    /// if they are equal, has been returned and moves on at the next step.
    order: Ordering,
}

impl Cursor {
    pub(crate) fn new(
        intentions: &Intentions,
        view: &View,
        space: SpaceId,
        range: KeyRange,
        direction: Direction,
    ) -> Self {
        let own = intentions.touches(space).then(|| {
            let batches = Batches::new(range.clone(), direction);
            Box::new(OwnWrites {
                space,
                mark: view.mark_for(space),
                direction,
                batches,
                order: Ordering::Equal,
            })
        });
        Self { committed: view.snapshot.scan(space, range, direction), own }
    }

    /// The next entry. `transaction` must be the one that opened the cursor.
    #[inline]
    pub fn next(&mut self, transaction: &Transaction) -> Result<Option<Entry<'_>>> {
        match &mut self.own {
            None => self.committed.advance(),
            Some(own) => own.next(&mut self.committed, transaction.intentions_for(own.space)),
        }
    }
}

impl OwnWrites {
    fn next<'a>(&'a mut self, committed: &'a mut Scan, intentions: &Intentions) -> Result<Option<Entry<'a>>> {
        loop {
            if self.order.is_le() {
                self.batches.advance(|range, direction, count| {
                    intentions.fetch(self.space, range, direction, self.mark, count)
                })?;
            }
            if self.order.is_ge() {
                committed.advance()?;
            }
            self.order = match (self.batches.current(), committed.current()) {
                (Some(own), Some(other)) => self.direction.compare(own.key, other.key),
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            if self.order.is_gt() {
                return Ok(committed.current());
            }
            if self.batches.current().is_some_and(|own| own.value.is_some()) {
                return Ok(self.batches.current().and_then(Entry::of));
            }
        }
    }
}
