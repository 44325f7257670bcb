//! The clauses that several definitions share.

use sqlparser::ast::ObjectName;
use sqlparser::tokenizer::Token;

use super::{Expression, OptionChanges};
use crate::catalog::{Deferral, Options};
use crate::error::{Error, Result};
use crate::parse::cursor::Cursor;

pub fn parenthesized(cursor: &mut Cursor) -> Result<Expression> {
    cursor.expect_token(Token::LParen)?;
    let expression = cursor.expression()?;
    cursor.expect_token(Token::RParen).map(|()| expression)
}

/// A list in parentheses that must come next, and may not be empty.
pub fn list<T>(cursor: &mut Cursor, item: impl FnMut(&mut Cursor) -> Result<T>) -> Result<Vec<T>> {
    if *cursor.peek() == Token::LParen { cursor.optional_list(item) } else { Err(cursor.unexpected()) }
}

/// The same, but it may be empty.
pub fn list_or_empty<T>(cursor: &mut Cursor, item: impl FnMut(&mut Cursor) -> Result<T>) -> Result<Vec<T>> {
    cursor.expect_token(Token::LParen)?;
    let items =
        if *cursor.peek() == Token::RParen { Vec::new() } else { cursor.separated(Token::Comma, item)? };
    cursor.expect_token(Token::RParen).map(|()| items)
}

pub fn cascade(cursor: &mut Cursor) -> bool {
    cursor.accept_any(&["cascade", "restrict"]) == Some("cascade")
}

/// A table's name. No table has descendants, so ONLY and `*` change nothing.
pub fn table_name(cursor: &mut Cursor) -> Result<ObjectName> {
    let is_enclosed = cursor.accept("only") && cursor.accept_token(Token::LParen);
    let name = cursor.qualified_name()?;
    if is_enclosed {
        cursor.expect_token(Token::RParen)?;
    }
    cursor.accept_token(Token::Mul);
    Ok(name)
}

pub fn collation(cursor: &mut Cursor) -> Result<Option<ObjectName>> {
    cursor.accept("collate").then(|| cursor.qualified_name()).transpose()
}

/// The list after WITH or SET, or with `resets` that after RESET.
pub fn option_changes(cursor: &mut Cursor, resets: bool) -> Result<OptionChanges> {
    list(cursor, |cursor| {
        let name = cursor.separated(Token::Period, Cursor::label)?.join(".");
        let value = if !resets && cursor.accept_token(Token::Eq) { cursor.scalar()? } else { "true".into() };
        Ok((name, (!resets).then_some(value)))
    })
}

/// `WITH (...)`, if it comes next.
pub fn options(cursor: &mut Cursor) -> Result<Options> {
    let changes = if cursor.accept("with") { option_changes(cursor, false)? } else { Vec::new() };
    Ok(changes.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
}

/// The name after TABLESPACE.
pub fn tablespace(cursor: &mut Cursor) -> Result<()> {
    if cursor.name()? == "pg_default" { Ok(()) } else { Err(Error::unsupported("TABLESPACE")) }
}

/// DEFERRABLE and INITIALLY, in either order.
pub fn deferral(cursor: &mut Cursor) -> Result<Deferral> {
    let (mut deferrable, mut deferred) = (None, None);
    loop {
        let position = cursor.position();
        let (slot, is_set) = match cursor.accept_any(&[
            "deferrable",
            "not deferrable",
            "initially deferred",
            "initially immediate",
        ]) {
            Some(words) if words.starts_with("initially") => (&mut deferred, words == "initially deferred"),
            Some(words) => (&mut deferrable, words == "deferrable"),
            None => break,
        };
        if slot.replace(is_set) == Some(!is_set) {
            return Err(Error::syntax("conflicting constraint properties").at(position));
        } else if (deferrable, deferred) == (Some(false), Some(true)) {
            return Err(
                Error::syntax("constraint declared INITIALLY DEFERRED must be DEFERRABLE").at(position)
            );
        }
    }
    Ok(match (deferrable, deferred) {
        (_, Some(true)) => Deferral::InitiallyDeferred,
        (Some(true), _) => Deferral::InitiallyImmediate,
        _ => Deferral::NotDeferrable,
    })
}

/// Fails with 0A000 if one of these phrases comes next. Each is paired with the name of its feature.
pub fn refuse(cursor: &mut Cursor, phrases: &[(&str, &str)]) -> Result<()> {
    phrases
        .iter()
        .find(|(words, _)| cursor.accept(words))
        .map_or(Ok(()), |(_, feature)| Err(Error::unsupported(feature)))
}
