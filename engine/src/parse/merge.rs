//! The grammar of MERGE. `sqlparser` has a tree for it, but reads too little of PostgreSQL's and much of others'.
//!
//! In that tree DEFAULT VALUES is an insert of `Row`, and OVERRIDING is the insert's predicate: true for SYSTEM.

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{self, MergeAction, MergeClauseKind, MergeInsertKind, SetExpr, TableFactor};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::cursor::Cursor;
use super::tokens::word;
use super::{Statement, parse_query};
use crate::error::{Error, Result};

/// Whether the statement that comes next is a MERGE, perhaps after WITH.
pub fn is_next(cursor: &Cursor) -> bool {
    let is_merge =
        |ahead| [0, 1].map(|next| word(cursor.token_ahead(ahead + next))) == [Some("merge"), Some("into")];
    let mut ahead = (0..).take_while(|ahead| cursor.token_ahead(*ahead).token != Token::EOF);
    let mut depth = 0;
    is_merge(0)
        || cursor.peek_word(0) == Some("with")
            && ahead.any(|ahead| {
                let token = &cursor.token_ahead(ahead).token;
                depth += i64::from(*token == Token::LParen) - i64::from(*token == Token::RParen);
                depth == 0 && is_merge(ahead)
            })
}

pub fn statement(cursor: &mut Cursor) -> Result<Statement> {
    if !cursor.accept("with") {
        return merge(cursor).map(|merge| Statement::Standard(Box::new(merge)));
    }
    let recursive = cursor.accept("recursive");
    let cte_tables = cursor.separated(Token::Comma, |cursor| cursor.delegate(Parser::parse_cte))?;
    let mut query = parse_query("SELECT")?;
    query.with = Some(ast::With { with_token: AttachedToken::empty(), recursive, cte_tables });
    *query.body = SetExpr::Merge(merge(cursor)?);
    Ok(Statement::Query(query))
}

fn merge(cursor: &mut Cursor) -> Result<ast::Statement> {
    cursor.expect("merge into")?;
    let table = cursor.delegate(Parser::parse_table_factor)?;
    cursor.expect("using")?;
    let table_with_joins = Box::new(cursor.delegate(Parser::parse_table_and_joins)?);
    cursor.expect("on")?;
    let (on, mut clauses) = (Box::new(cursor.delegate(Parser::parse_expr)?), Vec::<ast::MergeClause>::new());
    while clauses.is_empty() || !cursor.is_finished() {
        let next = clause(cursor)?;
        if clauses
            .iter()
            .any(|earlier| earlier.clause_kind == next.clause_kind && earlier.predicate.is_none())
        {
            return Err(Error::syntax("unreachable WHEN clause specified after unconditional WHEN clause"));
        }
        clauses.push(next);
    }
    Ok(ast::Statement::Merge(ast::Merge {
        merge_token: AttachedToken::empty(),
        optimizer_hints: Vec::new(),
        into: true,
        table,
        source: TableFactor::NestedJoin { table_with_joins, alias: None },
        on,
        clauses,
        output: None,
    }))
}

fn clause(cursor: &mut Cursor) -> Result<ast::MergeClause> {
    cursor.expect("when")?;
    let is_matched = !cursor.accept("not");
    cursor.expect("matched")?;
    let predicate = cursor.accept("and").then(|| cursor.delegate(Parser::parse_expr)).transpose()?;
    cursor.expect("then")?;
    let action = if cursor.accept("do nothing") {
        MergeAction::DoNothing { do_token: AttachedToken::empty(), nothing_token: AttachedToken::empty() }
    } else if !is_matched {
        cursor.expect("insert").and_then(|()| insert(cursor))?
    } else if cursor.accept("delete") {
        MergeAction::Delete { delete_token: AttachedToken::empty() }
    } else {
        cursor.expect("update set")?;
        let assignments =
            cursor.separated(Token::Comma, |cursor| cursor.delegate(Parser::parse_assignment))?;
        MergeAction::Update(ast::MergeUpdateExpr {
            update_token: AttachedToken::empty(),
            kind: ast::MergeUpdateKind::Set(assignments),
            update_predicate: None,
            delete_predicate: None,
        })
    };
    let clause_kind = if is_matched { MergeClauseKind::Matched } else { MergeClauseKind::NotMatched };
    Ok(ast::MergeClause { when_token: AttachedToken::empty(), clause_kind, predicate, action })
}

fn insert(cursor: &mut Cursor) -> Result<MergeAction> {
    let columns = cursor.optional_list(Cursor::qualified_name)?;
    let overriding = cursor.accept_any(&["overriding system value", "overriding user value"]);
    let kind = if columns.is_empty() && overriding.is_none() && cursor.accept("default values") {
        MergeInsertKind::Row
    } else {
        cursor.expect("values")?;
        let values = cursor.delegate(|parser| parser.parse_values(false, false))?;
        if values.rows.len() > 1 {
            return Err(Error::syntax("syntax error at or near \",\""));
        }
        MergeInsertKind::Values(values)
    };
    Ok(MergeAction::Insert(ast::MergeInsertExpr {
        insert_token: AttachedToken::empty(),
        columns,
        kind_token: AttachedToken::empty(),
        kind,
        insert_predicate: overriding
            .map(|words| ast::Expr::value(ast::Value::Boolean(words.contains("system")))),
    }))
}

/// What the OVERRIDING clause of an insert says.
pub fn overriding(insert: &ast::MergeInsertExpr) -> Option<ast::InsertOverriding> {
    let ast::Expr::Value(is_system) = insert.insert_predicate.as_ref()? else { return None };
    let is_system = is_system.value == ast::Value::Boolean(true);
    Some(if is_system { ast::InsertOverriding::System } else { ast::InsertOverriding::User })
}
