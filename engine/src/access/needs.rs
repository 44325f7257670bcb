//! The privileges that a statement needs, as the binder comes upon them.

use foldhash::fast::FixedState;
use indexmap::IndexSet;

use super::{Authority, Rights, RoleId};
use crate::catalog::{Catalog, ColumnId, Oid};
use crate::error::Result;

/// Which grants on single columns will do, in place of one on the whole table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Extent {
    Whole,
    AnyColumn,
    Column(ColumnId),
}

impl Extent {
    pub(super) fn takes_in(self, column: ColumnId) -> bool {
        self == Extent::AnyColumn || self == Extent::Column(column)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Need {
    /// The owner of the view that is being read through, or `None` for whoever runs the statement.
    pub role: Option<RoleId>,
    pub object: Oid,
    pub rights: Rights,
    pub extent: Extent,
}

/// In the order of their coming, so that a refusal names a view before it gives away what that reads.
#[derive(Clone, Default)]
pub struct Needs(IndexSet<Need, FixedState>);

impl Needs {
    pub fn add(&mut self, need: Need) {
        self.0.insert(need);
    }

    pub fn check(&self, catalog: &Catalog, invoker: &Authority) -> Result<()> {
        self.0.iter().try_for_each(|need| need.check(catalog, invoker))
    }

    /// The same by a later catalog, which may have lost some of the objects.
    pub fn recheck(&self, latest: &Catalog, invoker: &Authority) -> Result<()> {
        let mut left = self.0.iter().filter(|need| latest.object(need.object).is_some());
        left.try_for_each(|need| need.check(latest, invoker))
    }
}

impl Need {
    fn check(&self, catalog: &Catalog, invoker: &Authority) -> Result<()> {
        invoker.of(self.role.unwrap_or(invoker.role())).require(
            catalog,
            self.object,
            self.rights,
            self.extent,
        )
    }
}
