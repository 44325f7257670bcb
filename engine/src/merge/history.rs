//! The writes to one key that still count: a multi-value register, ordered by version vectors.
//!
//! A write replaces those that its author had seen, and stands beside the others. Change sets arrive in causal
//! order, so the same ones stand whatever that order was. A key with no history has one version, its visible
//! row, which every write has seen.

use bytes::Bytes;
use quire_storage::{Arrival, Key, NodeId, SpaceId, Stamp, Timestamp, Vector};
use serde::{Deserialize, Serialize};

use super::RowId;
use super::rules::{Ruled, Total};

/// What a version speaks for. In a table without rules there is only the row as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    /// Whether there is a row, and every value that no other version speaks for.
    Row,
    /// The columns without a rule.
    Plain,
    /// The column with a rule in this slot.
    Column(u16),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Content {
    Row(Bytes),
    /// The row that the table has. Only a stored history says this.
    AsShown,
    Deleted,
    /// It stands for nothing, and keeps the history until every member has seen it.
    Retired,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    pub stamp: Stamp,
    place: (NodeId, u64),
    pub content: Content,
    /// Those in which no write has replaced it.
    pub parts: Vec<Part>,
    /// It is concurrent with a change of schema, so its writer may not have known every constraint.
    pub is_suspect: bool,
    pub ruled: Option<Box<Ruled>>,
}

/// The stamp of a row that has no history. It loses to every other.
pub const ANCIENT: Stamp = Stamp { timestamp: Timestamp(0), origin: NodeId(0) };

impl Version {
    pub fn new(arrival: &Arrival, content: Content) -> Version {
        let known = arrival.seen.get(&NodeId::SCHEMA).copied().unwrap_or(0);
        let is_suspect = arrival.place.0 != NodeId::SCHEMA && known < arrival.schema_changes;
        Version { stamp: arrival.stamp, place: arrival.place, is_suspect, ..Version::ancient(content) }
    }

    pub fn ancient(content: Content) -> Version {
        Version {
            stamp: ANCIENT,
            place: (NodeId(0), 0),
            content,
            parts: vec![Part::Row],
            is_suspect: false,
            ruled: None,
        }
    }

    pub fn row(&self) -> Option<&Bytes> {
        if let Content::Row(row) = &self.content { Some(row) } else { None }
    }

    pub fn is_within(&self, seen: &Vector) -> bool {
        self.place.1 <= seen.get(&self.place.0).copied().unwrap_or(0)
    }

    /// Whether it has a say in whether there is a row.
    pub fn stands(&self) -> bool {
        self.parts.contains(&Part::Row) && !matches!(self.content, Content::Retired)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    /// The table has the candidate row, if there is one.
    #[default]
    Shown,
    Hidden,
    /// Hidden for want of a parent that could itself depend on this row. It keeps its unique values from its
    /// rivals, since otherwise there might be no outcome, or several.
    Stranded,
}

/// A key of an index that a hidden row's fate hangs on: one of its unique values, or its parent's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hook {
    pub space: SpaceId,
    pub key: Key,
    /// The row is stranded, and this value is its own.
    pub holds: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct History {
    pub id: RowId,
    pub versions: Vec<Version>,
    pub totals: Vec<Total>,
    pub fate: Fate,
    pub hooks: Vec<Hook>,
    /// What the table had when this was read.
    #[serde(skip)]
    pub shown: Option<Bytes>,
    /// What this was read from.
    #[serde(skip)]
    pub stored: Option<Bytes>,
}

impl History {
    pub fn of_ancient(id: RowId, shown: Option<Bytes>) -> History {
        let versions = shown.iter().map(|row| Version::ancient(Content::Row(row.clone()))).collect();
        History {
            id,
            versions,
            totals: Vec::new(),
            fate: Fate::Shown,
            hooks: Vec::new(),
            shown,
            stored: None,
        }
    }

    /// The latest of the writes that stand.
    pub fn winner(&self) -> Option<&Version> {
        self.versions.iter().filter(|version| version.stands()).max_by_key(|version| version.stamp)
    }

    /// Of two rows with the same unique value, the greater keeps it.
    pub fn rank(&self) -> (Stamp, &Key) {
        (self.winner().map_or(ANCIENT, |winner| winner.stamp), &self.id.1)
    }

    pub fn is_through(&self, horizon: Timestamp) -> bool {
        self.versions.iter().all(|version| version.stamp.timestamp <= horizon)
    }

    pub fn add(&mut self, version: Version, seen: &Vector) {
        let replaces_all = version.ruled.is_none() && !matches!(version.content, Content::Retired);
        for earlier in self.versions.iter_mut().filter(|earlier| earlier.is_within(seen)) {
            earlier.parts.retain(|part| !replaces_all && !version.parts.contains(part));
        }
        self.versions.retain(|earlier| !earlier.parts.is_empty());
        self.versions.push(version);
    }

    pub fn retire(&mut self, arrival: &Arrival) {
        self.add(Version::new(arrival, Content::Retired), &arrival.seen);
    }
}
