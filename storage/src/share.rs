//! How nodes that cannot ask each other divide a sequence's values.
//!
//! The values are cut into blocks, which are dealt in turn to a fixed number of shares. Which share a value
//! falls to depends on nothing but the sequence, so members can come and go without a word to the others.

use serde::{Deserialize, Serialize};

use crate::Sequence;

/// A sequence with fewer values than this is dealt out one value at a time.
const LONG_SEQUENCE_VALUES: i128 = 1 << 24;
const BLOCK_VALUES: i128 = 1024;

/// One node's part of every sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share(pub u8);

impl Share {
    pub const COUNT: u8 = 16;

    fn block_values(sequence: &Sequence) -> i128 {
        let values = (i128::from(sequence.max) - i128::from(sequence.min))
            / i128::from(sequence.increment).abs().max(1);
        if values >= LONG_SEQUENCE_VALUES { BLOCK_VALUES } else { 1 }
    }

    /// Whether each value falls to the same share in both.
    pub fn deals_alike(first: &Sequence, second: &Sequence) -> bool {
        first.increment == second.increment && Self::block_values(first) == Self::block_values(second)
    }

    /// Its first value from `value` on, and how many of its values follow in a row from there.
    pub(crate) fn next_run(self, sequence: &Sequence, value: i128) -> (i128, i128) {
        let (increment, block) = (i128::from(sequence.increment), Self::block_values(sequence));
        let index = (value * increment.signum() - 1).div_euclid(increment.abs().max(1));
        let round = block * i128::from(Self::COUNT);
        match (index - block * i128::from(self.0)).rem_euclid(round) {
            inside if inside < block => (value, block - inside),
            outside => (value + (round - outside) * increment, block),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_falls_to_exactly_one_share() {
        for (increment, max) in [(1, i64::MAX), (1, 1000), (-7, i64::MAX), (16, 1000), (16_384, i64::MAX)] {
            let sequence = Sequence { id: 1, start: 1, increment, min: -max, max, cycle: false };
            for value in (-40..40).map(|step| 3 + step * 513 * i128::from(increment)) {
                let runs =
                    (0..Share::COUNT).map(|share| (Share(share), Share(share).next_run(&sequence, value)));
                assert_eq!(runs.clone().filter(|(_, (first, _))| *first == value).count(), 1);
                for (share, (first, count)) in runs {
                    let last = first + (count - 1) * i128::from(increment);
                    assert_eq!(share.next_run(&sequence, last), (last, 1));
                }
            }
        }
    }
}
