//! What can be locked, and which of those things overlap.

use serde::{Deserialize, Serialize};

use super::LockMode;
use crate::{ConcurrencyControl, Key, SpaceId, Span};

/// Prepared transactions store these, so a variant keeps its place.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Resource {
    /// A name for a whole table. It does not conflict with locks on keys.
    Space(SpaceId),
    /// A key, whether or not it exists.
    Key(SpaceId, Key),
    /// Every key in a span, which is not empty.
    Range(SpaceId, Box<Span>),
    /// The way into a table for readers, who take no other lock. See [`super::LockTable::has_closed_door`].
    Door(SpaceId),
    /// A name that an application chose. The locks of one connection on it do not conflict.
    Advisory(Key),
    /// A span that the optimistic scheduler is validating. It conflicts only with other claims.
    Claim(SpaceId, Box<Span>),
    /// A transaction's end: it holds this, and others wait for it here.
    Outcome(super::LockOwner),
    /// The use of a scheduler. It overlaps the use of the others, and not its own.
    Scheduler(ConcurrencyControl),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub resource: Resource,
    pub mode: LockMode,
}

/// Where spans can overlap.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Area {
    Keys(SpaceId),
    Claims(SpaceId),
}

impl Resource {
    /// The keys of a span, as a plain key if there is only one.
    pub fn keys(space: SpaceId, span: Span) -> Self {
        match span.only_key() {
            Some(key) => Self::Key(space, key.clone()),
            None => Self::Range(space, Box::new(span)),
        }
    }

    pub(super) fn area(&self) -> Option<Area> {
        match self {
            Self::Key(space, _) | Self::Range(space, _) => Some(Area::Keys(*space)),
            Self::Claim(space, _) => Some(Area::Claims(*space)),
            _ => None,
        }
    }

    /// Its keys, if it has an [`Area`].
    pub(super) fn span(&self) -> Span {
        match self {
            Self::Key(_, key) => Span::of_key(key),
            Self::Range(_, span) | Self::Claim(_, span) => (**span).clone(),
            _ => Span::all(),
        }
    }

    pub(super) fn is_span(&self) -> bool {
        matches!(self, Self::Range(..) | Self::Claim(..))
    }

    /// A word for it, in messages and in `quire.lock_waits`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Space(_) | Self::Door(_) => "table",
            Self::Key(..) => "row",
            Self::Range(..) => "range",
            Self::Advisory(_) => "advisory",
            Self::Claim(..) => "validation",
            Self::Outcome(_) => "transaction",
            Self::Scheduler(_) => "scheduler",
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Range(space, span), Self::Range(other_space, other))
            | (Self::Claim(space, span), Self::Claim(other_space, other)) => {
                space == other_space && span.overlaps(other)
            }
            (Self::Range(space, span), Self::Key(other_space, key))
            | (Self::Key(other_space, key), Self::Range(space, span)) => {
                space == other_space && span.contains(key)
            }
            (Self::Scheduler(scheduler), Self::Scheduler(other)) => scheduler != other,
            _ => self == other,
        }
    }
}

impl Lock {
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        self.mode.conflicts_with(other.mode) && self.resource.overlaps(&other.resource)
    }

    pub(super) fn closes_door(&self) -> bool {
        matches!(self.resource, Resource::Door(_)) && self.mode == LockMode::AccessExclusive
    }
}
