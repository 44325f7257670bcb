//! Definitions as SQL: what `pg_get_indexdef`, `pg_get_constraintdef`, `pg_get_viewdef` and `pg_get_expr` give.
//!
//! `pretty` leaves out the parentheses that are not needed, and the schemas that the search path supplies.

use super::constraints::{self, Constraint, spelling};
use super::{Class, Directory, deparse};
use crate::catalog::{
    Action, Column, ColumnId, Deferral, Index, IndexKind, Object, Oid, Source, Table, UserType, View,
};
use crate::functions::{QualifiedName, quote_identifier};
use crate::types::{FullType, Value};

/// What a `pg_node_tree` holds: where an expression is, so that only those asked for are printed.
#[derive(Clone, Copy)]
pub(super) enum Node {
    Default(Oid, ColumnId),
    DomainDefault(Oid),
    Check(Oid),
    Keys(Oid),
    Predicate(Oid),
}

impl From<Node> for Value {
    fn from(node: Node) -> Self {
        Self::from(match node {
            Node::Default(class, column) => format!("default {} {}", class.0, column.0),
            Node::DomainDefault(ty) => format!("domain {}", ty.0),
            Node::Check(constraint) => format!("check {}", constraint.0),
            Node::Keys(index) => format!("keys {}", index.0),
            Node::Predicate(index) => format!("predicate {}", index.0),
        })
    }
}

/// `pg_get_expr`.
pub fn node(directory: &Directory, node: &str, pretty: bool) -> Option<String> {
    let mut words = node.split(' ');
    let (kind, oid) = (words.next()?, Oid(words.next()?.parse().ok()?));
    match (kind, directory.catalog.object(oid)) {
        ("default", Some(object)) => {
            let id = ColumnId(words.next()?.parse().ok()?);
            default(
                directory,
                object.columns(),
                object.columns().iter().find(|column| column.id == id)?,
                pretty,
            )
        }
        ("domain", Some(Object::Type(ty))) => domain_default(directory, ty, pretty),
        ("check", _) => {
            condition(directory, constraints::all(directory).find(|own| own.oid() == oid)?, pretty)
        }
        _ => {
            let Class::Index(table, index) = directory.class(oid)? else { return None };
            let print = |source| of_columns(directory, source, &table.columns, None, pretty);
            match kind {
                "keys" => Some(join(index.expressions.iter().map(|(source, _)| print(source)))),
                _ => index.predicate.as_ref().map(print),
            }
        }
    }
}

fn join(parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().collect::<Vec<_>>().join(", ")
}

fn names<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    join(columns.into_iter().map(|column| quote_identifier(&column.name).into()))
}

fn of_columns(
    directory: &Directory,
    source: &Source,
    columns: &[Column],
    target: Option<FullType>,
    pretty: bool,
) -> String {
    let columns: Vec<_> = columns.iter().map(|column| (column.name.clone(), column.data_type)).collect();
    deparse::expression(directory, source, &columns, target, pretty)
}

pub(super) fn default(
    directory: &Directory,
    columns: &[Column],
    column: &Column,
    pretty: bool,
) -> Option<String> {
    Some(of_columns(directory, column.default.as_ref()?, columns, Some(column.data_type), pretty))
}

pub(super) fn domain_default(directory: &Directory, ty: &UserType, pretty: bool) -> Option<String> {
    let domain = ty.domain.as_ref()?;
    Some(deparse::expression(directory, domain.default.as_ref()?, &[], Some(domain.base), pretty))
}

pub(super) fn condition(directory: &Directory, constraint: Constraint, pretty: bool) -> Option<String> {
    match constraint {
        Constraint::Check(table, check) => {
            Some(of_columns(directory, &check.condition, &table.columns, None, pretty))
        }
        Constraint::Domain(ty, check) => {
            Some(deparse::domain_check(directory, &check.condition, ty.domain.as_ref()?.base, pretty))
        }
        Constraint::Key(..) | Constraint::Foreign(..) => None,
    }
}

fn clause(is_present: bool, text: impl std::fmt::Display) -> String {
    if is_present { format!(" {text}") } else { String::new() }
}

fn included(table: &Table, index: &Index) -> String {
    let columns = names(index.included.iter().map(|position| &table.columns[*position]));
    clause(!columns.is_empty(), format_args!("INCLUDE ({columns})"))
}

pub fn constraint(directory: &Directory, oid: Oid, pretty: bool) -> Option<String> {
    let constraint = constraints::all(directory).find(|own| own.oid() == oid)?;
    let columns = names(constraint.columns());
    let body = match constraint {
        Constraint::Key(table, index) => format!(
            "{} ({columns}){}",
            clause(index.nulls_conflict, "NULLS NOT DISTINCT"),
            included(table, index)
        ),
        Constraint::Check(..) | Constraint::Domain(..) => {
            format!(" ({})", condition(directory, constraint, pretty)?)
        }
        Constraint::Foreign(table, key, parent) => {
            let action = |event, action| {
                clause(action != Action::NoAction, format_args!("ON {event} {}", spelling(action).1))
            };
            let cleared = names(key.cleared.iter().map(|position| &table.columns[*position]));
            format!(
                " ({columns}) REFERENCES {}({}){}{}{}{}",
                directory.class_name(Class::Table(parent)),
                names(constraint.parent_columns()),
                clause(key.match_full, "MATCH FULL"),
                action("UPDATE", key.on_update),
                action("DELETE", key.on_delete),
                clause(!cleared.is_empty(), format_args!("({cleared})")),
            )
        }
    };
    let timing = match constraint.deferral() {
        Deferral::NotDeferrable => "",
        Deferral::InitiallyImmediate => " DEFERRABLE",
        Deferral::InitiallyDeferred => " DEFERRABLE INITIALLY DEFERRED",
    };
    Some(format!("{}{body}{timing}{}", constraint.kind().1, clause(!constraint.is_valid(), "NOT VALID")))
}

/// One column of an index, counted from 0, without its options.
pub fn index_column(
    directory: &Directory,
    table: &Table,
    index: &Index,
    at: usize,
    pretty: bool,
) -> Option<String> {
    let position = index.positions().chain(index.included.iter().copied()).nth(at)?;
    Some(match index.columns.get(at).and_then(|key| key.expression()) {
        None => quote_identifier(&table.columns[position].name).into(),
        Some(expression) => {
            let source = &index.expressions[expression].0;
            let text = of_columns(directory, source, &table.columns, None, pretty);
            if deparse::is_call(source) { text } else { format!("({text})") }
        }
    })
}

pub fn index(directory: &Directory, table: &Table, index: &Index, pretty: bool) -> String {
    let keys = index.columns.iter().enumerate().map(|(at, key)| {
        let order = match (key.descending, key.nulls_first) {
            (false, false) => "",
            (false, true) => " NULLS FIRST",
            (true, true) => " DESC",
            (true, false) => " DESC NULLS LAST",
        };
        let class = index
            .operator_classes
            .get(&at)
            .filter(|class| class.contains("pattern"))
            .map(|class| format!(" {class}"));
        format!(
            "{}{}{order}",
            index_column(directory, table, index, at, pretty).unwrap_or_default(),
            class.unwrap_or_default()
        )
    });
    let mut target = QualifiedName { schema: Some(table.schema.clone()), name: table.name.clone() };
    if pretty {
        target = directory.class_name(Class::Table(table));
    }
    let options = join(index.options.iter().map(|(name, value)| match quote_identifier(value) {
        plain if plain == *value => format!("{name}={value}"),
        _ => format!("{name}='{}'", value.replace('\'', "''")),
    }));
    let predicate = index
        .predicate
        .as_ref()
        .map(|source| format!(" WHERE {}", of_columns(directory, source, &table.columns, None, pretty)));
    format!(
        "CREATE{} INDEX {} ON {target} USING {} ({}){}{}{}{}",
        clause(index.kind != IndexKind::Plain, "UNIQUE"),
        quote_identifier(&index.name),
        if index.is_hash { "hash" } else { "btree" },
        join(keys),
        included(table, index),
        clause(index.nulls_conflict, "NULLS NOT DISTINCT"),
        clause(!options.is_empty(), format_args!("WITH ({options})")),
        predicate.unwrap_or_default(),
    )
}

pub fn view(directory: &Directory, view: &View, pretty: bool) -> String {
    deparse::view(directory, view, pretty) + ";"
}
