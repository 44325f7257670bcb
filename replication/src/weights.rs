//! Weighted quorums (Gifford): what a user may ask for, and the arithmetic of what is in force.
//!
//! The weights add up to S. A read takes weight R and a write weight W, with R + W > S, so that every read
//! meets every write, and 2W > S, so that writes meet each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use quire_storage::NodeId;
use serde::{Deserialize, Serialize};

/// A proposed timestamp ends in its voter's place among those with weight, which makes it unique.
pub const MOST_VOTERS: u64 = 64;
const HEAVIEST: u64 = 1_000_000;

/// `quire.weights`: by node name. A node that is not named weighs 1.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weights(Arc<BTreeMap<String, u64>>);

impl Weights {
    pub fn of(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(1)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }
}

/// Reads `a=1,b=2`. A name may itself hold `=`.
fn pairs(text: &str) -> Result<BTreeMap<String, u64>, String> {
    let mut pairs = BTreeMap::new();
    for pair in text.split(',').map(str::trim) {
        let parsed =
            pair.rsplit_once('=').and_then(|(name, number)| Some((name.trim(), number.trim().parse().ok()?)));
        let (name, number) = parsed.ok_or_else(|| format!("\"{pair}\" is not of the form name=number."))?;
        if pairs.insert(name.to_owned(), number).is_some() {
            return Err(format!("\"{name}\" is given twice."));
        }
    }
    Ok(pairs)
}

impl FromStr for Weights {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let weights = pairs(text)?;
        match weights.values().all(|weight| *weight <= HEAVIEST) {
            true => Ok(Self(weights.into())),
            false => Err(format!("A weight can be at most {HEAVIEST}.")),
        }
    }
}

/// `quire.quorum`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum QuorumRule {
    #[default]
    Majority,
    ReadOneWriteAll,
    Exactly {
        read: u64,
        write: u64,
    },
}

impl fmt::Display for QuorumRule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Majority => formatter.write_str("majority"),
            Self::ReadOneWriteAll => formatter.write_str("read-one-write-all"),
            Self::Exactly { read, write } => write!(formatter, "read={read},write={write}"),
        }
    }
}

impl FromStr for QuorumRule {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match text {
            "majority" => Ok(Self::Majority),
            "read-one-write-all" => Ok(Self::ReadOneWriteAll),
            _ => {
                let sizes = pairs(text).ok().filter(|sizes| sizes.len() == 2).ok_or(())?;
                Ok(Self::Exactly {
                    read: *sizes.get("read").ok_or(())?,
                    write: *sizes.get("write").ok_or(())?,
                })
            }
        }
    }
}

/// The weights and quorums of one epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Quorums {
    /// None is zero.
    pub weights: BTreeMap<NodeId, u64>,
    pub read: u64,
    pub write: u64,
}

impl Quorums {
    /// An error names the rule that would be broken.
    pub fn new(mut weights: BTreeMap<NodeId, u64>, rule: QuorumRule) -> Result<Self, String> {
        weights.retain(|_, weight| *weight > 0);
        let total: u64 = weights.values().sum();
        let (read, write) = match rule {
            QuorumRule::Majority => (total - total / 2, total / 2 + 1),
            QuorumRule::ReadOneWriteAll => (1, total),
            QuorumRule::Exactly { read, write } => (read, write),
        };
        let sizes = format!("with R = {read}, W = {write} and weights that add up to S = {total}");
        Err(match () {
            () if total == 0 => "Some node that stores tables must have weight.".into(),
            () if weights.len() as u64 > MOST_VOTERS => {
                format!("At most {MOST_VOTERS} nodes can have weight.")
            }
            () if read.max(write) > total => {
                format!("R <= S and W <= S do not hold {sizes}: no such quorum exists.")
            }
            () if read + write <= total => {
                format!("R + W > S does not hold {sizes}: a read could miss a write.")
            }
            () if 2 * write <= total => {
                format!("2W > S does not hold {sizes}: two writes could miss each other.")
            }
            () => return Ok(Self { weights, read, write }),
        })
    }

    pub fn weight_of(&self, node: NodeId) -> u64 {
        self.weights.get(&node).copied().unwrap_or(0)
    }

    /// The weight of the nodes that `counts` takes.
    pub fn weight(&self, counts: impl Fn(NodeId) -> bool) -> u64 {
        self.weights.iter().filter(|(node, _)| counts(**node)).map(|(_, weight)| weight).sum()
    }

    pub fn is_write(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        self.weight(counts) >= self.write
    }

    /// The least weight that meets every quorum of `size`. A write quorum is always enough.
    pub fn meeting(&self, size: u64) -> u64 {
        (self.weight(|_| true) + 1 - size).min(self.write)
    }

    /// Whether these nodes can decide for all: they are a write quorum, or everyone who has not been `removed`.
    /// A node is not removed unless the rest meet every write quorum.
    pub fn can_settle(&self, removed: &BTreeSet<NodeId>, counts: impl Fn(NodeId) -> bool) -> bool {
        self.is_write(&counts) || self.weights.keys().all(|node| counts(*node) || removed.contains(node))
    }

    /// The greatest value that nodes of this much weight have all reached.
    pub fn reached_by<T: Ord + Copy + Default>(&self, weight: u64, value: impl Fn(NodeId) -> T) -> T {
        let values = self.weights.keys().map(|node| value(*node));
        values.filter(|least| self.weight(|node| value(node) >= *least) >= weight).max().unwrap_or_default()
    }

    /// Every node with weight, in the one order in which locks are taken: the heaviest first.
    pub fn in_locking_order(&self) -> Vec<NodeId> {
        let mut nodes: Vec<_> = self.weights.keys().copied().collect();
        nodes.sort_by_key(|node| std::cmp::Reverse(self.weight_of(*node)));
        nodes
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Nodes 1 and up, with these weights.
    pub fn quorums(weights: &[u64], rule: &str) -> Result<Quorums, String> {
        Quorums::new((1..).map(NodeId).zip(weights.iter().copied()).collect(), rule.parse().unwrap())
    }

    #[test]
    fn quorums_must_overlap() {
        let sizes =
            |weights: &[u64], rule| quorums(weights, rule).map(|quorums| (quorums.read, quorums.write));
        assert_eq!(sizes(&[1, 1, 1], "majority"), Ok((2, 2)));
        assert_eq!(sizes(&[1, 1, 1, 1], "majority"), Ok((2, 3)));
        assert_eq!(sizes(&[3, 1, 0], "read-one-write-all"), Ok((1, 4)));
        assert_eq!(sizes(&[3, 1, 1], "write = 4, read=2"), Ok((2, 4)));
        for (rule, broken) in
            [("read=1,write=4", "R + W > S"), ("read=4,write=2", "2W > S"), ("read=1,write=6", "R <= S")]
        {
            assert!(sizes(&[3, 1, 1], rule).unwrap_err().starts_with(broken), "{rule}");
        }
        assert!(sizes(&[0, 0], "majority").is_err());
    }

    #[test]
    fn a_value_is_reached_by_weight_and_not_by_number() {
        let quorums = quorums(&[1, 3, 1], "majority").unwrap();
        let reached = |weight| quorums.reached_by(weight, |node| [9, 5, 7][node.0 as usize - 1]);
        assert_eq!([1, 2, 3, 5].map(reached), [9, 7, 5, 5]);
        assert_eq!(quorums.in_locking_order(), [2, 1, 3].map(NodeId));
    }

    #[test]
    fn weights_are_read_by_name() {
        let weights: Weights = " n1 = 3,a=b=0".parse().unwrap();
        assert_eq!(["n1", "a=b", "other"].map(|name| weights.of(name)), [3, 0, 1]);
        for bad in ["", "n1", "n1=-1", "n1=1,n1=2", "n1=1000001"] {
            assert!(bad.parse::<Weights>().is_err(), "{bad}");
        }
    }
}
