//! Sorted streams of versions, and how several layers of them read as one.

use std::cmp::Ordering;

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
    /// Each unfinished layer, and whether it stands on the current key.
    layers: SmallVec<[(L, bool); 2]>,
    direction: Direction,
    speaker: usize,
}

impl<L: Versions> Layered<L> {
    pub fn new(layers: impl IntoIterator<Item = L>, direction: Direction) -> Self {
        Self { layers: layers.into_iter().map(|layer| (layer, true)).collect(), direction, speaker: 0 }
    }
}

impl<L: Versions> Versions for Layered<L> {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        self.layers.get(self.speaker)?.0.current()
    }

    fn advance(&mut self) -> Result<()> {
        if let [(only, _)] = &mut self.layers[..] {
            return only.advance();
        }
        for (layer, on_current) in &mut self.layers {
            if std::mem::take(on_current) {
                layer.advance()?;
            }
        }
        self.layers.retain(|(layer, _)| layer.current().is_some());
        self.speaker = 0;
        for index in 0..self.layers.len() {
            let key = |index: usize| self.layers[index].0.current().map_or(&[][..], |version| version.key);
            let order = if index == 0 {
                Ordering::Equal
            } else {
                self.direction.compare(key(index), key(self.speaker))
            };
            if order == Ordering::Less {
                self.layers[self.speaker..index].iter_mut().for_each(|(_, on_current)| *on_current = false);
                self.speaker = index;
            }
            self.layers[index].1 = order != Ordering::Greater;
        }
        Ok(())
    }
}
