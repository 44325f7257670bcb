//! Keys, which compare as plain bytes, and ranges of them.

use std::cmp::Ordering;
use std::ops::Bound;

use smallvec::SmallVec;

/// The longest key. Any two keys fit on one page, which the tree needs in order to branch.
pub const MAX_KEY_BYTES: usize = 4000;

pub type Key = SmallVec<[u8; 24]>;

/// A key in the same order, in a form that nearly always compares as two integers.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PackedKey {
    /// The first bytes, padded with zeros, and then how many of them there are.
    head: (u64, u64),
    tail: SmallVec<[u8; 16]>,
}

impl PackedKey {
    const HEAD_BYTES: usize = 15;

    #[inline]
    pub fn new(key: &[u8]) -> Self {
        let ((first, tail), mut head) = (key.split_at(key.len().min(Self::HEAD_BYTES)), [0; 16]);
        head[..first.len()].copy_from_slice(first);
        head[Self::HEAD_BYTES] = first.len() as u8;
        let head = u128::from_be_bytes(head);
        Self { head: ((head >> 64) as u64, head as u64), tail: SmallVec::from_slice(tail) }
    }

    pub fn unpack(&self) -> Key {
        let head = (u128::from(self.head.0) << 64 | u128::from(self.head.1)).to_be_bytes();
        let mut key = Key::from_slice(&head[..head[Self::HEAD_BYTES].into()]);
        key.extend_from_slice(&self.tail);
        key
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_a_key_and_its_order() {
        let mut keys = Vec::new();
        for (length, filler) in (0..40).flat_map(|length| [0, 1, 15, 255].map(|filler| (length, filler))) {
            keys.extend([0, 1, 255].map(|last| [vec![filler; length], vec![last]].concat()));
        }
        keys.push(Vec::new());
        for key in &keys {
            assert_eq!(PackedKey::new(key).unpack()[..], key[..]);
            keys.iter().for_each(|other| {
                assert_eq!(PackedKey::new(key).cmp(&PackedKey::new(other)), key.cmp(other))
            });
        }
    }
}
