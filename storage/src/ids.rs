//! The names of things: groups, spaces, nodes and moments.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The unit of transactions and of replication. A group that was never written to is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u32);

impl GroupId {
    /// Holds what belongs to the whole cluster, such as the list of databases.
    pub const SYSTEM: Self = Self(0);
    /// Holds what one node keeps for itself. It is never replicated.
    pub const LOCAL: Self = Self(u32::MAX);
}

/// One ordered map within a group: a table's rows, or an index. Ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SpaceId(pub u64);

impl SpaceId {
    /// The engine's schema. A write here moves [`crate::Snapshot::schema_version`].
    pub const CATALOG: Self = Self(1);
    pub(crate) const SEQUENCES: Self = Self(2);
    /// The rows of commits that a lazy failover undid.
    pub const LOST: Self = Self(3);
    /// In the system group, the databases' replication settings while the node runs alone.
    pub const SETTINGS: Self = Self(4);
    /// Holds nothing. The operations of a change set that needs merging are written to it.
    pub(crate) const OPERATIONS: Self = Self(5);
    /// The engine's: the writes that lost a merge.
    pub const CONFLICTS: Self = Self(6);
    /// The engine's: the request ids of committed transactions, and the marks by which they age.
    pub const REQUESTS: Self = Self(10);
    pub const REQUEST_MARKS: Self = Self(11);
    /// The engine's: open sagas, their compensations, and those sagas that are due to be compensated.
    pub const SAGAS: Self = Self(12);
    pub const SAGA_STEPS: Self = Self(13);
    pub const SAGAS_DUE: Self = Self(14);
    pub const PREPARED: Self = Self(16);

    /// Ids from here on, in their low 32 bits, are one connection's own: see [`crate::Temporaries`].
    pub const FIRST_TEMPORARY: Self = Self(0x7000_0000);

    #[inline]
    pub fn is_temporary(self) -> bool {
        self.0 as u32 >= Self::FIRST_TEMPORARY.0 as u32
    }

    /// The space for the merge state of one epoch. No other epoch has it, not even of a cluster that was
    /// restored from this one.
    pub fn for_merging(cluster: u64, group: GroupId, epoch: u64) -> Self {
        let mixed = cluster.wrapping_add(u64::from(group.0) << 32).wrapping_add(epoch);
        Self(1 << 63 | (mixed >> 32) << 32 | (mixed & 0x3fff_ffff))
    }

    pub fn is_for_merging(self) -> bool {
        self.0 >> 63 == 1
    }

    pub fn is_built_in(self) -> bool {
        self.0 < crate::Sequence::IDS.start as u64
    }
}

/// A member of a cluster. Ids are never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

impl NodeId {
    /// A node that runs alone, or that founded its cluster.
    pub const FOUNDER: Self = Self(1);
    /// In an epoch with several origins, that of the changes of schema, whichever member made them.
    pub const SCHEMA: Self = Self(0);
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
    pub(crate) const COUNTER_BITS: u32 = 10;

    /// About when this was by the wall clock, in microseconds since 1970.
    pub fn micros(self) -> i64 {
        (self.0 >> Self::COUNTER_BITS) as i64
    }
}

/// When and where a version was committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub timestamp: Timestamp,
    pub origin: NodeId,
}

impl Stamp {
    pub(crate) const UNCOMMITTED: Self = Self { timestamp: Timestamp::UNCOMMITTED, origin: NodeId(0) };
}
