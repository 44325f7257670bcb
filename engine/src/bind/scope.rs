//! Which names an expression can see, and what they stand for.
//!
//! Each query has a level, and a name is sought from the innermost level outwards. Errors from here have no
//! position: the caller knows it.

use super::locking::Locking;
use super::relation::{SetCall, TableReference};
use super::window::{PendingCall, Window};
use super::{AggregateCall, Clause, Output, Typed};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Slot};
use crate::parse::Place;

/// A named value: a column of a FROM item or of a query's result.
#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub value: Typed,
    pub origin: Option<(u32, i16)>,
}

impl Field {
    pub fn new(name: impl Into<String>, value: Typed) -> Self {
        Self { name: name.into(), value, origin: None }
    }

    pub fn output(&self) -> Output {
        Output { name: self.name.clone(), ty: self.value.ty, origin: self.origin }
    }
}

/// A table, subquery, function or join of a FROM clause.
#[derive(Clone, Debug, Default)]
pub struct Item {
    /// What qualifies its columns. A join has no name unless it is given one.
    pub name: Option<String>,
    /// The schema that may qualify the name, which only a table without an alias has.
    pub schema: Option<String>,
    pub fields: Vec<Field>,
    /// The column `tableoid` of a system relation, which is found only by its name.
    pub table_oid: Option<Field>,
    /// Whether a join above it offers its columns, so that they are reached here only when qualified.
    pub joined: bool,
    pub table: Option<TableReference>,
    /// Whether it is a function whose one value is also its whole row.
    pub is_scalar: bool,
    /// If an outer join may make up its row: a slot that is NULL only then.
    pub witness: Option<Slot>,
}

/// A WITH query in scope.
#[derive(Debug)]
pub struct CommonName {
    pub name: String,
    pub source: Source,
    pub outputs: Vec<Output>,
    /// How many FROM items have named it.
    pub readers: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// By its id.
    Query(usize),
    /// A recursive query within itself, by the slot of its round.
    WorkTable(Slot),
    /// A stage of the statement, by its number.
    Stage(usize),
    /// A change without RETURNING.
    Silent,
}

#[derive(Debug, Default)]
pub struct Level {
    /// The FROM items that are visible at this point.
    pub items: Vec<Item>,
    /// The alias and the own name of every FROM item so far, visible or not, for better errors.
    pub known: Vec<(String, String)>,
    pub common_names: Vec<CommonName>,
    /// What is being bound at this level, even while a subquery in it is.
    pub clause: Clause,
    pub aggregates: Vec<(AggregateCall, Place)>,
    /// The calls of GROUPING.
    pub groupings: Vec<(Slot, Vec<Expr>, Place)>,
    pub windows: Vec<(String, Window)>,
    pub window_calls: Vec<PendingCall>,
    pub set_calls: Vec<(SetCall, Place)>,
    /// The columns read after grouping and outside aggregates: where, and whether by a subquery.
    pub uses: Vec<(Slot, Place, bool)>,
    pub locking: Locking,
}

#[derive(Debug)]
pub struct Scope {
    /// Outermost first. The first is the statement's own, and is always there.
    pub levels: Vec<Level>,
    /// For each slot, the level whose rows it belongs to.
    pub slot_levels: Vec<usize>,
    /// Every slot that has been named, if that is to be known.
    pub read: Option<crate::expr::Slots>,
}

impl Scope {
    pub fn new() -> Self {
        Self { levels: vec![Level::default()], slot_levels: Vec::new(), read: None }
    }

    pub fn depth(&self) -> usize {
        self.levels.len() - 1
    }

    pub fn current(&mut self) -> &mut Level {
        self.levels.last_mut().expect("the statement's level is never removed")
    }

    pub fn add_slot(&mut self) -> Slot {
        self.slot_levels.push(self.depth());
        Slot(self.slot_levels.len() - 1)
    }

    /// Whether a slot belongs to the current query, and not to one around it.
    pub fn is_local(&self, slot: Slot) -> bool {
        self.slot_levels[slot.0] >= self.depth()
    }

    /// Notes where a column was read, in case grouping forbids it.
    pub fn note_use(&mut self, value: &Typed) {
        let depth = self.depth();
        for slot in value.expr.slots() {
            self.read.iter_mut().for_each(|read| _ = read.insert(slot));
            let level = self.slot_levels[slot.0];
            if let Some(owner) = self.levels.get_mut(level).filter(|owner| owner.clause.allows_aggregates()) {
                owner.uses.push((slot, value.place, level < depth));
            }
        }
    }

    pub fn common_name(&mut self, name: &str) -> Option<&mut CommonName> {
        let mut names = self.levels.iter_mut().rev().flat_map(|level| level.common_names.iter_mut().rev());
        names.find(|common| common.name == name)
    }

    /// The column that a bare name stands for, if any.
    pub fn column(&self, name: &str) -> Result<Option<&Field>> {
        let mut found = self.levels.iter().rev().map(|level| level.column(name));
        found.find(|found| !matches!(found, Ok(None))).unwrap_or(Ok(None))
    }

    pub fn item(&self, schema: Option<&str>, name: &str) -> Result<&Item> {
        for level in self.levels.iter().rev() {
            let mut named = level.items.iter().filter(|item| {
                item.name.as_deref() == Some(name) && (schema.is_none() || item.schema.as_deref() == schema)
            });
            match (named.next(), named.next()) {
                (Some(item), None) => return Ok(item),
                (Some(_), Some(_)) => {
                    let message = format!("table reference \"{name}\" is ambiguous");
                    return Err(Error::new(SqlState::AMBIGUOUS_ALIAS, message));
                }
                (None, _) => {}
            }
        }
        Err(self.missing_item(name))
    }

    fn missing_item(&self, name: &str) -> Error {
        let mut known = self.levels.iter().rev().flat_map(|level| &level.known);
        let hint = match known.find(|(alias, own_name)| alias == name || own_name == name) {
            None => {
                let message = format!("missing FROM-clause entry for table \"{name}\"");
                return Error::new(SqlState::UNDEFINED_TABLE, message);
            }
            Some((alias, _)) if alias != name => {
                format!("Perhaps you meant to reference the table alias \"{alias}\".")
            }
            Some(_) => format!(
                "There is an entry for table \"{name}\", but it cannot be referenced from this part of the query."
            ),
        };
        let message = format!("invalid reference to FROM-clause entry for table \"{name}\"");
        Error::new(SqlState::UNDEFINED_TABLE, message).with_hint(hint)
    }
}

impl Level {
    /// Where an aggregate or a GROUPING stands whose result is in one of these slots.
    pub fn aggregate_among(&self, slots: &[Slot]) -> Option<Place> {
        let aggregates = self.aggregates.iter().map(|(call, place)| (call.slot, *place));
        let mut calls = aggregates.chain(self.groupings.iter().map(|(slot, _, place)| (*slot, *place)));
        calls.find(|(slot, _)| slots.contains(slot)).map(|(_, place)| place)
    }

    /// What `*` stands for.
    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        self.items.iter().filter(|item| !item.joined).flat_map(|item| &item.fields)
    }

    pub fn column(&self, name: &str) -> Result<Option<&Field>> {
        only_field(self.fields(), name)
    }
}

pub fn only_field<'a>(fields: impl IntoIterator<Item = &'a Field>, name: &str) -> Result<Option<&'a Field>> {
    let mut named = fields.into_iter().filter(|field| field.name == name);
    match (named.next(), named.next()) {
        (found, None) => Ok(found),
        _ => Err(Error::new(SqlState::AMBIGUOUS_COLUMN, format!("column reference \"{name}\" is ambiguous"))),
    }
}
