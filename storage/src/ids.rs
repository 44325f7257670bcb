//! The names of things: groups, spaces, nodes, moments and places in a stream.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The unit of transactions and of replication. A group that was never written to is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u32);

impl GroupId {
    /// Holds what belongs to the whole cluster, such as the list of databases.
    pub const SYSTEM: Self = Self(0);
}

/// One ordered map within a group: a table's rows, or an index. Ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SpaceId(pub u64);

impl SpaceId {
    /// The engine's schema. A write here moves [`crate::Snapshot::schema_version`].
    pub const CATALOG: Self = Self(1);
    pub(crate) const SEQUENCES: Self = Self(2);
}

/// A member of a cluster. Ids are never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

impl NodeId {
    /// A node that runs alone, or that founded its cluster.
    pub const FOUNDER: Self = Self(1);
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A hybrid logical time: microseconds since 1970, shifted left to make room for a counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The time of a transaction's own writes.
    pub const UNCOMMITTED: Self = Self(u64::MAX);
}

/// When and where a version was committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub timestamp: Timestamp,
    pub origin: NodeId,
}

impl Stamp {
    pub(crate) const UNCOMMITTED: Self = Self { timestamp: Timestamp::UNCOMMITTED, origin: NodeId(0) };
}

/// The change sets that one node originated in one group. They are numbered from 1, with no gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId {
    pub group: GroupId,
    pub origin: NodeId,
}

/// A version vector: how far something has got in each stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Positions(BTreeMap<StreamId, u64>);

impl Positions {
    pub fn get(&self, stream: StreamId) -> u64 {
        self.0.get(&stream).copied().unwrap_or(0)
    }

    /// Moves `stream` forward to `position`, and says whether that was news.
    pub fn advance(&mut self, stream: StreamId, position: u64) -> bool {
        let moved = position > self.get(stream);
        if moved {
            self.0.insert(stream, position);
        }
        moved
    }

    pub fn advance_all(&mut self, other: &Self) {
        for (stream, position) in other.iter() {
            self.advance(stream, position);
        }
    }

    /// Whether this is at least as far as `other` in every stream.
    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|(stream, position)| self.get(stream) >= position)
    }

    pub fn iter(&self) -> impl Iterator<Item = (StreamId, u64)> + '_ {
        self.0.iter().map(|(stream, position)| (*stream, *position))
    }

    /// Only the streams of the groups that `wanted` accepts.
    pub fn of(&self, wanted: impl Fn(GroupId) -> bool) -> Self {
        self.iter().filter(|(stream, _)| wanted(stream.group)).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<(StreamId, u64)> for Positions {
    fn from_iter<I: IntoIterator<Item = (StreamId, u64)>>(streams: I) -> Self {
        Self(streams.into_iter().filter(|(_, position)| *position > 0).collect())
    }
}
