//! SQL text to syntax trees.
//!
//! `lexer` splits the text by PostgreSQL's lexical rules, and `tokens` hands the pieces to `sqlparser`,
//! which parses them under `dialect`'s corrections. `respell`, `utility` and `definition` supply what it lacks. `shape` runs on
//! the lexer alone, so that a statement seen before is never parsed again.
//!
//! What must stay true: no tree that leaves this module is much deeper than [`MAX_DEPTH`], so it can be
//! dropped on any stack; and a span's column is the 1-based character offset into the whole text.

pub mod access;
mod cursor;
pub mod definition;
mod depth;
mod dialect;

mod keywords;
mod lexer;
mod literal;
mod locking;
mod merge;
mod named_factor;
mod packed;
mod position;
mod respell;
mod rewrite;
mod shape;
mod stateful;
mod statement;
mod tokens;
mod traversal;
mod unsupported;
mod utility;

use sqlparser::ast;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::TokenWithSpan;

use self::cursor::Cursor;
pub use self::depth::{StackMark, on_large_stack, too_deep};
use self::dialect::Postgres15;
use self::lexer::Lexer;
pub use self::locking::RowLocking;
pub use self::merge::overriding as merge_overriding;
pub use self::named_factor::NamedFactor;
pub use self::packed::{conflict_key, inserted_part};
pub use self::position::{Place, checked_name, position};
pub use self::respell::{Exclusion, GROUPING_SETS, ROWS_FROM};
pub use self::rewrite::{Mention, Rewriter, column_mentions, mentions};
pub use self::shape::Shape;
pub use self::stateful::{Declare, Motion};
pub use self::statement::{
    Copy, CopySource, ExplainOptions, NamedOption, OptionValue, SettingChange, Statement, TransactionModes,
};
pub use self::traversal::{Traversal, TraversalKind};
use crate::error::{Error, Result};

/// How deeply expressions and queries may nest. Chains of AND and of OR are flat, and hardly count.
pub const MAX_DEPTH: usize = 1200;

/// Parses every statement of `sql`, skipping empty ones.
pub fn parse(sql: &str) -> Result<Vec<Statement>> {
    parse_ticking(sql, &|| Ok(()))
}

/// The same for text of any length. It stops if `tick` fails.
pub fn parse_ticking(sql: &str, tick: &dyn Fn() -> Result<()>) -> Result<Vec<Statement>> {
    let parse_one = |tokens| {
        tick()?;
        parse_tokens(sql, locking::respell(packed::pack(sql, tokens))?, utility::statement, limit_depth)
    };
    let statements = tokens::statements(sql, tick).and_then(|all| all.into_iter().map(parse_one).collect());
    statements.map_err(|error| access::discreet(sql, error))
}

/// Parses an expression that the catalog stored as text.
pub fn parse_expression(sql: &str) -> Result<ast::Expr> {
    let tokens = tokens::statements(sql, &|| Ok(()))?.pop().unwrap_or_default();
    parse_tokens(sql, locking::respell(tokens)?, |cursor| cursor.delegate(Parser::parse_expr), depth::limit)
}

/// The same for a query.
pub fn parse_query(sql: &str) -> Result<Box<ast::Query>> {
    let tokens = tokens::statements(sql, &|| Ok(()))?.pop().unwrap_or_default();
    parse_tokens(sql, locking::respell(tokens)?, |cursor| cursor.delegate(Parser::parse_query), depth::limit)
}

/// A syntax error at the lexeme that starts at this 1-based character offset.
pub fn syntax_error(sql: &str, position: usize) -> Error {
    let start = position.checked_sub(1).and_then(|index| sql.char_indices().nth(index));
    match start.and_then(|(offset, _)| Lexer::new(&sql[offset..]).next()?.ok()) {
        Some(lexeme) => Error::syntax(format!("syntax error at or near \"{}\"", lexeme.text)).at(position),
        None => Error::syntax("syntax error at end of input").at(sql.chars().count() + 1),
    }
}

fn parse_tokens<T>(
    sql: &str,
    tokens: Vec<TokenWithSpan>,
    rule: fn(&mut Cursor) -> Result<T>,
    limit_depth: fn(&mut T) -> Result<()>,
) -> Result<T> {
    match depth::stack_bytes(&tokens)? {
        None => apply_rule(sql, tokens, rule),
        Some(stack_bytes) => stacker::grow(stack_bytes, || {
            let mut tree = apply_rule(sql, tokens, rule)?;
            limit_depth(&mut tree).map(|()| tree)
        }),
    }
}

fn apply_rule<T>(sql: &str, tokens: Vec<TokenWithSpan>, rule: fn(&mut Cursor) -> Result<T>) -> Result<T> {
    let dialect = Postgres15::new(tokens.len());
    let mut cursor = Cursor::new(sql, &dialect, tokens);
    rule(&mut cursor).and_then(|tree| cursor.finish().map(|()| tree)).map_err(|error| {
        let tokens = cursor.into_tokens();
        let position = error.position.filter(|_| error.message.starts_with("syntax error"));
        let feature = position.and_then(|position| {
            unsupported::command(&tokens).or_else(|| unsupported::clause(&tokens, position))
        });
        feature.map_or(error, Error::unsupported)
    })
}

fn limit_depth(statement: &mut Statement) -> Result<()> {
    match statement {
        Statement::Query(query) => depth::limit(query),
        Statement::Standard(statement) => depth::limit(statement),
        Statement::Explain { statement, .. } | Statement::Prepare { statement, .. } => limit_depth(statement),
        Statement::Copy(copy) => match &mut copy.source {
            CopySource::Query(query) => depth::limit(query),
            CopySource::Table { .. } => depth::limit(&mut copy.filter),
        },
        _ => Ok(()),
    }
}
