//! The keys of ON CONFLICT, where `sqlparser` reads only names. Any other key is carried through it as one name
//! in backticks, which no SQL can have, and is then read as an index's key is.

use sqlparser::ast::Ident;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::cursor::text_between;
use super::definition::{IndexKey, index_key};
use super::tokens::{statements, word};
use crate::error::Result;

pub fn pack(sql: &str, mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut at = 0;
    while let Some(found) = tokens[at..].windows(3).position(|three| {
        (word(&three[0]), word(&three[1]), &three[2].token) == (Some("on"), Some("conflict"), &Token::LParen)
    }) {
        at += found + 2;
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
pub fn unpack(name: &Ident) -> Result<Option<IndexKey>> {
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
