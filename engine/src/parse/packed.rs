//! The keys of ON CONFLICT and the columns of INSERT, where `sqlparser` reads only names. Anything more is carried
//! through it as one name in backticks, which no SQL can have, and is then read by itself.

use sqlparser::ast::{AccessExpr, Expr, Ident};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::cursor::text_between;
use super::definition::{IndexKey, index_key};
use super::tokens::{statements, word};
use crate::error::{Error, Result};

/// How far it is to the parenthesis that opens a list of either kind, if these tokens begin one.
fn list_opening(tokens: &[TokenWithSpan]) -> Option<usize> {
    let mut end = 2;
    match (word(tokens.first()?)?, word(tokens.get(1)?)?) {
        ("on", "conflict") => {}
        ("insert", "into") => {
            end = 3;
            while tokens.get(end)?.token == Token::Period || word(&tokens[end]) == Some("as") {
                end += 2;
            }
            // The parenthesis may be that of a query.
            let first = tokens.get(end + 1).filter(|first| matches!(first.token, Token::Word(_)))?;
            if matches!(word(first), Some("select" | "with" | "values")) {
                return None;
            }
        }
        _ => return None,
    }
    (tokens.get(end)?.token == Token::LParen).then_some(end)
}

pub fn pack(sql: &str, mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    // Each costs a pass over the statement. Past so many, the rest is a syntax error.
    let (mut at, mut allowance) = (0, super::MAX_DEPTH);
    while let Some(opening) =
        (at..tokens.len()).find_map(|start| Some(start + list_opening(&tokens[start..])?))
    {
        at = opening;
        while matches!(tokens[at].token, Token::LParen | Token::Comma) {
            let mut depth = 0;
            let Some(length) = tokens[at + 1..].iter().position(|token| {
                depth += i32::from(matches!(token.token, Token::LParen | Token::LBracket))
                    - i32::from(matches!(token.token, Token::RParen | Token::RBracket));
                depth < 0 || depth == 0 && token.token == Token::Comma
            }) else {
                return tokens;
            };
            if length > 1 {
                let Some(left) = allowance.checked_sub(1) else { return tokens };
                allowance = left;
                let (span, end) = (tokens[at + 1].span, tokens[at + 1 + length].span.start.column);
                let value = text_between(sql, span.start.column as usize, end as usize).to_owned();
                let packed = Token::Word(Word { value, quote_style: Some('`'), keyword: Keyword::NoKeyword });
                tokens.splice(at + 1..=at + length, [TokenWithSpan::new(packed, span)]);
            }
            at += 1 + length.min(1);
        }
    }
    tokens
}

/// The key that a name in a conflict's target stands for, unless it is just a column.
pub fn conflict_key(name: &Ident) -> Result<Option<IndexKey>> {
    let read = || {
        super::parse_tokens(
            &name.value,
            statements(&name.value, &|| Ok(()))?.pop().unwrap_or_default(),
            index_key,
            |_| Ok(()),
        )
    };
    (name.quote_style == Some('`')).then(read).transpose()
}

/// The column that a name in the list of an INSERT stands for, and the subscripts and fields after it.
pub fn inserted_part(name: &Ident) -> Result<(Ident, Vec<AccessExpr>)> {
    if name.quote_style != Some('`') {
        return Ok((name.clone(), Vec::new()));
    }
    let unreadable =
        || Error::syntax(format!("syntax error in \"{}\"", name.value)).at(super::position(name));
    let (column, path) = match super::parse_expression(&name.value).map_err(|_| unreadable())? {
        Expr::CompoundFieldAccess { root, access_chain } => match *root {
            Expr::Identifier(column) => (column, access_chain),
            _ => return Err(unreadable()),
        },
        Expr::CompoundIdentifier(mut names) => {
            (names.remove(0), names.into_iter().map(|name| AccessExpr::Dot(Expr::Identifier(name))).collect())
        }
        _ => return Err(unreadable()),
    };
    Ok((Ident { span: name.span, ..column }, path))
}
