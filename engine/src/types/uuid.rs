//! Universally unique identifiers.

use super::bytea;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uuid(pub [u8; 16]);

impl Uuid {
    /// Version 4 of RFC 4122, which overwrites six of the bits.
    pub fn from_random(bits: u128) -> Self {
        let mut bytes = bits.to_be_bytes();
        bytes[6] = bytes[6] & 0x0f | 0x40;
        bytes[8] = bytes[8] & 0x3f | 0x80;
        Self(bytes)
    }

    /// Reads 32 hexadecimal digits, perhaps in braces, and with a hyphen after any group of four.
    pub(super) fn parse(input: &str) -> Option<Self> {
        let mut rest = input.strip_prefix('{').map_or(Some(input), |rest| rest.strip_suffix('}'))?;
        let mut bits = 0;
        for group in 0..8 {
            let (digits, after) = rest.split_at_checked(4)?;
            bits = digits
                .chars()
                .try_fold(bits, |bits, digit| Some(bits << 4 | u128::from(digit.to_digit(16)?)))?;
            rest = after.strip_prefix('-').filter(|_| group < 7).unwrap_or(after);
        }
        rest.is_empty().then(|| Self(bits.to_be_bytes()))
    }

    pub(super) fn write_text(self, out: &mut Vec<u8>) {
        for group in [0..4, 4..6, 6..8, 8..10, 10..16] {
            out.extend((group.start > 0).then_some(b'-'));
            bytea::write_hex(&self.0[group], out);
        }
    }
}
