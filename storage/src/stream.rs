//! Streams of change sets, and places in them.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::encoding::{Decoder, put_varint};
use crate::{GroupId, NodeId, Result};

/// The change sets that one node originated in one epoch of one group, numbered from 1 with no
/// gaps. A failover ends a stream for good, so a position never names two different change sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId {
    pub group: GroupId,
    /// 0 for a node that runs alone.
    pub epoch: u64,
    pub origin: NodeId,
}

impl StreamId {
    pub fn at(self, position: u64) -> Point {
        Point { epoch: self.epoch, position }
    }
}

/// A place in the history of a group: an epoch, and a count of its change sets. Where an epoch has several
/// origins, nodes pass different states with the same count, and agree only on the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Point {
    pub epoch: u64,
    pub position: u64,
}

impl Point {
    pub const MAX: Self = Self { epoch: u64::MAX, position: u64::MAX };
}

impl fmt::Display for Point {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.epoch, self.position)
    }
}

/// A version vector: how far something has got in each stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Positions(BTreeMap<StreamId, u64>);

impl Positions {
    pub fn get(&self, stream: StreamId) -> u64 {
        self.0.get(&stream).copied().unwrap_or(0)
    }

    /// Moves `stream` forward to `position`, unless it is further already.
    pub fn advance(&mut self, stream: StreamId, position: u64) {
        if position > self.get(stream) {
            self.0.insert(stream, position);
        }
    }

    pub fn advance_all(&mut self, other: &Self) {
        other.iter().for_each(|(stream, position)| self.advance(stream, position));
    }

    /// Whether this is at least as far as `other` in every stream.
    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|(stream, position)| self.get(stream) >= position)
    }

    pub fn iter(&self) -> impl Iterator<Item = (StreamId, u64)> + '_ {
        self.0.iter().map(|(stream, position)| (*stream, *position))
    }

    /// The furthest point, of a vector that is all of one group.
    pub fn latest(&self) -> Point {
        let epoch = self.0.last_key_value().map_or(0, |(stream, _)| stream.epoch);
        let last = self.0.iter().rev().take_while(|(stream, _)| stream.epoch == epoch);
        Point { epoch, position: last.map(|(_, position)| position).sum() }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// A count, then each stream's epoch, origin and position, all as varints.
    pub(crate) fn encode_within_group(&self, output: &mut Vec<u8>) {
        put_varint(output, self.len() as u64);
        for (stream, position) in self.iter() {
            [stream.epoch, stream.origin.0.into(), position]
                .into_iter()
                .for_each(|number| put_varint(output, number));
        }
    }

    pub(crate) fn decode_within_group(group: GroupId, decoder: &mut Decoder) -> Result<Self> {
        (0..decoder.varint()?)
            .map(|_| {
                Ok((
                    StreamId { group, epoch: decoder.varint()?, origin: NodeId(decoder.varint_u32()?) },
                    decoder.varint()?,
                ))
            })
            .collect()
    }
}

impl FromIterator<(StreamId, u64)> for Positions {
    fn from_iter<I: IntoIterator<Item = (StreamId, u64)>>(streams: I) -> Self {
        Self(streams.into_iter().filter(|(_, position)| *position > 0).collect())
    }
}
