//! `hashtext`, by which applications turn names into keys of advisory locks.
//!
//! It is Bob Jenkins's lookup3, with PostgreSQL's starting state, so that both give a text the same number.

use super::registry::Registry;
use crate::types::Type::{Int4, Int8, Text};
use crate::types::Value;

pub(super) fn register(r: &mut Registry) {
    r.scalar("hashtext", &[Text], Int4, |a, _| Ok((hash(a[0].as_str()?.as_bytes(), 0) as i32).into()));
    r.scalar("hashtextextended", &[Text, Int8], Int8, |a, _| {
        Ok(Value::Int(hash(a[0].as_str()?.as_bytes(), a[1].as_int()?.cast_unsigned()).cast_signed()))
    });
}

fn hash(bytes: &[u8], seed: u64) -> u64 {
    let mut state = [(0x9e37_79b9_u32 + 3_923_095).wrapping_add(bytes.len() as u32); 3];
    if seed != 0 {
        add(&mut state, &seed.rotate_left(32).to_le_bytes());
        mix(&mut state);
    }
    let (blocks, rest) = bytes.as_chunks::<12>();
    for block in blocks {
        add(&mut state, block);
        mix(&mut state);
    }
    // The last word's lowest byte is left free.
    let (first, last) = rest.split_at(rest.len().min(8));
    add(&mut state, &[first, &[0], last].concat());
    for (step, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (own, other) = ((step + 2) % 3, state[(step + 1) % 3]);
        state[own] = (state[own] ^ other).wrapping_sub(other.rotate_left(rotation));
    }
    u64::from(state[1]) << 32 | u64::from(state[2])
}

/// Adds up to three little-endian words.
fn add(state: &mut [u32; 3], bytes: &[u8]) {
    for (word, part) in state.iter_mut().zip(bytes.chunks(4)) {
        *word = word.wrapping_add(part.iter().rev().fold(0, |sum, byte| sum << 8 | u32::from(*byte)));
    }
}

fn mix(state: &mut [u32; 3]) {
    for (step, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [own, next, last] = [0, 1, 2].map(|place| (step + place) % 3);
        state[own] = state[own].wrapping_sub(state[last]) ^ state[last].rotate_left(rotation);
        state[last] = state[last].wrapping_add(state[next]);
    }
}
