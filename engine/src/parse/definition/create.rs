//! The grammar of CREATE.

use sqlparser::ast::{self, SetExpr};
use sqlparser::tokenizer::Token;

use super::clauses::{self, list_or_empty, refuse};
use super::{Definition, NewRelation, NewTable, Written, function, sequence, table};
use crate::catalog::{OnCommit, Options};
use crate::error::{Error, Result};
use crate::functions::quote_identifier;
use crate::parse::cursor::Cursor;
use crate::parse::{Statement, parse_query, stateful};

pub fn create(cursor: &mut Cursor) -> Result<Definition> {
    let replace = cursor.accept("or replace");
    let is_scoped = cursor.accept_any(&["global", "local"]).is_some();
    let persistence = cursor.accept_any(&["temporary", "temp", "unlogged"]);
    let is_temporary = persistence.is_some_and(|word| word != "unlogged");
    let kinds: &[_] = match (replace, persistence) {
        _ if is_scoped && !is_temporary => &[],
        (true, None) => &["view", "recursive view", "function"],
        (true, Some(_)) => &["view", "recursive view"],
        (false, Some(_)) => &["table", "view", "recursive view", "sequence"],
        (false, None) => &[
            "table",
            "view",
            "recursive view",
            "sequence",
            "function",
            "index",
            "unique index",
            "schema",
            "type",
            "domain",
        ],
    };
    let relation = |cursor: &mut Cursor| -> Result<_> {
        Ok(NewRelation {
            if_not_exists: cursor.accept("if not exists"),
            name: cursor.qualified_name()?,
            is_temporary,
        })
    };
    match cursor.accept_any(kinds).ok_or_else(|| cursor.unexpected())? {
        "table" => relation(cursor).and_then(|relation| create_table(cursor, relation)),
        "sequence" => Ok(Definition::CreateSequence {
            sequence: relation(cursor)?,
            options: sequence::options(cursor)?,
        }),
        "function" => Ok(Definition::CreateFunction(Box::new(function::create(cursor, replace)?))),
        words @ ("index" | "unique index") => {
            Ok(Definition::CreateIndex(Box::new(table::index(cursor, words != "index")?)))
        }
        "schema" => create_schema(cursor),
        "type" => create_type(cursor),
        "domain" => {
            let name = cursor.qualified_name()?;
            cursor.accept("as");
            let column = Box::new(table::column_named(cursor, "value".into(), &last_part(&name))?);
            Ok(Definition::CreateDomain { name, column })
        }
        words => {
            let view = NewRelation { name: cursor.qualified_name()?, is_temporary, if_not_exists: false };
            create_view(cursor, view, replace, words != "view")
        }
    }
}

pub(super) fn last_part(name: &ast::ObjectName) -> String {
    name.0.last().and_then(|part| part.as_ident()).map(|name| name.value.clone()).unwrap_or_default()
}

fn create_schema(cursor: &mut Cursor) -> Result<Definition> {
    let if_not_exists = cursor.accept("if not exists");
    let name = (cursor.peek_word(0) != Some("authorization")).then(|| cursor.name()).transpose()?;
    let owner =
        cursor.accept("authorization").then(|| crate::parse::access::role_name(cursor)).transpose()?;
    refuse(cursor, &[("create", "CREATE SCHEMA with objects"), ("grant", "CREATE SCHEMA with GRANT")])?;
    Ok(Definition::CreateSchema { name, if_not_exists, owner })
}

fn create_table(cursor: &mut Cursor, relation: NewRelation) -> Result<Definition> {
    refuse(cursor, &[("partition of", "partitioning"), ("of", "a typed table")])?;
    // Only CREATE TABLE AS has columns without types.
    let is_untyped = *cursor.peek() != Token::LParen
        || matches!(cursor.peek_ahead(2), Token::Comma | Token::RParen)
            && *cursor.peek_ahead(1) != Token::RParen;
    let (columns, name) = (
        if is_untyped { cursor.optional_list(Cursor::name)? } else { Vec::new() },
        last_part(&relation.name),
    );
    let elements =
        (!is_untyped).then(|| list_or_empty(cursor, |cursor| table::element(cursor, &name))).transpose()?;
    refuse(
        cursor,
        &[("inherits", "inheritance"), ("partition by", "partitioning"), ("with oids", "WITH OIDS")],
    )?;
    if cursor.accept("using") && cursor.name()? != "heap" {
        return Err(Error::unsupported("a table access method"));
    }
    let options = if cursor.accept("without oids") { Options::new() } else { clauses::options(cursor)? };
    let on_commit = match cursor
        .accept("on commit")
        .then(|| cursor.accept_any(&["preserve rows", "delete rows", "drop"]))
    {
        None => None,
        Some(None) => return Err(cursor.unexpected()),
        Some(Some("drop")) => Some(OnCommit::Drop),
        Some(Some("delete rows")) => Some(OnCommit::DeleteRows),
        Some(Some(_)) => Some(OnCommit::PreserveRows),
    };
    if cursor.accept("tablespace") {
        clauses::tablespace(cursor)?;
    }
    let table = NewTable { relation, options, on_commit };
    if let Some(elements) = elements {
        return Ok(Definition::CreateTable { table, elements });
    }
    cursor.expect("as")?;
    let query =
        if cursor.accept("execute") { stateful::execute(cursor)? } else { Statement::Query(cursor.query()?) };
    let with_data = cursor.accept_any(&["with data", "with no data"]) != Some("with no data");
    Ok(Definition::CreateTableAs { table, columns, query, with_data })
}

/// A query as a statement, which SELECT INTO makes a definition.
pub fn select_into(mut query: Box<ast::Query>) -> Result<Statement> {
    let mut body = &mut *query.body;
    let into = loop {
        body = match body {
            SetExpr::SetOperation { left, .. } => left,
            SetExpr::Query(inner) => &mut inner.body,
            SetExpr::Select(select) => break select.into.take(),
            _ => break None,
        };
    };
    let Some(ast::SelectInto { temporary, unlogged: _, table: _, targets }) = into else {
        return Ok(Statement::Query(query));
    };
    let name = match &targets[..] {
        [ast::Expr::Identifier(name)] => vec![name.clone()].into(),
        [ast::Expr::CompoundIdentifier(names)] => names.clone().into(),
        _ => return Err(Error::syntax("syntax error in INTO")),
    };
    let relation = NewRelation { name, is_temporary: temporary, if_not_exists: false };
    let (table, query) =
        (NewTable { relation, options: Options::new(), on_commit: None }, Statement::Query(query));
    Ok(Statement::Define(Box::new(Definition::CreateTableAs {
        table,
        columns: Vec::new(),
        query,
        with_data: true,
    })))
}

fn create_view(
    cursor: &mut Cursor,
    view: NewRelation,
    replace: bool,
    is_recursive: bool,
) -> Result<Definition> {
    let columns = if is_recursive {
        clauses::list(cursor, |cursor| cursor.name())?
    } else {
        cursor.optional_list(Cursor::name)?
    };
    let mut options = clauses::options(cursor)?;
    cursor.expect("as")?;
    let mut query = cursor.written(Cursor::query)?;
    if is_recursive {
        let list =
            columns.iter().map(|name| quote_identifier(name).to_string()).collect::<Vec<_>>().join(", ");
        let name = quote_identifier(&last_part(&view.name)).to_string();
        let text = format!("WITH RECURSIVE {name}({list}) AS ({}) SELECT {list} FROM {name}", query.text);
        query = Written { tree: parse_query(&text)?, text };
    }
    if let Some(words) =
        cursor.accept_any(&["with check option", "with cascaded check option", "with local check option"])
    {
        options
            .insert("check_option".into(), if words.contains("local") { "local" } else { "cascaded" }.into());
    }
    Ok(Definition::CreateView { view, replace, columns, options, query })
}

fn create_type(cursor: &mut Cursor) -> Result<Definition> {
    let name = cursor.qualified_name()?;
    refuse(cursor, &[("as range", "a range type")])?;
    if cursor.accept("as enum") {
        Ok(Definition::CreateEnum { name, labels: list_or_empty(cursor, |cursor| cursor.string())? })
    } else if cursor.accept("as") {
        let own = last_part(&name);
        Ok(Definition::CreateComposite {
            name,
            fields: list_or_empty(cursor, |cursor| table::column(cursor, &own))?,
        })
    } else {
        Err(Error::unsupported("a base type"))
    }
}
