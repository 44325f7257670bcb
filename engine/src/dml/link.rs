//! A foreign key with both its tables at hand: how to get from a key to its parent row or its child rows.
//!
//! A key here is a list of values in the order in which the constraint names its columns. The two sides may
//! differ in type, so a key is converted before it is looked up on the other side.

use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::{Direction, Key, View};

use crate::catalog::{ForeignKey, Index, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::{CallContext, Cast, Coercion};
use crate::table::{IndexRange, Locator, Reader, describe_key, key};
use crate::types::{Category, Format, Type, Value};

/// Whether a column of type `child` may refer to one of type `parent`. Each value must have at most one
/// equal on the other side, whatever the session's settings.
pub fn can_reference(child: Type, parent: Type) -> bool {
    let is_string = |data_type: Type| data_type.category() == Category::String;
    child == parent
        || child.is_integer() && (parent.is_integer() || parent == Type::Numeric)
        || is_string(child) && is_string(parent)
        || matches!((child, parent), (Type::Float4, Type::Float8) | (Type::Float8, Type::Float4))
        || matches!((child, parent), (Type::Date, Type::Timestamp) | (Type::Timestamp, Type::Date))
}

pub struct Link {
    pub key: ForeignKey,
    pub child: Arc<Table>,
    pub parent: Arc<Table>,
    parent_positions: Vec<usize>,
    /// The parent's unique index on the referenced columns.
    pub parent_index: Index,
}

/// A row that refers to a key.
#[derive(PartialEq)]
pub struct Child {
    /// Which of the keys that were looked for.
    pub key_index: usize,
    pub locator: Locator,
}

impl Link {
    pub fn new(key: &ForeignKey, child: &Arc<Table>, parent: &Arc<Table>) -> Result<Link> {
        let positions = key.parent_columns.iter().map(|id| parent.position_of(*id)).collect::<Option<_>>();
        let Some((parent_positions, index)) = positions.zip(parent.unique_index_on(&key.parent_columns))
        else {
            return Err(Error::internal(format!(
                "foreign key \"{}\" refers to a key that is gone",
                key.name
            )));
        };
        Ok(Link {
            key: key.clone(),
            child: child.clone(),
            parent: parent.clone(),
            parent_positions,
            parent_index: index.clone(),
        })
    }

    /// The type of each column, in the child and in the parent.
    fn types(&self) -> impl Iterator<Item = (Type, Type)> {
        let base = |table: &Table, position: &usize| table.columns[*position].data_type.base;
        let pairs = self.key.columns.iter().zip(&self.parent_positions);
        pairs.map(move |(child, parent)| (base(&self.child, child), base(&self.parent, parent)))
    }

    /// A child's key as the parent would hold it, if it could.
    pub fn as_parent(&self, child_key: &[Value], format: &Format) -> Option<Vec<Value>> {
        child_key
            .iter()
            .zip(self.types())
            .map(|(value, (child, parent))| convert(value, child, parent, format))
            .collect()
    }

    /// A parent's key as a child is to store it.
    pub fn assign_to_child(&self, parent_key: &[Value], format: &Format) -> Result<Vec<Value>> {
        let targets = self.key.columns.iter().map(|position| self.child.columns[*position].data_type);
        let assign = |((value, (_, source)), target): ((&Value, _), _)| {
            let cast = Cast::find(source, target, Coercion::Assignment);
            cast.ok_or_else(|| Error::internal("a foreign key's types have no cast"))?
                .apply(value.clone(), format)
        };
        parent_key.iter().zip(self.types()).zip(targets).map(assign).collect()
    }

    /// Where a parent's key is in [`Link::parent_index`].
    pub fn index_key(&self, parent_key: &[Value]) -> Key {
        let place = |position| self.parent_positions.iter().position(|other| *other == position);
        key::prefix(
            &self.parent_index,
            self.parent_index.positions().filter_map(place).map(|at| &parent_key[at]),
        )
    }

    pub fn has_parent(&self, cx: &Context, view: &View, parent_key: &[Value]) -> Result<bool> {
        Ok(cx.transaction.storage.get(view, self.parent_index.space, &self.index_key(parent_key))?.is_some())
    }

    /// The rows that refer to any of the parent's keys, in the order of the keys. No `view` means the statement's.
    pub fn children(
        &self,
        cx: &mut Context,
        view: Option<&View>,
        parent_keys: &[&[Value]],
    ) -> Result<Vec<Child>> {
        let reader = Reader::new(self.child.clone(), &self.key.columns);
        let (mut children, mut row) = (Vec::new(), Vec::new());
        if let Some((index, leading)) = self.child_index() {
            let types: Vec<_> = self.types().collect();
            for (key_index, wanted) in parent_keys.iter().enumerate() {
                let as_child = |at: &usize| convert(&wanted[*at], types[*at].1, types[*at].0, cx.format());
                let Some(equal) = leading.iter().map(as_child).collect::<Option<Vec<_>>>() else { continue };
                let range = IndexRange::equal_to(&equal);
                let mut scan = match view {
                    Some(view) => {
                        reader.range_in(&cx.transaction.storage, view, index, &range, Direction::Forward)?
                    }
                    None => reader.range(cx, index, &range, Direction::Forward)?,
                };
                while scan.next(cx, &mut row)? {
                    if self.as_parent(&row, cx.format()).as_deref() == Some(*wanted) {
                        children.push(Child { key_index, locator: scan.locator() });
                    }
                    row.clear();
                }
            }
            return Ok(children);
        }
        // Without an index, one scan serves all the keys.
        let wanted: BTreeMap<_, _> = parent_keys.iter().copied().zip(0..parent_keys.len()).rev().collect();
        let mut scan = match view {
            Some(view) => reader.scan_in(&cx.transaction.storage, view, Direction::Forward),
            None => reader.scan(cx, Direction::Forward)?,
        };
        while scan.next(cx, &mut row)? {
            if let Some(key_index) =
                self.as_parent(&row, cx.format()).and_then(|key| wanted.get(&key[..]).copied())
            {
                children.push(Child { key_index, locator: scan.locator() });
            }
            row.clear();
        }
        children.sort_by_key(|child| child.key_index);
        Ok(children)
    }

    /// The child's index that begins with the most of the key's columns, and where each of those is in a key.
    fn child_index(&self) -> Option<(usize, Vec<usize>)> {
        // Strings that differ in their trailing spaces refer to the same `char(n)`, and are apart in an index.
        let types: Vec<_> = self.types().collect();
        let is_exact = |at: &usize| types[*at].1 != Type::Char || types[*at].0 == Type::Char;
        let place = |position| self.key.columns.iter().position(|other| *other == position).filter(is_exact);
        let leading =
            self.child.indexes.iter().map(|index| {
                index.positions().filter(|_| index.is_plain()).map_while(place).collect::<Vec<_>>()
            });
        leading
            .enumerate()
            .filter(|(_, leading)| !leading.is_empty())
            .max_by_key(|(_, leading)| leading.len())
    }

    /// Whether a child's key needs a parent. A NULL excuses it, where the constraint allows.
    pub fn needs_parent(&self, child_key: &[Value]) -> Result<bool> {
        let null_count = child_key.iter().filter(|value| value.is_null()).count();
        if self.key.match_full && (1..child_key.len()).contains(&null_count) {
            return Err(
                self.bad_child("MATCH FULL does not allow mixing of null and nonnull key values.".into())
            );
        }
        Ok(null_count == 0)
    }

    pub fn missing_parent(&self, child_key: &[Value], format: &Format) -> Error {
        let key = describe_key(&self.child, self.key.columns.iter().copied(), child_key, format);
        self.bad_child(format!("Key {key} is not present in table \"{}\".", self.parent.name))
    }

    fn bad_child(&self, detail: String) -> Error {
        let (child, name) = (&self.child.name, &self.key.name);
        self.violation(
            format!("insert or update on table \"{child}\" violates foreign key constraint \"{name}\""),
            detail,
        )
    }

    pub fn still_referenced(&self, parent_key: &[Value], format: &Format) -> Error {
        let (parent, child, name) = (&self.parent.name, &self.child.name, &self.key.name);
        let key = describe_key(&self.parent, self.parent_positions.iter().copied(), parent_key, format);
        self.violation(
            format!("update or delete on table \"{parent}\" violates foreign key constraint \"{name}\" on table \"{child}\""),
            format!("Key {key} is still referenced from table \"{child}\"."),
        )
    }

    fn violation(&self, message: String, detail: String) -> Error {
        Error::new(SqlState::FOREIGN_KEY_VIOLATION, message)
            .with_detail(detail)
            .with_table(&self.child.schema, &self.child.name)
            .with_constraint(&self.key.name)
    }
}

/// The value of type `to` that equals `value`, if there is one.
fn convert(value: &Value, from: Type, to: Type, format: &Format) -> Option<Value> {
    if from == to || from.is_integer() && to.is_integer() {
        return Some(value.clone());
    }
    let cast = |value: Value, from, to| Cast::find(from, to, Coercion::Assignment)?.apply(value, format).ok();
    let converted = cast(value.clone(), from, to)?;
    (to == Type::Char || cast(converted.clone(), to, from)? == *value).then_some(converted)
}
