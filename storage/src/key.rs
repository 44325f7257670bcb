//! Keys, which compare as plain bytes, and ranges of them.

use std::cmp::Ordering;
use std::ops::Bound;

use smallvec::SmallVec;

/// The longest key. Any two keys fit on one page, which the tree needs in order to branch.
pub const MAX_KEY_BYTES: usize = 4000;

pub type Key = SmallVec<[u8; 24]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Compares two keys by which of them a scan in this direction meets first.
    pub(crate) fn compare(self, left: &[u8], right: &[u8]) -> Ordering {
        match self {
            Self::Forward => left.cmp(right),
            Self::Backward => right.cmp(left),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Bound<Key>,
    pub end: Bound<Key>,
}

impl KeyRange {
    pub fn all() -> Self {
        Self { start: Bound::Unbounded, end: Bound::Unbounded }
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: &[u8]) -> Self {
        let end = prefix.iter().rposition(|byte| *byte < u8::MAX).map_or(Bound::Unbounded, |last| {
            let mut next = Key::from_slice(&prefix[..=last]);
            next[last] += 1;
            Bound::Excluded(next)
        });
        Self { start: Bound::Included(Key::from_slice(prefix)), end }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        !self.starts_after(key) && !self.ends_before(key)
    }

    pub(crate) fn starts_after(&self, key: &[u8]) -> bool {
        match &self.start {
            Bound::Included(start) => key < &start[..],
            Bound::Excluded(start) => key <= &start[..],
            Bound::Unbounded => false,
        }
    }

    pub(crate) fn ends_before(&self, key: &[u8]) -> bool {
        match &self.end {
            Bound::Included(end) => key > &end[..],
            Bound::Excluded(end) => key >= &end[..],
            Bound::Unbounded => false,
        }
    }

    /// Whether the bounds cross. The standard library's maps panic on such a range.
    pub(crate) fn is_inverted(&self) -> bool {
        match (&self.start, &self.end) {
            (Bound::Included(start), Bound::Included(end)) => start > end,
            (
                Bound::Included(start) | Bound::Excluded(start),
                Bound::Included(end) | Bound::Excluded(end),
            ) => start >= end,
            _ => false,
        }
    }

    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (self.start.as_ref().map(|key| &key[..]), self.end.as_ref().map(|key| &key[..]))
    }

    /// Narrows the range to what a scan has still to visit once it has seen `key`.
    pub(crate) fn resume_after(&mut self, key: &[u8], direction: Direction) {
        let bound = Bound::Excluded(Key::from_slice(key));
        match direction {
            Direction::Forward => self.start = bound,
            Direction::Backward => self.end = bound,
        }
    }
}
