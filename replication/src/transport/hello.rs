//! The first message of a connection, by which two nodes settle on a version of their protocol.
//!
//! Each release speaks its own version and at least the one before, so a cluster upgrades one node at a time. For
//! that to work, a [`Hello`] and its answer, a `Result` of the version, may only ever gain fields at their ends.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use quire_storage::NodeId;
use serde::{Deserialize, Serialize};

pub const GREETING_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Hello {
    pub versions: Versions,
    pub address: SocketAddr,
    /// The cluster, the caller and the node that it means to reach (0 for any). A node that is joining knows none.
    pub parties: Option<(u64, NodeId, NodeId)>,
}

/// The versions of the peer protocol that a node speaks.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Versions {
    oldest: u32,
    newest: u32,
}

impl Versions {
    pub const OWN: Self = Self { oldest: 1, newest: 1 };

    pub fn only(version: u32) -> Self {
        Self { oldest: version, newest: version }
    }

    /// The newest that both speak. An error goes on from this node's address.
    pub fn agree(self, other: Self) -> Result<u32, String> {
        let newest = self.newest.min(other.newest);
        if newest >= self.oldest.max(other.oldest) {
            return Ok(newest);
        }
        Err(format!("speaks {self} of the peer protocol, not {other}: upgrade one release at a time"))
    }
}

impl fmt::Display for Versions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.oldest == self.newest {
            true => write!(formatter, "version {}", self.newest),
            false => write!(formatter, "versions {} to {}", self.oldest, self.newest),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_nodes_use_the_newest_version_that_both_speak() {
        let agree =
            |(a, b), (c, d)| Versions { oldest: a, newest: b }.agree(Versions { oldest: c, newest: d });
        assert_eq!(
            [agree((1, 2), (2, 3)), agree((2, 3), (1, 2)), agree((1, 3), (2, 4))],
            [Ok(2), Ok(2), Ok(3)]
        );
        assert!(
            agree((1, 2), (3, 3))
                .unwrap_err()
                .contains("versions 1 to 2 of the peer protocol, not version 3")
        );
        assert!(agree((3, 4), (1, 2)).is_err());
    }
}
