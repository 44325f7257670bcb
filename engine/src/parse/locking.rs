//! The syntax of locks: the LOCK statement, and FOR UPDATE with its weaker forms.
//!
//! `sqlparser` knows two of the four forms, and one name after OF. So each clause is respelled in tokens as
//! `FOR UPDATE OF form.table.table`, which it reads, and [`RowLocking::of`] reads that back.

use quire_storage::LockMode;
use sqlparser::ast;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::cursor::Cursor;
use super::statement::Statement;
use super::tokens::{start_with, word};
use crate::error::{Error, Result};

const ROW_MODES: [(&str, LockMode); 4] = [
    ("for update", LockMode::UPDATE),
    ("for no key update", LockMode::NO_KEY_UPDATE),
    ("for share", LockMode::SHARE_ROW),
    ("for key share", LockMode::KEY_SHARE),
];

const TABLE_MODES: [(&str, LockMode); 8] = [
    ("access share", LockMode::AccessShare),
    ("row share", LockMode::RowShare),
    ("row exclusive", LockMode::RowExclusive),
    ("share update exclusive", LockMode::ShareUpdateExclusive),
    ("share row exclusive", LockMode::ShareRowExclusive),
    ("share", LockMode::Share),
    ("exclusive", LockMode::Exclusive),
    ("access exclusive", LockMode::AccessExclusive),
];

/// One locking clause of a query.
#[derive(Clone, Debug)]
pub struct RowLocking {
    pub mode: LockMode,
    /// None means all.
    pub tables: Vec<ast::Ident>,
    pub nonblock: Option<ast::NonBlock>,
}

impl RowLocking {
    pub fn of(ast::LockClause { lock_type: _, of, nonblock }: &ast::LockClause) -> Result<RowLocking> {
        let mut parts = of.iter().flat_map(|name| &name.0).filter_map(|part| part.as_ident());
        let form = parts.next().and_then(|form| ROW_MODES.iter().find(|(words, _)| *words == form.value));
        let (_, mode) = form.ok_or_else(|| Error::syntax("syntax error in a locking clause"))?;
        Ok(RowLocking { mode: *mode, tables: parts.cloned().collect(), nonblock: *nonblock })
    }
}

pub fn respell(tokens: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
    // GRANT OPTION FOR UPDATE locks nothing.
    let is_on_privileges = start_with(&tokens, "revoke") || start_with(&tokens, "alter default privileges");
    if is_on_privileges || !tokens.iter().any(|token| word(token) == Some("for")) {
        return Ok(tokens);
    }
    let (mut respelled, mut rest) = (Vec::new(), &tokens[..]);
    // Where the locking clauses that have just been passed begin, and where they end.
    let mut clauses = 0..0;
    while let Some(first) = rest.first() {
        // `sqlparser` reads LIMIT after them, but FETCH only before.
        if !clauses.is_empty()
            && clauses.end == respelled.len()
            && let Some(length) = fetch_length(rest)
        {
            respelled.splice(clauses.start..clauses.start, rest[..length].iter().cloned());
            (clauses, rest) = (0..0, &rest[length..]);
            continue;
        }
        if start_with(rest, "for read only") {
            rest = &rest[3..];
            continue;
        }
        let Some((form, _)) = ROW_MODES.iter().find(|(words, _)| start_with(rest, words)) else {
            respelled.push(first.clone());
            rest = &rest[1..];
            continue;
        };
        if clauses.end != respelled.len() {
            clauses.start = respelled.len();
        }
        let made = |token| TokenWithSpan::new(token, first.span);
        respelled.extend(["for", "update", "of"].map(Token::make_keyword).map(made));
        respelled.push(made(Token::make_word(form, Some('"'))));
        rest = &rest[form.split(' ').count()..];
        let mut has_name = start_with(rest, "of");
        while let (true, [_, name, after @ ..]) = (has_name, rest) {
            if let Some(TokenWithSpan { token: Token::Period, .. }) = after.first() {
                let message = format!("{} must specify unqualified relation names", form.to_uppercase());
                return Err(Error::syntax(message).at(name.span.start.column as usize));
            }
            respelled.extend([made(Token::Period), name.clone()]);
            (has_name, rest) = (after.first().is_some_and(|next| next.token == Token::Comma), after);
        }
        let (policy, after) = rest.split_at(if start_with(rest, "skip locked") {
            2
        } else {
            start_with(rest, "nowait").into()
        });
        respelled.extend_from_slice(policy);
        (clauses.end, rest) = (respelled.len(), after);
    }
    Ok(respelled)
}

/// How many tokens `[OFFSET n ROWS] FETCH FIRST n ROWS ONLY` takes up, if that comes first.
fn fetch_length(tokens: &[TokenWithSpan]) -> Option<usize> {
    const LONGEST: usize = 16;
    tokens.first().and_then(word).filter(|word| ["offset", "fetch"].contains(word))?;
    let last = tokens.iter().take(LONGEST).position(|token| matches!(word(token), Some("only" | "ties")))?;
    let is_plain = tokens[..last].iter().all(|token| token.token != Token::RParen);
    is_plain.then_some(last + 1)
}

/// What follows LOCK.
pub fn lock(cursor: &mut Cursor) -> Result<Statement> {
    cursor.accept("table");
    // No table has descendants, so ONLY and `*` change nothing.
    let tables = cursor.separated(Token::Comma, |cursor| {
        cursor.accept("only");
        let name = cursor.qualified_name()?;
        cursor.accept_token(Token::Mul);
        Ok(name)
    })?;
    let mut mode = LockMode::AccessExclusive;
    if cursor.accept("in") {
        let found = TABLE_MODES.iter().find(|(words, _)| cursor.accept(words));
        mode = found.ok_or_else(|| cursor.unexpected())?.1;
        cursor.expect("mode")?;
    }
    Ok(Statement::Lock { tables, mode, nowait: cursor.accept("nowait") })
}
