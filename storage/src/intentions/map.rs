//! An ordered map that is quick in the two usual cases: when it is small, and when its keys come in rising order.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::Bound;

use either::Either;

/// A list that is longer than this becomes a tree at the first change that is not at its end.
const LONGEST_SHIFTED: usize = 32;

pub enum OrderedMap<K, V> {
    List(Vec<(K, V)>),
    Tree(BTreeMap<K, V>),
}

impl<K, V> Default for OrderedMap<K, V> {
    fn default() -> Self {
        Self::List(Vec::new())
    }
}

/// Where `key` is, or where it belongs.
#[inline]
fn place<K: Borrow<Q>, V, Q: Ord + ?Sized>(list: &[(K, V)], key: &Q) -> Result<usize, usize> {
    if list.last().is_none_or(|(last, _)| last.borrow() < key) {
        return Err(list.len());
    }
    list.binary_search_by(|(other, _)| other.borrow().cmp(key))
}

impl<K: Ord, V> OrderedMap<K, V> {
    pub fn len(&self) -> usize {
        match self {
            Self::List(list) => list.len(),
            Self::Tree(tree) => tree.len(),
        }
    }

    #[inline]
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::List(list) => place(list, key).ok().map(|index| &list[index].1),
            Self::Tree(tree) => tree.get(key),
        }
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        match self {
            Self::List(list) => place(list, key).ok().map(|index| &mut list[index].1),
            Self::Tree(tree) => tree.get_mut(key),
        }
    }

    /// Gets ready for an entry to come or go at `key`.
    #[inline]
    fn prepare(&mut self, key: &K) {
        if let Self::List(list) = self
            && list.len() > LONGEST_SHIFTED
            && list.last().is_some_and(|(last, _)| last > key)
        {
            *self = Self::Tree(std::mem::take(list).into_iter().collect());
        }
    }

    #[inline]
    pub fn get_or_insert_with(&mut self, key: K, make: impl FnOnce() -> V) -> &mut V {
        self.prepare(&key);
        match self {
            Self::List(list) => match place(list, &key) {
                Ok(index) => &mut list[index].1,
                Err(index) => &mut list.insert_mut(index, (key, make())).1,
            },
            Self::Tree(tree) => tree.entry(key).or_insert_with(make),
        }
    }

    pub fn remove(&mut self, key: &K) {
        self.prepare(key);
        match self {
            Self::List(list) => drop(place(list, key).map(|index| list.remove(index))),
            Self::Tree(tree) => drop(tree.remove(key)),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        self.range::<K>((Bound::Unbounded, Bound::Unbounded))
    }

    /// The bounds must not cross.
    pub fn range<'a, Q: Ord + ?Sized>(
        &'a self,
        bounds: (Bound<&Q>, Bound<&Q>),
    ) -> impl DoubleEndedIterator<Item = (&'a K, &'a V)> + use<'a, K, V, Q>
    where
        K: Borrow<Q>,
    {
        let list = match self {
            Self::List(list) => list,
            Self::Tree(tree) => return Either::Right(tree.range(bounds)),
        };
        let before = |key| place(list, key).unwrap_or_else(|index| index);
        let after = |key| place(list, key).map_or_else(|index| index, |index| index + 1);
        let start = match bounds.0 {
            Bound::Included(key) => before(key),
            Bound::Excluded(key) => after(key),
            Bound::Unbounded => 0,
        };
        let end = match bounds.1 {
            Bound::Included(key) => after(key),
            Bound::Excluded(key) => before(key),
            Bound::Unbounded => list.len(),
        };
        Either::Left(list[start..end].iter().map(|(key, value)| (key, value)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::env::{Random, SeededRandom};

    #[test]
    fn it_agrees_with_a_tree_in_both_its_forms() {
        let mut trees = 0;
        for seed in 0..40 {
            let (random, mut map, mut model) =
                (SeededRandom::new(seed), OrderedMap::default(), BTreeMap::new());
            for step in 0..200 {
                let any = || random.next_u64() % 400;
                let key = if step < seed * 6 { step * 2 } else { any() };
                *map.get_or_insert_with(key, || 0) += step;
                *model.entry(key).or_insert(0) += step;
                if step % 5 == 0 {
                    map.remove(&key);
                    model.remove(&key);
                }
                let (low, high) = (any(), 400 + any() % 2);
                let middle = low + 1 + any() % 50;
                for bounds in [
                    (Bound::Included(&low), Bound::Excluded(&middle)),
                    (Bound::Excluded(&low), Bound::Included(&middle)),
                    (Bound::Unbounded, Bound::Included(&high)),
                ] {
                    assert!(map.range(bounds).eq(model.range(bounds)));
                }
                assert_eq!((map.get(&low), map.len()), (model.get(&low), model.len()));
            }
            trees += usize::from(matches!(map, OrderedMap::Tree(_)));
        }
        assert!((10..40).contains(&trees));
    }
}
