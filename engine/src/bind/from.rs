//! Binds a FROM clause: tables, subqueries, functions and joins, and the names that each brings into scope.
//!
//! While an item is bound, the level's visible items are those to its left. Only LATERAL subqueries and
//! functions may use them, so they are hidden from other subqueries, and from the ON of a join.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use sqlparser::ast::{self, JoinConstraint, JoinOperator, TableFactor};

use super::scope::{Field, Item, Source, only_field};
use super::{
    Binder, Clause, Join, JoinKind, Output, Query, Relation, TableReference, Typed, coerce, locking,
    operator, query, scalar, table_function,
};
use crate::catalog::{self, Table};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation, Slot};
use crate::parse::{NamedFactor, Place};
use crate::table::Intent;

/// Binds the clause, and leaves its items in scope.
pub fn bind(binder: &mut Binder, trees: &[ast::TableWithJoins]) -> Result<Relation> {
    let mut relation = None;
    for tree in trees {
        let right = joined_table(binder, tree)?;
        relation = Some(match relation {
            Some(left) => join(JoinKind::Inner, left, right, Expr::TRUE)?,
            None => right,
        });
    }
    check_names(&binder.scope.current().items)?;
    Ok(relation.unwrap_or_else(Relation::single_row))
}

/// Gives a stored table its slots.
pub fn stored_table(binder: &mut Binder, table: &Arc<Table>, alias: Option<&str>) -> (TableReference, Item) {
    let name = alias.unwrap_or(&table.name);
    let first = Slot(binder.definitions.labels.len());
    let fields = table.columns.iter().map(|column| Field {
        name: column.name.clone(),
        value: Typed::new(Expr::Slot(binder.add_slot(name, &column.name)), column.data_type),
        origin: u32::try_from(table.oid.0).ok().zip(i16::try_from(u32::from(column.id.0) + 1).ok()),
    });
    let reference = TableReference {
        table: table.clone(),
        alias: name.into(),
        first,
        has_key_slot: false,
        intent: Intent::default(),
    };
    let item = Item {
        name: Some(name.into()),
        schema: alias.is_none().then(|| table.schema.clone()),
        fields: fields.collect(),
        table: Some(reference.clone()),
        ..Item::default()
    };
    (reference, item)
}

pub fn check_names(items: &[Item]) -> Result<()> {
    for (index, item) in items.iter().enumerate() {
        let Some(name) = &item.name else { continue };
        let in_other_schema =
            |other: &Item| item.schema.is_some() && other.schema.is_some() && item.schema != other.schema;
        if items[..index].iter().any(|other| other.name == item.name && !in_other_schema(other)) {
            let message = format!("table name \"{name}\" specified more than once");
            return Err(Error::new(SqlState::DUPLICATE_ALIAS, message));
        }
    }
    Ok(())
}

pub fn join(kind: JoinKind, left: Relation, right: Relation, condition: Expr) -> Result<Relation> {
    let reads = |reader: &Relation, other: &Relation| {
        let outer = reader.outer_slots();
        !outer.is_empty() && !outer.is_disjoint(&other.defined_slots())
    };
    if kind == JoinKind::Full && reads(&right, &left) || kind == JoinKind::Left && reads(&left, &right) {
        let error = Error::new(SqlState::INVALID_COLUMN_REFERENCE, "invalid reference to FROM-clause entry");
        return Err(
            error.with_detail("The combining JOIN type must be INNER or LEFT for a LATERAL reference.")
        );
    }
    Ok(Relation::Join(Box::new(Join { kind, left, right, condition })))
}

/// Binds a chain of joins. The last item that it adds to the scope has the columns of the whole.
fn joined_table(binder: &mut Binder, tree: &ast::TableWithJoins) -> Result<Relation> {
    let start = binder.scope.current().items.len();
    let mut left = factor(binder, &tree.relation)?;
    for ast::Join { relation, global, join_operator } in &tree.joins {
        let (kind, is_right, constraint) = match join_operator {
            _ if *global => return Err(Error::syntax("syntax error at or near \"global\"")),
            JoinOperator::CrossJoin(JoinConstraint::None) => (JoinKind::Inner, false, None),
            JoinOperator::Join(on) | JoinOperator::Inner(on) => (JoinKind::Inner, false, Some(on)),
            JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (JoinKind::Left, false, Some(on)),
            JoinOperator::Right(on) | JoinOperator::RightOuter(on) => (JoinKind::Left, true, Some(on)),
            JoinOperator::FullOuter(on) => (JoinKind::Full, false, Some(on)),
            _ => return Err(Error::syntax("syntax error in JOIN")),
        };
        let left_item = binder.scope.current().items.len() - 1;
        let mut right = factor(binder, relation)?;
        let items = &binder.scope.current().items;
        check_names(&items[start..])?;
        let sides = [items[left_item].fields.clone(), items[items.len() - 1].fields.clone()];
        let (condition, merged) = match constraint {
            None => (Expr::TRUE, Merged::none(sides)),
            Some(JoinConstraint::On(tree)) => (on(binder, tree, start)?, Merged::none(sides)),
            Some(constraint) => {
                using(binder, &shared_names(binder, constraint, &sides)?, sides, kind, is_right)?
            }
        };
        if kind == JoinKind::Full || is_right {
            left = witnessed(binder, left, start..left_item + 1);
        }
        if kind != JoinKind::Inner && !is_right {
            let end = binder.scope.current().items.len();
            right = witnessed(binder, right, left_item + 1..end);
        }
        let items = &mut binder.scope.current().items;
        items[start..].iter_mut().for_each(|item| item.joined = true);
        // Of a join that is itself joined, nothing can be reached.
        items.retain(|item| item.name.is_some() || !item.joined);
        if let Some(JoinConstraint::UsingAlias(_, alias)) = constraint {
            let (name, fields) = (Some(alias.value.clone()), merged.shared.clone());
            items.push(Item { name, fields, joined: true, ..Item::default() });
        }
        let fields: Vec<Field> =
            merged.shared.into_iter().chain(merged.others.into_iter().flatten()).collect();
        items.push(Item { fields, ..Item::default() });
        left =
            if is_right { join(kind, right, left, condition) } else { join(kind, left, right, condition) }?;
    }
    Ok(left)
}

/// Gives a witness to each of these items, which an outer join may make up. A NOT NULL column will do.
fn witnessed(binder: &mut Binder, relation: Relation, items: Range<usize>) -> Relation {
    let mut added = None;
    for index in items {
        let item = &binder.scope.current().items[index];
        let not_null = |table: &TableReference| {
            table.table.columns.iter().position(|column| column.not_null).map(|at| table.slot(at))
        };
        let found = item.witness.or(item.table.as_ref().and_then(not_null));
        if item.name.is_some() {
            let witness = found.unwrap_or_else(|| *added.get_or_insert_with(|| binder.add_slot("", "*")));
            binder.scope.current().items[index].witness = Some(witness);
        }
    }
    relation.computing(added.map(|slot| (slot, Expr::TRUE)).into_iter().collect())
}

fn on(binder: &mut Binder, tree: &ast::Expr, start: usize) -> Result<Expr> {
    let outside: Vec<Item> = binder.scope.current().items.drain(..start).collect();
    let condition = scalar::condition(binder, tree, Clause::JoinOn);
    binder.scope.current().items.splice(..0, outside);
    condition
}

/// The columns of a join: those that USING merged, then the rest of each side.
struct Merged {
    shared: Vec<Field>,
    others: [Vec<Field>; 2],
}

impl Merged {
    fn none(others: [Vec<Field>; 2]) -> Self {
        Self { shared: Vec::new(), others }
    }
}

fn shared_names(
    binder: &Binder,
    constraint: &JoinConstraint,
    [left, right]: &[Vec<Field>; 2],
) -> Result<Vec<String>> {
    match constraint {
        JoinConstraint::Natural => {
            let shared = left.iter().filter(|field| right.iter().any(|other| other.name == field.name));
            Ok(shared.map(|field| field.name.clone()).collect())
        }
        JoinConstraint::Using(names) | JoinConstraint::UsingAlias(names, _) => {
            let names = names.iter().map(|name| match scalar::identifiers(name).as_slice() {
                [name] => binder.checked_name(name).map(str::to_owned),
                _ => Err(binder.syntax_error(Place::of_name(name))),
            });
            names.collect()
        }
        JoinConstraint::On(_) | JoinConstraint::None => {
            Err(Error::syntax("syntax error: JOIN needs ON or USING"))
        }
    }
}

fn using(
    binder: &mut Binder,
    names: &[String],
    sides: [Vec<Field>; 2],
    kind: JoinKind,
    is_right: bool,
) -> Result<(Expr, Merged)> {
    let (mut conditions, mut merged) = (Vec::new(), Merged::none(sides));
    for name in names {
        if merged.shared.iter().any(|field| field.name == *name) {
            let message = format!("column name \"{name}\" appears more than once in USING clause");
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, message));
        }
        let left = take_column(&mut merged.others[0], name, "left")?;
        let right = take_column(&mut merged.others[1], name, "right")?;
        [&left, &right].iter().for_each(|field| binder.names.note_column(field.origin));
        let both = vec![binder.copy(&left.value)?, binder.copy(&right.value)?];
        let (mut both, ty) = coerce::unify(binder, "JOIN/USING", both)?;
        // An inner join may show either side, and prefers one that needs no cast.
        let shows_right = is_right
            || kind == JoinKind::Inner && left.value.ty.base != ty.base && right.value.ty.base == ty.base;
        let (expr, shown) = match kind {
            JoinKind::Full => (Operation::Coalesce.of(both), None),
            _ if shows_right => (both.remove(1), Some(&right)),
            _ => (both.remove(0), Some(&left)),
        };
        let origin = shown.filter(|field| field.value.ty == ty).and_then(|field| field.origin);
        merged.shared.push(Field { name: name.clone(), value: Typed::new(expr, ty), origin });
        conditions.push(operator::infix(binder, "=", left.value, right.value, Place::default())?.expr);
    }
    Ok((Operation::And.of(conditions), merged))
}

fn take_column(fields: &mut Vec<Field>, name: &str, side: &str) -> Result<Field> {
    if only_field(fields.iter(), name).is_err() {
        let message = format!("common column name \"{name}\" appears more than once in {side} table");
        return Err(Error::new(SqlState::AMBIGUOUS_COLUMN, message));
    }
    fields.extract_if(.., |field| field.name == name).next().ok_or_else(|| {
        let message = format!("column \"{name}\" specified in USING clause does not exist in {side} table");
        Error::new(SqlState::UNDEFINED_COLUMN, message)
    })
}

/// Binds one operand of a join, and adds its items to the scope.
fn factor(binder: &mut Binder, tree: &TableFactor) -> Result<Relation> {
    binder.count_relation()?;
    let ((relation, mut item), alias) = match tree {
        TableFactor::Table { sample: Some(_), .. } => return Err(Error::unsupported("TABLESAMPLE")),
        _ if let Some(NamedFactor { name, alias, arguments, with_ordinality }) = NamedFactor::of(tree) => {
            match arguments {
                None if with_ordinality => return Err(Error::syntax("syntax error at or near \"with\"")),
                None => (named(binder, name, alias.as_ref())?, alias),
                Some(arguments) => {
                    (table_function::bind(binder, name, arguments, with_ordinality, alias.as_ref())?, alias)
                }
            }
        }
        TableFactor::Function { lateral: _, name, args, with_ordinality, alias } => {
            (table_function::bind(binder, name, args, *with_ordinality, alias.as_ref())?, alias)
        }
        TableFactor::Derived { lateral, subquery, alias, sample: None } => {
            (derived(binder, subquery, *lateral, alias.as_ref())?, alias)
        }
        TableFactor::NestedJoin { table_with_joins, alias } => {
            let start = binder.scope.current().items.len();
            let relation = joined_table(binder, table_with_joins)?;
            if alias.is_none() {
                return Ok(relation);
            }
            // The alias hides the names inside.
            let whole = binder.scope.current().items.drain(start..).next_back();
            ((relation, whole.unwrap_or_default()), alias)
        }
        TableFactor::XmlTable { .. } => return Err(Error::unsupported("XMLTABLE")),
        _ => return Err(Error::syntax("syntax error in FROM")),
    };
    let own_name = item.table.as_ref().map(|reference| reference.table.name.clone()).or(item.name.clone());
    if let Some(alias) = alias {
        (item.name, item.schema) = (Some(binder.checked_name(&alias.name)?.into()), None);
        query::rename(binder, &mut item.fields, alias, "table")?;
    }
    let level = binder.scope.current();
    level.known.push((item.name.clone().unwrap_or_default(), own_name.unwrap_or_default()));
    level.items.push(item);
    Ok(relation)
}

/// A WITH query, a stored table or a virtual one.
fn named(
    binder: &mut Binder,
    name: &ast::ObjectName,
    alias: Option<&ast::TableAlias>,
) -> Result<(Relation, Item)> {
    let (parts, place) = (scalar::identifiers(name), Place::of_name(name));
    parts.iter().try_for_each(|part| binder.checked_name(part).map(drop))?;
    let (schema, name) = scalar::schema_and_name(binder, &parts)?;
    let alias = alias.map(|alias| alias.name.value.as_str());
    let label = alias.unwrap_or(name);
    let with_slots = |binder: &mut Binder, outputs: Vec<Output>, schema: Option<String>| {
        let slots: Vec<Slot> = outputs.iter().map(|output| binder.add_slot(label, &output.name)).collect();
        let fields = outputs.into_iter().zip(&slots).map(|(Output { name, ty, origin }, slot)| Field {
            name,
            value: Typed::new(Expr::Slot(*slot), ty),
            origin,
        });
        (Item { name: Some(name.into()), schema, fields: fields.collect(), ..Item::default() }, slots)
    };
    if let Some(common) = binder.scope.common_name(name).filter(|_| schema.is_none()) {
        common.readers += 1;
        let (source, outputs) = (common.source, common.outputs.clone());
        let (item, slots) = with_slots(binder, outputs, None);
        let id = match source {
            Source::Query(id) => id,
            Source::Stage(number) => {
                return Ok((Relation::Stage { number, alias: label.into(), slots }, item));
            }
            Source::Silent => {
                let message = format!("WITH query \"{name}\" does not have a RETURNING clause");
                return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place));
            }
            Source::WorkTable(round) => {
                return Ok((Relation::WorkTable { round, alias: label.into(), slots }, item));
            }
        };
        let (table, readers) = &mut binder.definitions.common_tables[id];
        *readers += 1;
        let (outer, volatile) = (table.query.outer_slots(), table.query.is_volatile());
        return Ok((Relation::Common { id, alias: label.into(), slots, outer, volatile }, item));
    }
    match binder.names.relation(schema, name).map_err(|error| binder.locate(error, place))? {
        catalog::Relation::Table(table) => {
            let (mut reference, item) = stored_table(binder, &table, alias);
            locking::mark(binder, &mut reference);
            Ok((Relation::Table(reference), item))
        }
        catalog::Relation::View(found) => super::view::expand(binder, &found, label),
        catalog::Relation::Virtual(table) => {
            let columns = table.columns.iter();
            let outputs =
                columns.map(|(name, ty)| Output { name: name.clone(), ty: (*ty).into(), origin: None });
            let (mut item, slots) = with_slots(binder, outputs.collect(), Some(table.schema.clone()));
            item.table_oid = item.fields.pop_if(|_| table.has_table_oid());
            Ok((Relation::Virtual { table, alias: label.into(), slots }, item))
        }
    }
}

fn derived(
    binder: &mut Binder,
    tree: &ast::Query,
    lateral: bool,
    alias: Option<&ast::TableAlias>,
) -> Result<(Relation, Item)> {
    let Some(alias) = alias else {
        let kind = if matches!(*tree.body, ast::SetExpr::Values(_)) { "VALUES" } else { "subquery" };
        let message = format!("{kind} in FROM must have an alias");
        return Err(binder.error(SqlState::SYNTAX_ERROR, message, Place::of_query(tree).back(1)));
    };
    let level = binder.scope.current();
    level.clause = Clause::From;
    let hidden = if lateral { Vec::new() } else { mem::take(&mut level.items) };
    let inherited = level.locking.intent_for(&alias.name.value);
    let query = query::inheriting(binder, tree, inherited)?;
    binder.scope.current().items.extend(hidden);
    Ok(lifted(binder, query, &alias.name.value))
}

/// Makes a FROM item of a query.
pub fn lifted(binder: &mut Binder, Query { relation, mut fields }: Query, label: &str) -> (Relation, Item) {
    // A plain column keeps its slot, which passes to this level. Anything else is computed under any outer join
    // above, so that the join can make it NULL.
    let (defined, mut computed) = (relation.defined_slots(), Vec::new());
    for Field { name, value, origin: _ } in &mut fields {
        match value.expr.as_slot().filter(|slot| defined.contains(slot)) {
            Some(slot) => binder.scope.slot_levels[slot.0] = binder.scope.depth(),
            None => {
                let slot = binder.add_slot(label, name);
                computed.push((slot, mem::replace(&mut value.expr, Expr::Slot(slot))));
            }
        }
    }
    (relation.computing(computed), Item { fields, ..Item::default() })
}
