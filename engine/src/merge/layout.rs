//! What a merge needs to know of each table: its entries, its parents and children, and its turn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quire_storage::{Key, KeyRange, Lock, LockMode, Resource, SpaceId, Workspace, WriteKind};

use super::rules::{Rules, rules_of};
use crate::bind::{Binder, Clause, Parameters};
use crate::catalog::{Catalog, Check, Names, Oid, Table};
use crate::dml::Link;
use crate::error::Result;
use crate::expr::{self, Expr};
use crate::table::row::{Decoder, Identity};
use crate::table::{Indexer, key};
use crate::types::{Format, Value};

/// Every table, by the space of its rows.
pub struct Schema(BTreeMap<SpaceId, Layout>);

pub struct Layout {
    pub table: Arc<Table>,
    pub decoder: Decoder,
    indexer: Indexer,
    /// The valid checks that depend on nothing but the row, by name.
    checks: Vec<(String, Expr)>,
    pub rules: Rules,
    /// Greater than that of each table which it refers to, unless that one leads back to it.
    pub stratum: usize,
    /// Its foreign keys, but for those that are NOT VALID.
    pub references: Vec<Reference>,
    /// Those that lead here: the space of a table, and which of its references.
    pub children: Vec<(SpaceId, usize)>,
}

pub struct Reference {
    pub link: Link,
    /// Whether the parent's table leads back to the child's.
    pub is_cyclic: bool,
}

/// What a row has in another space.
pub struct Entry {
    pub space: SpaceId,
    pub kind: WriteKind,
    pub key: Key,
    /// The value that no other row may have, which the key starts with.
    pub claim: Option<Key>,
}

impl Schema {
    pub fn load(work: &Workspace) -> Result<Schema> {
        let catalog = Arc::new(Catalog::load(work.transaction(), &work.view(), &Catalog::default())?);
        let strata: BTreeMap<_, _> =
            catalog.tables().map(|table| (table.oid, ancestry(&catalog, table.oid))).collect();
        let (mut layouts, mut edges) = (BTreeMap::new(), Vec::new());
        for table in catalog.tables() {
            let (stratum, mut references) = (strata[&table.oid], Vec::new());
            for (key, parent) in table
                .foreign_keys
                .iter()
                .filter_map(|key| Some((key, catalog.table(key.parent).filter(|_| key.is_valid)?)))
            {
                edges.push((parent.space, (table.space, references.len())));
                references.push(Reference {
                    link: Link::new(key, table, parent)?,
                    is_cyclic: strata[&parent.oid] == stratum,
                });
            }
            let (decoder, rules) =
                (Decoder::new(table, &Vec::from_iter(0..table.columns.len())), rules_of(table));
            let (indexer, checks) = (Indexer::new(&catalog, table)?, checks_of(&catalog, table));
            layouts.insert(
                table.space,
                Layout {
                    table: table.clone(),
                    decoder,
                    indexer,
                    checks,
                    rules,
                    stratum,
                    references,
                    children: Vec::new(),
                },
            );
        }
        for (parent, child) in edges {
            layouts.entry(parent).and_modify(|parent| parent.children.push(child));
        }
        Ok(Schema(layouts))
    }

    pub fn layout(&self, space: SpaceId) -> Option<&Layout> {
        self.0.get(&space)
    }

    pub fn layouts(&self) -> impl Iterator<Item = &Layout> {
        self.0.values()
    }

    /// Whether rows can be shown in a space. The engine's own spaces merge as tables with no constraints.
    pub fn is_live(&self, space: SpaceId) -> bool {
        space.is_built_in() || self.0.contains_key(&space)
    }
}

fn checks_of(catalog: &Arc<Catalog>, table: &Arc<Table>) -> Vec<(String, Expr)> {
    let format = Format::default();
    let names = Names::detached(catalog.clone(), &format);
    let bind = |check: &Check| {
        let mut binder = Binder::new(&names, "", Parameters::None);
        binder.enter_table(table, None);
        let (condition, _) = binder.stored_expression(&check.condition, Clause::Check).ok()?;
        (condition.is_immutable() && !condition.has_subquery()).then(|| (check.name.clone(), condition))
    };
    table.checks.iter().filter(|check| check.is_valid).filter_map(bind).collect()
}

/// How many tables can be reached from this one by foreign keys.
fn ancestry(catalog: &Catalog, table: Oid) -> usize {
    let (mut reached, mut next) = (BTreeSet::from([table]), vec![table]);
    while let Some(table) = next.pop() {
        let keys =
            catalog.table(table).into_iter().flat_map(|table| &table.foreign_keys).filter(|key| key.is_valid);
        next.extend(keys.map(|key| key.parent).filter(|parent| reached.insert(*parent)));
    }
    reached.len()
}

pub fn table_lock(table: &Table, mode: LockMode) -> Lock {
    Lock { resource: Resource::Space(SpaceId(table.oid.0)), mode }
}

impl Layout {
    pub fn values(&self, row: &[u8]) -> Result<Vec<Value>> {
        let mut values = Vec::new();
        self.decoder.decode(row, &mut values).map(|()| values)
    }

    /// A row's entries in the spaces that `is_wanted`. Two rows that have moved from the same one are rivals.
    pub fn entries(
        &self,
        row_key: &[u8],
        row: &[u8],
        values: &[Value],
        is_wanted: impl Fn(SpaceId) -> bool,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for (number, index) in self
            .table
            .indexes
            .iter()
            .enumerate()
            .filter(|(_, index)| !index.is_primary() && is_wanted(index.space))
        {
            let Some(entry) = self.indexer.entry(number, values, row_key)? else { continue };
            let kind = if index.is_unique() { WriteKind::Row } else { WriteKind::Derived };
            entries.push(Entry {
                space: index.space,
                kind,
                claim: entry.claimed().map(Key::from_slice),
                key: entry.key,
            });
        }
        let (identity, space) = (Identity::of(row)?, self.table.forwarding_space());
        if identity.has_moved && is_wanted(space) {
            let key = Key::from_slice(&identity.birth.to_be_bytes());
            entries.push(Entry { space, kind: WriteKind::Derived, claim: Some(key.clone()), key });
        }
        Ok(entries)
    }

    /// The keys by which a row bears on others: its unique values, and its own key if it can be a parent.
    pub fn contacts<'a>(
        &self,
        row_key: &'a [u8],
        entries: &'a [Entry],
    ) -> impl Iterator<Item = (SpaceId, &'a [u8])> + use<'a> {
        let claims = entries.iter().filter_map(|entry| Some((entry.space, &entry.claim.as_ref()?[..])));
        claims.chain((!self.children.is_empty()).then_some((self.table.space, row_key)))
    }

    /// A constraint of its own that a row does not satisfy. Its writer has tried the checks, unless it `is_suspect`.
    pub fn violation(&self, values: &[Value], is_suspect: bool) -> Option<String> {
        let missing =
            self.table.columns.iter().zip(values).find(|(column, value)| column.not_null && value.is_null());
        let fails = |condition| {
            expr::evaluate_immutable(condition, values)
                .ok()
                .is_none_or(|outcome| outcome == Value::Bool(false))
        };
        let failed = || {
            self.checks
                .iter()
                .find(|(_, condition)| is_suspect && fails(condition))
                .map(|(name, _)| name.clone())
        };
        missing.map(|(column, _)| format!("{} NOT NULL", column.name)).or_else(failed)
    }
}

/// What a row needs of a parent table.
pub enum Need {
    Nothing,
    Key(Key),
    /// A key that no parent could have.
    Impossible,
}

impl Reference {
    pub fn parent_space(&self) -> SpaceId {
        self.link.parent_index.space
    }

    pub fn need(&self, child: &[Value]) -> Need {
        let key: Vec<_> = self.link.key.columns.iter().map(|position| child[*position].clone()).collect();
        match self
            .link
            .needs_parent(&key)
            .map(|needs| needs.then(|| self.link.as_parent(&key, &Format::default())))
        {
            Ok(None) => Need::Nothing,
            Ok(Some(Some(key))) => Need::Key(self.link.index_key(&key)),
            Ok(Some(None)) | Err(_) => Need::Impossible,
        }
    }

    pub fn is_met(&self, work: &Workspace, need: &Need) -> Result<bool> {
        Ok(match need {
            Need::Nothing => true,
            Need::Key(key) => work.get(self.parent_space(), key)?.is_some(),
            Need::Impossible => false,
        })
    }

    /// The values that children refer to a parent by.
    pub fn referenced(&self, parent: &[Value]) -> Option<Vec<Value>> {
        let value = |id| self.link.parent.position_of(id).map(|position| parent[position].clone());
        self.link.key.parent_columns.iter().map(|id| value(*id).filter(|value| !value.is_null())).collect()
    }

    /// The part of one of the child's indexes that leads to every row which refers to these values, if one does.
    pub fn children_range(&self, referenced: &[Value]) -> Option<(SpaceId, KeyRange)> {
        let Link { key, child, parent, .. } = &self.link;
        let value_for = |position: usize| {
            let at = key.columns.iter().position(|other| *other == position)?;
            let other = parent.columns[parent.position_of(key.parent_columns[at])?].data_type.base;
            let own = child.columns[position].data_type.base;
            (own == other || (own.is_integer() && other.is_integer())).then_some(&referenced[at])
        };
        let leading = child
            .indexes
            .iter()
            .filter(|index| index.predicate.is_none())
            .map(|index| (index, Vec::from_iter(index.positions().map_while(value_for))));
        let (index, values) =
            leading.filter(|(_, values)| !values.is_empty()).max_by_key(|(_, values)| values.len())?;
        Some((index.space, KeyRange::prefix(&key::prefix(index, values))))
    }
}
