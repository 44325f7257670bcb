//! Spans of keys, and sets of them: the unit in which reads and writes are locked and compared.
//!
//! A span is half-open, so a key and a range have one form, and two spans overlap exactly when each
//! starts before the other ends.

use std::collections::BTreeMap;
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use crate::{Key, KeyRange, SpaceId};

/// How many spans a [`Footprint`] keeps for one space.
const MAX_SPANS: usize = 1 << 15;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span {
    pub(crate) start: Key,
    /// The first key past the span, if any is.
    pub(crate) end: Option<Key>,
}

/// The least key that is greater than `key`.
fn successor(key: &[u8]) -> Key {
    let mut next = Key::from_slice(key);
    next.push(0);
    next
}

fn reaches_past(end: &Option<Key>, key: &[u8]) -> bool {
    end.as_ref().is_none_or(|end| key < &end[..])
}

fn further(left: Option<Key>, right: Option<Key>) -> Option<Key> {
    Some(left?.max(right?))
}

impl Span {
    pub fn all() -> Self {
        Self::default()
    }

    pub fn of_key(key: &[u8]) -> Self {
        Self { start: Key::from_slice(key), end: Some(successor(key)) }
    }

    pub fn of_range(range: &KeyRange) -> Self {
        let start = match &range.start {
            Bound::Included(start) => start.clone(),
            Bound::Excluded(start) => successor(start),
            Bound::Unbounded => Key::new(),
        };
        let end = match &range.end {
            Bound::Included(end) => Some(successor(end)),
            Bound::Excluded(end) => Some(end.clone()),
            Bound::Unbounded => None,
        };
        Self { start, end }
    }

    pub(crate) fn to_range(&self) -> KeyRange {
        let end = self.end.clone().map_or(Bound::Unbounded, Bound::Excluded);
        KeyRange { start: Bound::Included(self.start.clone()), end }
    }

    /// The span's key, if it has just one.
    pub(crate) fn only_key(&self) -> Option<&Key> {
        (self.end.as_ref()?.strip_suffix(&[0])? == &self.start[..]).then_some(&self.start)
    }

    pub(crate) fn is_empty(&self) -> bool {
        !reaches_past(&self.end, &self.start)
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.start[..] <= *key && reaches_past(&self.end, key)
    }

    /// Neither may be empty.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        reaches_past(&self.end, &other.start) && reaches_past(&other.end, &self.start)
    }

    /// What lies between this and a span that starts no earlier. It may be empty.
    pub(crate) fn gap_before(&self, next: &Self) -> Self {
        Self { start: self.end.as_ref().unwrap_or(&next.start).clone(), end: Some(next.start.clone()) }
    }

    /// Grows to the end of a span that starts no earlier.
    pub(crate) fn extend_through(&mut self, next: Self) {
        self.end = further(self.end.take(), next.end);
    }
}

/// A set of keys, as the ends of disjoint spans by their starts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SpanSet(BTreeMap<Key, Option<Key>>);

impl SpanSet {
    fn last_starting_by(&self, bound: Bound<&Key>) -> Option<(&Key, &Option<Key>)> {
        self.0.range::<Key, _>((Bound::Unbounded, bound)).next_back()
    }

    pub fn insert(&mut self, Span { mut start, mut end }: Span) {
        while let Some((other, other_end)) = self
            .last_starting_by(end.as_ref().map_or(Bound::Unbounded, Bound::Included))
            .filter(|(_, other_end)| other_end.as_ref().is_none_or(|other_end| *other_end >= start))
            .map(|(other, other_end)| (other.clone(), other_end.clone()))
        {
            self.0.remove(&other);
            (start, end) = (start.min(other), further(end, other_end));
        }
        self.0.insert(start, end);
    }

    pub fn overlaps(&self, span: &Span) -> bool {
        self.last_starting_by(span.end.as_ref().map_or(Bound::Unbounded, Bound::Excluded))
            .is_some_and(|(_, end)| reaches_past(end, &span.start))
    }

    pub fn covers(&self, span: &Span) -> bool {
        self.last_starting_by(Bound::Included(&span.start))
            .is_some_and(|(_, end)| further(end.clone(), span.end.clone()) == *end)
    }

    fn iter(&self) -> impl Iterator<Item = Span> {
        self.0.iter().map(|(start, end)| Span { start: start.clone(), end: end.clone() })
    }

    /// Joins the spans in pairs, with the gap between them.
    fn halve(&mut self) {
        let mut spans = std::mem::take(&mut self.0).into_iter();
        while let Some((start, end)) = spans.next() {
            self.0.insert(start, spans.next().map_or(end, |(_, end)| end));
        }
    }
}

/// The keys that a transaction has read or written. Its size is bounded, so a very large one also
/// has keys that lie between those.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Footprint {
    spaces: BTreeMap<SpaceId, SpanSet>,
    is_approximate: bool,
}

impl Footprint {
    pub(crate) fn of(space: SpaceId, span: Span) -> Self {
        let mut footprint = Self::default();
        footprint.insert(space, span);
        footprint
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.spaces.is_empty()
    }

    pub(crate) fn insert(&mut self, space: SpaceId, span: Span) {
        let spans = self.spaces.entry(space).or_default();
        spans.insert(span);
        if spans.0.len() > MAX_SPANS {
            spans.halve();
            self.is_approximate = true;
        }
    }

    pub(crate) fn include(&mut self, other: &Self) {
        self.is_approximate |= other.is_approximate;
        other.iter().for_each(|(space, span)| self.insert(space, span));
    }

    /// In order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (SpaceId, Span)> {
        self.spaces.iter().flat_map(|(space, spans)| spans.iter().map(|span| (*space, span)))
    }

    /// Takes time in proportion to the size of `other`.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        other.spaces.iter().any(|(space, others)| {
            self.spaces.get(space).is_some_and(|spans| others.iter().any(|span| spans.overlaps(&span)))
        })
    }

    pub(crate) fn touches(&self, space: SpaceId, span: &Span) -> bool {
        !span.is_empty() && self.spaces.get(&space).is_some_and(|spans| spans.overlaps(span))
    }

    /// Whether every key of `span` is known to have been put in.
    pub(crate) fn surely_covers(&self, space: SpaceId, span: &Span) -> bool {
        !self.is_approximate && self.spaces.get(&space).is_some_and(|spans| spans.covers(span))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn span((start, length): (u8, u8)) -> Span {
        Span {
            start: Key::from_slice(&[start]),
            end: (length < 6).then(|| Key::from_slice(&[start + length])),
        }
    }

    proptest! {
        #[test]
        fn a_set_agrees_with_its_keys(
            inserted in prop::collection::vec((0..30u8, 1..7u8), 0..8),
            probe in (0..30u8, 1..7u8),
        ) {
            let mut set = SpanSet::default();
            inserted.iter().for_each(|bounds| set.insert(span(*bounds)));
            let has = |key: u8| inserted.iter().any(|bounds| span(*bounds).contains(&[key]));
            let keys = || (0..40).filter(|key| span(probe).contains(&[*key]));
            prop_assert_eq!(set.overlaps(&span(probe)), keys().any(has));
            prop_assert_eq!(set.covers(&span(probe)), keys().all(has));
        }
    }

    #[test]
    fn a_large_footprint_is_bounded_and_loses_no_key() {
        let (space, mut footprint) = (SpaceId(1), Footprint::default());
        let spans = || (0..3 * MAX_SPANS as u32).map(|key| Span::of_key(&key.to_be_bytes()));
        spans().for_each(|span| footprint.insert(space, span));
        assert!(footprint.iter().count() <= MAX_SPANS);
        assert!(spans().all(|span| footprint.overlaps(&Footprint::of(space, span))));
        assert!(!spans().any(|span| footprint.surely_covers(space, &span)));
    }
}
