//! Sets of a join's leaves, by their numbers.

use smallvec::SmallVec;

/// The last word is never 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Set(SmallVec<[u64; 1]>);

impl Set {
    pub fn contains(&self, leaf: usize) -> bool {
        self.0.get(leaf / 64).is_some_and(|word| word >> (leaf % 64) & 1 == 1)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.0.len() <= other.0.len() && self.0.iter().zip(&other.0).all(|(own, other)| own & !other == 0)
    }

    pub fn meets(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).any(|(own, other)| own & other != 0)
    }

    pub fn union(&self, other: &Self) -> Self {
        let (mut longer, shorter) =
            if self.0.len() < other.0.len() { (other.clone(), self) } else { (self.clone(), other) };
        longer.0.iter_mut().zip(&shorter.0).for_each(|(word, other)| *word |= other);
        longer
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.0.iter().enumerate().flat_map(|(index, word)| {
            let rests = std::iter::successors(Some(*word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|rest| *rest != 0).map(move |rest| index * 64 + rest.trailing_zeros() as usize)
        })
    }
}

impl FromIterator<usize> for Set {
    fn from_iter<I: IntoIterator<Item = usize>>(leaves: I) -> Self {
        let mut words = SmallVec::new();
        for leaf in leaves {
            words.resize(words.len().max(leaf / 64 + 1), 0);
            words[leaf / 64] |= 1 << (leaf % 64);
        }
        Self(words)
    }
}
