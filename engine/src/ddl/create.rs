//! CREATE TABLE and CREATE INDEX.

use quire_storage::LockMode;
use sqlparser::ast;
use sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;

use super::edit::TableEdit;
use super::lookup::{self, duplicate_relation};
use super::{build, constraint, foreign_syntax, name_parts, qualify, refuse, skip_or_fail, syntax};
use crate::catalog::{IndexColumn, IndexKind, Oid, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::parse::{Place, checked_name, on_large_stack};

pub fn table(cx: &mut Context, sql: &str, statement: &ast::CreateTable) -> Result<()> {
    on_large_stack(|| check_clauses(statement))?;
    if let Some(first) = statement.name.0.first().and_then(|part| part.as_ident()) {
        checked_name(sql, first)?;
    }
    let name = qualify(cx, &statement.name)?;
    let schema = cx.connection.search_path().creation_schema(name.schema.as_deref(), &name.name);
    let schema = schema.map_err(|error| error.at(Place::of_name(&statement.name).resolve(sql)))?;
    if !lookup::claim(cx, &schema, &name.name, None)? {
        return skip_or_fail(cx, statement.if_not_exists, duplicate_relation(&name.name));
    }
    let mut edit =
        TableEdit::of_new(Table::new(Oid(cx.next_id()?), schema, name.name, build::create_space(cx)?));
    let mut constraints = Vec::new();
    for definition in &statement.columns {
        let column = syntax::column(sql, &edit.table.name, definition, &mut constraints)?;
        edit.add_column(cx, sql, &column)?;
    }
    for written in &statement.constraints {
        constraints.push(syntax::table_constraint(written)?);
    }
    constraint::add_all(cx, sql, &mut edit, constraints)?;
    edit.finish(cx)
}

fn check_clauses(statement: &ast::CreateTable) -> Result<()> {
    refuse(statement.temporary || statement.on_commit.is_some(), "CREATE TEMPORARY TABLE")?;
    refuse(statement.query.is_some(), "CREATE TABLE AS")?;
    refuse(statement.like.is_some(), "CREATE TABLE (LIKE ...)")?;
    refuse(statement.inherits.is_some(), "inheritance")?;
    refuse(statement.partition_by.is_some() || statement.partition_of.is_some(), "partitioning")?;
    match &statement.table_options {
        ast::CreateTableOptions::None => {}
        ast::CreateTableOptions::With(options) => syntax::check_storage_parameters(options)?,
        options => return Err(Error::unsupported(format_args!("CREATE TABLE ... {options}"))),
    }
    // The tree has some sixty fields. It must equal one that is rebuilt from those that are handled.
    let handled = CreateTableBuilder::new(statement.name.clone())
        .if_not_exists(statement.if_not_exists)
        .unlogged(statement.unlogged)
        .columns(statement.columns.clone())
        .constraints(statement.constraints.clone())
        .table_options(statement.table_options.clone());
    if handled.build() == *statement { Ok(()) } else { Err(foreign_syntax("CREATE TABLE")) }
}

pub fn index(cx: &mut Context, statement: &ast::CreateIndex) -> Result<()> {
    let ast::CreateIndex {
        name,
        table_name,
        using,
        columns,
        unique,
        // Readers are never held up, and writers always are.
        concurrently: _,
        r#async,
        if_not_exists,
        include,
        nulls_distinct,
        // Storage hints.
        with: _,
        predicate,
        index_options,
        alter_options,
    } = statement;
    let name = name.as_ref().map(name_parts).transpose()?.unwrap_or_default();
    if *r#async || name.len() > 1 || columns.is_empty() || index_options.len() + alter_options.len() > 0 {
        return Err(foreign_syntax("CREATE INDEX"));
    }
    if let Some(method) = using.as_ref().filter(|method| **method != ast::IndexType::BTree) {
        return Err(Error::unsupported(format_args!("an index USING {method}")));
    }
    refuse(!include.is_empty(), "INCLUDE")?;
    refuse(*nulls_distinct == Some(false), "NULLS NOT DISTINCT")?;
    refuse(predicate.is_some(), "a partial index")?;

    // PostgreSQL's SHARE would let two of these rewrite the table's one catalog row at once.
    let table_name = qualify(cx, table_name)?;
    let mut edit =
        TableEdit::of(lookup::lock_existing(cx, &table_name, LockMode::ShareRowExclusive)?.into_table()?);
    let columns = columns.iter().map(|column| index_column(&edit.table, column)).collect::<Result<_>>()?;
    let kind = if *unique { IndexKind::Unique } else { IndexKind::Plain };
    match constraint::add_index(cx, &mut edit.table, name.first().copied(), kind, columns) {
        Err(error) if error.state == SqlState::DUPLICATE_TABLE => skip_or_fail(cx, *if_not_exists, error),
        outcome => outcome.and_then(|()| edit.finish(cx)),
    }
}

fn index_column(table: &Table, column: &ast::IndexColumn) -> Result<IndexColumn> {
    let ast::IndexColumn { column: ast::OrderByExpr { expr, options, with_fill }, operator_class } = column;
    let ast::Expr::Identifier(name) = expr else {
        return Err(Error::unsupported("an index on an expression"));
    };
    if let Some(class) = operator_class {
        // These sort by bytes, as every index here does.
        let is_bytewise = name_parts(class)?.last().is_some_and(|name| name.ends_with("_pattern_ops"));
        refuse(!is_bytewise, &format!("operator class {class}"))?;
    }
    let descending = match (&options.sort, with_fill) {
        (None | Some(ast::OrderBySort::Asc), None) => false,
        (Some(ast::OrderBySort::Desc), None) => true,
        _ => return Err(foreign_syntax("CREATE INDEX")),
    };
    let missing =
        || Error::new(SqlState::UNDEFINED_COLUMN, format!("column \"{}\" does not exist", name.value));
    let position = table.column_position(&name.value).ok_or_else(missing)?;
    Ok(IndexColumn { position, descending, nulls_first: options.nulls_first.unwrap_or(descending) })
}
