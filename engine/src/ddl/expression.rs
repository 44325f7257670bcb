//! Checks the expressions and the types that a definition is written with, and holds on to what they name.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast::{self, Expr};

use super::{name_parts, refuse};
use crate::access::{Extent, Rights};
use crate::bind::{self, Binder, Clause, Parameters};
use crate::catalog::{Column, Object, Source, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::{quote_identifier, quote_literal};
use crate::parse::definition::Expression;
use crate::parse::{Rewriter, column_mentions, parse_expression, position};
use crate::plan;
use crate::types::{Category, Format, FullType};

/// Binds by the latest catalog, and locks all that was named so that it stays. `text` is to be stored.
pub fn bind<T>(
    cx: &mut Context,
    sql: &str,
    text: &str,
    work: impl Fn(&mut Binder) -> Result<T>,
) -> Result<(Source, T)> {
    loop {
        let names = cx.latest_names()?;
        let output = work(&mut Binder::new(&names, sql, Parameters::None))?;
        let (source, seen) = (names.source(text.to_owned()), names.catalog().clone());
        source.bindings.iter().try_for_each(|binding| cx.lock_object(binding.oid, LockMode::AccessShare))?;
        let latest = cx.transaction.latest_catalog()?;
        if source.bindings.iter().all(|binding| seen.object(binding.oid) == latest.object(binding.oid)) {
            return Ok((source, output));
        }
    }
}

/// A type that something new is to have, which takes USAGE on it.
pub fn data_type(cx: &mut Context, sql: &str, written: &ast::DataType) -> Result<FullType> {
    let (data_type, catalog) = (named_type(cx, sql, written)?, cx.transaction.latest_catalog()?);
    if let Some(definer @ Object::Type(_)) = crate::catalog::definer(&catalog, data_type) {
        cx.authority().require(&catalog, definer.oid(), Rights::USAGE, Extent::Whole)?;
    }
    Ok(data_type)
}

pub fn named_type(cx: &mut Context, sql: &str, written: &ast::DataType) -> Result<FullType> {
    bind(cx, sql, "", |binder| bind::data_type(binder.names(), written)).map(|(_, data_type)| data_type)
}

/// The type of a column or of a field.
pub fn storable_type(cx: &mut Context, sql: &str, written: &ast::DataType, column: &str) -> Result<FullType> {
    let data_type = data_type(cx, sql, written)?;
    require_storable(cx, data_type, column).map(|()| data_type)
}

pub fn require_storable(cx: &Context, data_type: FullType, column: &str) -> Result<()> {
    if !data_type.base.is_storable() {
        let message = format!("column \"{column}\" has pseudo-type {}", data_type.base);
        return Err(Error::new(SqlState::INVALID_TABLE_DEFINITION, message));
    }
    // A stored record could not follow its table's columns as they come and go.
    let catalog = cx.transaction.latest_catalog()?;
    let definer = crate::catalog::definer(&catalog, data_type);
    refuse(definer.is_some_and(|definer| definer.kind() != "type"), "storing a value of a table's row type")
}

/// Text always sorts by its bytes, as it does in these collations.
pub fn collation(written: Option<&ast::ObjectName>, data_type: FullType) -> Result<Option<String>> {
    let Some(written) = written else { return Ok(None) };
    if data_type.base.element().unwrap_or(data_type.base).category() != Category::String {
        let message = format!("collations are not supported by type {}", data_type.base);
        return Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
    }
    match name_parts(written)?.pop() {
        Some("default") => Ok(None),
        Some(name @ ("C" | "POSIX" | "C.utf8" | "ucs_basic")) => Ok(Some(name.to_owned())),
        _ => Err(Error::unsupported(format_args!("collation {written}"))),
    }
}

/// DEFAULT NULL is no default, unless it overrides a domain's.
pub fn default(cx: &mut Context, sql: &str, written: &Expression, column: &Column) -> Result<Option<Source>> {
    let (source, fixed) = bind(cx, sql, &written.text, |binder| {
        let bound = binder.assignment(&written.tree, column, Clause::Default)?;
        // A literal that depends on the clock is read once, here.
        let formula = (!binder.is_reusable()).then(|| plan::formula(binder, vec![bound])).transpose()?;
        Ok(formula.and_then(|formula| formula.constant(0).filter(|value| !value.is_null()).cloned()))
    })?;
    let is_null = matches!(&*written.tree, Expr::Value(literal) if literal.value == ast::Value::Null);
    Ok(match fixed {
        Some(value) => Some(Source { sql: quote_literal(&value.to_text(&Format::default())), ..source }),
        None => (!is_null || column.data_type.domain.is_some()).then_some(source),
    })
}

/// An expression over a table's row, and its type. Only a check may depend on anything else.
pub fn over_row(
    cx: &mut Context,
    sql: &str,
    written: &Expression,
    table: &Table,
    clause: Clause,
) -> Result<(Source, FullType)> {
    let entered = Arc::new(table.clone());
    let (mut source, (bound, data_type)) = bind(cx, sql, &written.text, |binder| {
        binder.enter_table(&entered, None);
        binder.expression(&written.tree, clause)
    })?;
    let mutable = match clause {
        Clause::IndexExpression => "functions in index expression must be marked IMMUTABLE",
        Clause::IndexPredicate => "functions in index predicate must be marked IMMUTABLE",
        _ => "generation expression is not immutable",
    };
    if clause != Clause::Check && !bound.is_immutable() {
        return Err(Error::new(SqlState::INVALID_OBJECT_DEFINITION, mutable));
    }
    let mut rewriter = Rewriter::new(&written.text);
    for parts in column_mentions(&parse_expression(&written.text)?) {
        let Some(own) = parts.last() else { continue };
        match table.column_position(&own.value).map(|at| table.columns[at].id) {
            Some(id) if !source.columns.contains(&id) => source.columns.push(id),
            None => refuse(own.value == table.name, "a whole row in a stored expression")?,
            Some(_) => {}
        }
        if parts.len() > 1 {
            rewriter.replace(
                position(&parts[0]),
                2 * parts.len() - 1,
                quote_identifier(&own.value).to_string(),
            );
        }
    }
    Ok((Source { sql: rewriter.finish(), ..source }, data_type))
}

pub fn rename_column(source: &mut Source, old: &str, new: &str) -> Result<()> {
    let mut rewriter = Rewriter::new(&source.sql);
    for name in
        column_mentions(&parse_expression(&source.sql)?).iter().flatten().filter(|name| name.value == old)
    {
        rewriter.replace(position(name), 1, quote_identifier(new).to_string());
    }
    source.sql = rewriter.finish();
    Ok(())
}

/// Keeps a type that came from a query, and not by its name, from being dropped.
pub fn hold_type(cx: &mut Context, data_type: FullType) -> Result<()> {
    let definer = |cx: &Context| {
        Ok::<_, Error>(
            crate::catalog::definer(&*cx.transaction.latest_catalog()?, data_type).map(|object| object.oid()),
        )
    };
    let Some(oid) = definer(cx)? else { return Ok(()) };
    cx.lock_object(oid, LockMode::AccessShare)?;
    definer(cx)?.map(drop).ok_or_else(|| crate::session::concurrent_change("DDL"))
}
