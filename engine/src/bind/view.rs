//! Views. One that is read is bound as a subquery. One that is changed must be some rows and columns of one
//! table, and the change is bound against that table.

use std::collections::BTreeSet;
use std::mem;
use std::ops::ControlFlow;
use std::sync::Arc;

use sqlparser::ast::{self, GroupByExpr, SetExpr};

use super::scope::{Field, Item};
use super::{Binder, Clause, Limit, Output, Relation, Typed, coerce, from, query, scalar, select};
use crate::access::{Extent, Need, Rights, RoleId};
use crate::catalog::{self, Column, ColumnId, Named, Names, Oid, Table, View};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::functions::{Body, overloads};
use crate::parse::{self, NamedFactor};

const BARRIER: &str = "security_barrier";

/// Columns, each with its table or view.
type ColumnSet = BTreeSet<(Oid, ColumnId)>;

/// Checks the query of a new view. Returns its columns, and the columns of tables that it reads.
pub fn define(binder: &mut Binder, tree: &ast::Query) -> Result<(Vec<Output>, ColumnSet)> {
    binder.scope.read = Some(BTreeSet::new());
    let query = binder.query(tree)?;
    let (outputs, main, mut read) =
        (query.outputs(), query.into_projection(), binder.scope.read.take().unwrap_or_default());
    let common = binder.definitions.common_tables.iter().map(|(table, _)| &table.query);
    let mut tables = Vec::new();
    for projection in binder.definitions.subqueries.iter().chain(common).chain([&main]) {
        read.extend(projection.columns.iter().flat_map(Expr::slots));
        for operator in projection.relation.operators() {
            operator.for_each_expression(|expression| read.extend(expression.slots()));
            tables.extend(if let Relation::Table(table) = operator { Some(table) } else { None });
        }
    }
    let read = &read;
    let used = tables.into_iter().flat_map(|own| {
        read.iter().filter_map(move |slot| Some((own.table.oid, own.table.columns[own.position(*slot)?].id)))
    });
    Ok((outputs, used.collect()))
}

/// Does `work` on a view's query, where nothing of the statement around it can be seen.
fn inside<T>(
    binder: &mut Binder,
    view: &View,
    work: impl FnOnce(&mut Binder, &ast::Query) -> Result<T>,
) -> Result<T> {
    if binder.names.is_within(&view.query) {
        let message = format!("infinite recursion detected in rules for relation \"{}\"", view.name);
        return Err(Error::new(SqlState::INVALID_OBJECT_DEFINITION, message));
    }
    let levels = binder.scope.levels.iter_mut();

    let hidden: Vec<_> =
        levels.map(|level| (mem::take(&mut level.items), mem::take(&mut level.common_names))).collect();
    // However short each is, views nest.
    binder.longest_sql_bytes = usize::MAX;
    let outcome = binder.names.within_view(view, || {
        binder.with_stack(|binder| work(binder, &*parse::parse_query(&view.query.sql)?))
    });
    binder
        .scope
        .levels
        .iter_mut()
        .zip(hidden)
        .for_each(|(level, hidden)| (level.items, level.common_names) = hidden);
    outcome
}

fn as_columns(view: &View, fields: &mut Vec<Field>) {
    fields.truncate(view.columns.len());
    for (field, column) in fields.iter_mut().zip(&view.columns) {
        field.name.clone_from(&column.name);
        field.origin = origin(view.oid, column);
    }
}

fn origin(relation: Oid, column: &Column) -> Option<(u32, i16)> {
    Some((relation.0 as u32, column.id.0 as i16 + 1))
}

/// A view in FROM.
pub fn expand(binder: &mut Binder, view: &View, label: &str) -> Result<(Relation, Item)> {
    let inherited = binder.scope.current().locking.intent_for(label);
    inherited.lock.iter().for_each(|_| binder.names.need(view.oid, Rights::UPDATE, Extent::AnyColumn));
    let mut query = inside(binder, view, |binder, tree| query::inheriting(binder, tree, inherited))?;
    as_columns(view, &mut query.fields);
    let (mut relation, item) = from::lifted(binder, query, label);
    if view.has(BARRIER) {
        // No condition moves below an OFFSET, so none is tried on a row that the view hides.
        let limit = Limit { offset: Expr::Constant(0.into()), count: Expr::NULL, ties: Vec::new() };
        relation = Relation::Limit { input: Box::new(relation), limit };
    }
    Ok((relation, Item { name: Some(view.name.clone()), schema: Some(view.schema.clone()), ..item }))
}

/// How a table looks through the views that a change goes through.
pub struct Opening {
    /// For each column, the table's that it is, if it is one.
    pub positions: Vec<Option<usize>>,
    /// The conditions that the table's rows must meet to be seen.
    filters: Vec<Expr>,
    /// Those that new rows must meet, each with its view's name.
    pub checks: Vec<(String, Expr)>,
    has_barrier: bool,
    /// The table, and each view from there outwards.
    layers: Vec<Layer>,
}

/// A relation that a change needs its privilege on.
struct Layer {
    oid: Oid,
    /// The owner of the view that reads it, if one does.
    role: Option<RoleId>,
    /// Its columns that are the table's, each with its position there.
    columns: Vec<(ColumnId, usize)>,
}

impl Opening {
    pub fn of_table(table: &Table) -> Opening {
        Opening {
            positions: (0..table.columns.len()).map(Some).collect(),
            filters: Vec::new(),
            checks: Vec::new(),
            has_barrier: false,
            layers: vec![Layer {
                oid: table.oid,
                role: None,
                columns: table.columns.iter().map(|column| column.id).zip(0..).collect(),
            }],
        }
    }

    /// Notes that these columns of the table are written. With none, any one column will do where a column can.
    pub fn need(&self, names: &Names, rights: Rights, positions: &[usize]) {
        for Layer { oid, role, columns } in self.layers.iter().rev() {
            let extent = |position: &usize| {
                columns
                    .iter()
                    .find(|(_, own)| own == position)
                    .map_or(Extent::Whole, |(id, _)| Extent::Column(*id))
            };
            for extent in positions.iter().map(extent).chain([Extent::AnyColumn]) {
                names.add_need(Need { role: *role, object: *oid, rights, extent });
            }
        }
    }

    /// Restricts a WHERE clause to the rows that are seen.
    pub fn restrict(&self, filter: Option<Expr>) -> Option<Expr> {
        if self.filters.is_empty() {
            return filter;
        }
        let filter = filter.map(|filter| self.guard(filter));
        Some(Operation::And.of(self.filters.iter().cloned().chain(filter).collect::<Vec<_>>()))
    }

    /// Keeps a condition from being tried on rows that a barrier hides.
    fn guard(&self, filter: Expr) -> Expr {
        if !self.has_barrier || self.filters.is_empty() {
            return filter;
        }
        Operation::Case.of([Operation::And.of(self.filters.clone()), filter, Expr::NULL])
    }
}

fn simple_select(query: &ast::Query) -> std::result::Result<(&ast::Select, NamedFactor<'_>), &'static str> {
    const NOT_SINGLE: &str =
        "Views that do not select from a single table or view are not automatically updatable.";
    let select = match &*query.body {
        _ if query.with.is_some() => return Err("Views containing WITH are not automatically updatable."),
        _ if query.limit_clause.is_some() || query.fetch.is_some() => {
            return Err("Views containing LIMIT or OFFSET are not automatically updatable.");
        }
        SetExpr::Query(inner) => return simple_select(inner),
        SetExpr::SetOperation { .. } => {
            return Err("Views containing UNION, INTERSECT, or EXCEPT are not automatically updatable.");
        }
        SetExpr::Select(select) => select,
        _ => return Err(NOT_SINGLE),
    };
    let calls_many = ast::visit_expressions(&select.projection, |part| match part {
        ast::Expr::Function(call) if call.over.is_some() || is_over_rows(call) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    match &select.from[..] {
        _ if select.distinct.is_some() => Err("Views containing DISTINCT are not automatically updatable."),
        _ if !matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty()) => {
            Err("Views containing GROUP BY are not automatically updatable.")
        }
        _ if select.having.is_some() => Err("Views containing HAVING are not automatically updatable."),
        _ if calls_many.is_break() => Err(
            "Views that return aggregate, window or set-returning functions are not automatically updatable.",
        ),
        [only] if only.joins.is_empty() => NamedFactor::of(&only.relation)
            .filter(|factor| factor.arguments.is_none())
            .map(|factor| (&**select, factor))
            .ok_or(NOT_SINGLE),
        _ => Err(NOT_SINGLE),
    }
}

fn is_over_rows(call: &ast::Function) -> bool {
    let name = scalar::identifiers(&call.name).pop().map(|name| name.value).unwrap_or_default();
    overloads(&name).iter().any(|function| !matches!(function.body, Body::Scalar(_)))
}

pub fn why_not_updatable(view: &View) -> Result<Option<&'static str>> {
    parse::on_large_stack(|| Ok(simple_select(&*parse::parse_query(&view.query.sql)?).err()))
}

/// Enters the table under a view, and brings the view's columns into scope.
pub fn enter(
    binder: &mut Binder,
    view: &View,
    alias: Option<&str>,
    verb: &str,
) -> Result<(Arc<Table>, Opening)> {
    let (table, opening, fields) = open(binder, view, verb, false)?;
    let (name, schema) =
        (Some(alias.unwrap_or(&view.name).to_owned()), alias.is_none().then(|| view.schema.clone()));
    binder.scope.current().items = vec![Item { name, schema, fields, ..Item::default() }];
    Ok((table, opening))
}

fn open(
    binder: &mut Binder,
    view: &View,
    verb: &str,
    is_checked: bool,
) -> Result<(Arc<Table>, Opening, Vec<Field>)> {
    let refusal = |reason: &str| {
        Error::new(
            SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("cannot {verb} view \"{}\"", view.name),
        )
        .with_detail(reason)
    };
    let option = view.options.get("check_option");
    binder.names.note_dependency(view.oid);
    inside(binder, view, |binder, tree| {
        let (select, factor) = simple_select(tree).map_err(refusal)?;
        let parts = scalar::identifiers(factor.name);
        let (schema, name) = scalar::schema_and_name(binder, &parts)?;
        let (oid, known) = match binder.names.find(schema, name)? {
            catalog::Relation::Table(table) => (table.oid, table.columns.clone()),
            catalog::Relation::View(view) => (view.oid, view.columns.clone()),
            catalog::Relation::Virtual(relation) => return Err(relation.cannot_change()),
        };
        let (table, mut opening, present, columns) = match binder.names.catalog().relation(oid) {
            Some(Named::Table(table)) => {
                binder.enter_table(table, None);
                (
                    table.clone(),
                    Opening::of_table(table),
                    binder.scope.current().items.remove(0).fields,
                    &table.columns,
                )
            }
            Some(Named::View(inner)) => {
                let (table, opening, fields) = open(
                    binder,
                    inner,
                    verb,
                    is_checked || option.is_some_and(|option| option == "cascaded"),
                )?;
                (table, opening, fields, &inner.columns)
            }
            _ => return Err(Error::internal("a view reads what is gone")),
        };
        opening.layers.last_mut().into_iter().for_each(|layer| layer.role = binder.names.view_owner());
        let recall = |old: &Column| {
            let found = columns.iter().position(|column| column.id == old.id);
            let gone = || Typed::new(Expr::NULL, old.data_type);
            let value = found.map_or_else(gone, |position| present[position].value.clone());
            Field { origin: origin(oid, old), ..Field::new(&old.name, value) }
        };
        let mut item = Item {
            name: Some(name.to_owned()),
            schema: schema.map(str::to_owned),
            fields: known.iter().map(recall).collect(),
            ..Item::default()
        };
        if let Some(alias) = factor.alias {
            item.name = Some(alias.name.value.clone());
            query::rename(binder, &mut item.fields, alias, "table")?;
        }
        binder.scope.current().items = vec![item];
        if let Some(condition) = &select.selection {
            let filter = scalar::condition(binder, condition, Clause::Where)?;
            opening
                .checks
                .extend((is_checked || option.is_some()).then(|| (view.name.clone(), filter.clone())));
            opening.filters.push(opening.guard(filter));
        }
        opening.has_barrier |= view.has(BARRIER);
        let mut fields = select::targets(binder, &select.projection, Clause::Returning)?;
        coerce::resolve_fields(binder, &mut fields)?;
        as_columns(view, &mut fields);
        let entered = binder.definitions.entered.as_ref();
        opening.positions =
            fields.iter().map(|field| entered?.position(field.value.expr.as_slot()?)).collect();
        let columns = view.columns.iter().zip(&opening.positions);
        let columns = columns.filter_map(|(column, position)| Some((column.id, (*position)?))).collect();
        opening.layers.push(Layer { oid: view.oid, role: None, columns });
        Ok((table, opening, fields))
    })
}
