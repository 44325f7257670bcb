//! PostgreSQL's eight lock modes. Its four row locks conflict just as four of them do.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockMode {
    AccessShare,
    RowShare,
    RowExclusive,
    ShareUpdateExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
    AccessExclusive,
}

impl LockMode {
    /// Keeps a row's key in place: what a foreign key needs.
    pub const KEY_SHARE: Self = Self::AccessShare;
    /// Keeps a row unchanged.
    pub const SHARE_ROW: Self = Self::RowShare;
    /// For changing a row but not its keys.
    pub const NO_KEY_UPDATE: Self = Self::Exclusive;
    /// For inserting or deleting a row, or changing a key.
    pub const UPDATE: Self = Self::AccessExclusive;

    fn bit(self) -> u8 {
        1 << self as u8
    }

    /// Bit 0, on the right, is `AccessShare`.
    fn conflicting(self) -> u8 {
        match self {
            Self::AccessShare => 0b1000_0000,
            Self::RowShare => 0b1100_0000,
            Self::RowExclusive => 0b1111_0000,
            Self::ShareUpdateExclusive => 0b1111_1000,
            Self::Share => 0b1110_1100,
            Self::ShareRowExclusive => 0b1111_1100,
            Self::Exclusive => 0b1111_1110,
            Self::AccessExclusive => 0b1111_1111,
        }
    }

    pub fn conflicts_with(self, other: Self) -> bool {
        self.conflicting() & other.bit() != 0
    }

    /// Whether holding this keeps out everyone whom `other` would.
    pub fn covers(self, other: Self) -> bool {
        other.conflicting() & !self.conflicting() == 0
    }
}

#[cfg(test)]
mod tests {
    use super::LockMode::*;

    #[test]
    fn conflicts_are_mutual() {
        let all = [
            AccessShare,
            RowShare,
            RowExclusive,
            ShareUpdateExclusive,
            Share,
            ShareRowExclusive,
            Exclusive,
            AccessExclusive,
        ];
        let pairs = all.into_iter().flat_map(|left| all.map(|right| (left, right)));
        assert!(pairs.clone().all(|(left, right)| left.conflicts_with(right) == right.conflicts_with(left)));
        assert_eq!(pairs.filter(|(left, right)| left.conflicts_with(*right)).count(), 38);
    }
}
