//! Sorted streams of versions, and how several layers of them read as one.

use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::{Direction, Key, KeyRange, Result, Stamp};

/// What one layer says of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version<'a> {
    pub key: &'a [u8],
    /// `None` is a deletion, which hides the key in older layers.
    pub value: Option<&'a [u8]>,
    pub stamp: Stamp,
}

/// Versions in key order, at most one for each key. A stream starts before its first version.
pub trait Versions {
    fn current(&self) -> Option<Version<'_>>;
    fn advance(&mut self) -> Result<()>;
}

/// Where `part` lies in `whole`. Cursors keep places, since a struct cannot borrow from its own field.
#[inline]
pub fn place_in(whole: &[u8], part: &[u8]) -> Range<usize> {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}

pub struct OwnedVersion {
    pub key: Key,
    pub value: Option<Bytes>,
    pub stamp: Stamp,
}

/// A scan of a map that changes and so cannot stay borrowed. It copies out a few versions at a
/// time, more each time, and finds its place again by key.
pub struct Batches {
    rest: Option<KeyRange>,
    direction: Direction,
    batch: Vec<OwnedVersion>,
    index: usize,
}

impl Batches {
    pub fn new(range: KeyRange, direction: Direction) -> Self {
        Self {
            rest: Some(range).filter(|range| !range.is_inverted()),
            direction,
            batch: Vec::new(),
            index: 0,
        }
    }

    #[inline]
    pub fn current(&self) -> Option<Version<'_>> {
        let OwnedVersion { key, value, stamp } = self.batch.get(self.index)?;
        Some(Version { key, value: value.as_deref(), stamp: *stamp })
    }

    /// `fetch` gives the first versions of a range, up to a count.
    #[inline]
    pub fn advance(
        &mut self,
        fetch: impl FnOnce(&KeyRange, Direction, usize) -> Result<Vec<OwnedVersion>>,
    ) -> Result<()> {
        self.index += 1;
        if self.index < self.batch.len() {
            return Ok(());
        }
        let Some(mut rest) = self.rest.take() else { return Ok(()) };
        let count = (self.batch.len() * 4).clamp(2, 256);
        (self.batch, self.index) = (fetch(&rest, self.direction, count)?, 0);
        if let Some(last) = self.batch.get(count - 1) {
            rest.resume_after(&last.key, self.direction);
            self.rest = Some(rest).filter(|rest| !rest.is_inverted());
        }
        Ok(())
    }
}

/// Takes up to `count` items from the end of `items` at which `direction` starts.
pub fn take_from<T>(items: impl DoubleEndedIterator<Item = T>, direction: Direction, count: usize) -> Vec<T> {
    match direction {
        Direction::Forward => items.take(count).collect(),
        Direction::Backward => items.rev().take(count).collect(),
    }
}

/// Layers, newest first, read as one: for each key, the newest layer that has it speaks.
pub struct Layered<L> {
    layers: SmallVec<[L; 2]>,
    /// The unfinished layers, by current key and then by age.
    order: SmallVec<[usize; 4]>,
    /// How many at the front of that order stand on the current key.
    ties: usize,
    direction: Direction,
}

impl<L: Versions> Layered<L> {
    pub fn new(layers: impl IntoIterator<Item = L>, direction: Direction) -> Self {
        let layers: SmallVec<_> = layers.into_iter().collect();
        Self { order: (0..layers.len()).collect(), ties: layers.len(), layers, direction }
    }

    /// The layers that have the current key, newest first.
    pub fn on_current(&self) -> impl DoubleEndedIterator<Item = &L> {
        self.order[..self.ties].iter().map(|layer| &self.layers[*layer])
    }

    #[inline]
    fn key(&self, layer: usize) -> &[u8] {
        self.layers[layer].current().map_or(&[], |version| version.key)
    }

    /// Advances the layer at `place` in the order, and moves it back to where it then belongs.
    fn advance_one(&mut self, place: usize) -> Result<()> {
        let layer = self.order[place];
        self.layers[layer].advance()?;
        let Some(Version { key, .. }) = self.layers[layer].current() else {
            self.order.remove(place);
            return Ok(());
        };
        let is_ahead =
            |other: &usize| self.direction.compare(self.key(*other), key).then(other.cmp(&layer)).is_lt();
        let behind = &self.order[place + 1..];
        if behind.first().is_some_and(is_ahead) {
            let passed = 1 + behind[1..].partition_point(is_ahead);
            self.order[place..=place + passed].rotate_left(1);
        }
        Ok(())
    }
}

impl<L: Versions> Versions for Layered<L> {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        self.layers[*self.order.first()?].current()
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        // Most of a long scan is in the page file alone.
        if let ([only], 1) = (&self.order[..], self.ties) {
            let layer = &mut self.layers[*only];
            layer.advance()?;
            if layer.current().is_none() {
                self.order.clear();
                self.ties = 0;
            }
            return Ok(());
        }
        (0..self.ties).rev().try_for_each(|place| self.advance_one(place))?;
        self.ties = match &self.order[..] {
            [] => 0,
            [first, rest @ ..] => {
                1 + rest.iter().take_while(|other| self.key(**other) == self.key(*first)).count()
            }
        };
        Ok(())
    }
}
