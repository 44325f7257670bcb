//! Reads the tokens of one statement by hand, and hands parts of it to `sqlparser`.

use sqlparser::ast;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::definition::{Expression, Written};
use super::dialect::Postgres15;
use super::rewrite::length_of;
use super::tokens::word;
use super::{checked_name, depth, syntax_error};
use crate::error::{Error, Result};

/// How deeply `sqlparser` may recurse: once for each expression, query or table inside another.
const MAX_NESTING: usize = 300;

pub struct Cursor<'a> {
    sql: &'a str,
    dialect: &'a Postgres15,
    parser: Parser<'a>,
}

impl<'a> Cursor<'a> {
    pub fn new(sql: &'a str, dialect: &'a Postgres15, tokens: Vec<TokenWithSpan>) -> Self {
        let parser =
            Parser::new(dialect).with_recursion_limit(MAX_NESTING).with_tokens_with_locations(tokens);
        Self { sql, dialect, parser }
    }

    pub fn into_tokens(self) -> Vec<TokenWithSpan> {
        self.parser.into_tokens()
    }

    /// Parses the next part with `sqlparser`.
    pub fn delegate<T>(
        &mut self,
        parse: impl FnOnce(&mut Parser<'a>) -> Result<T, ParserError>,
    ) -> Result<T> {
        parse(&mut self.parser).map_err(|error| match error {
            ParserError::RecursionLimitExceeded => depth::too_deep(),
            ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
                // The location is only to be had from the end of the message.
                let reported = message.rsplit_once(", Column: ").and_then(|(_, column)| column.parse().ok());
                self.error_at(reported.unwrap_or_else(|| self.position()))
            }
        })
    }

    fn error_at(&self, position: usize) -> Error {
        syntax_error(self.sql, position.max(self.dialect.furthest()))
    }

    /// A syntax error at the next token.
    pub fn unexpected(&self) -> Error {
        self.error_at(self.position())
    }

    pub fn position(&self) -> usize {
        match self.parser.peek_token_ref().span.start.column {
            0 => self.sql.chars().count() + 1,
            column => column as usize,
        }
    }

    pub fn peek(&self) -> &Token {
        &self.parser.peek_token_ref().token
    }

    pub fn token_ahead(&self, ahead: usize) -> &TokenWithSpan {
        self.parser.token_at(self.parser.index() + ahead)
    }

    pub fn peek_ahead(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    /// The unquoted word that is `ahead` tokens on, if that is one.
    pub fn peek_word(&self, ahead: usize) -> Option<&str> {
        word(self.parser.peek_nth_token_ref(ahead))
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.peek(), Token::SemiColon | Token::EOF)
    }

    pub fn finish(&mut self) -> Result<()> {
        // ORDER and GROUP are fine in themselves, and the error is in what follows them.
        if self.peek_word(1) != Some("by") && self.accept_any(&["order", "group"]).is_some() {
            return Err(self.unexpected());
        }
        if self.is_finished() { Ok(()) } else { Err(self.unexpected()) }
    }

    /// Takes these words, which single spaces separate, if they all come next.
    pub fn accept(&mut self, words: &str) -> bool {
        let found = words.split(' ').enumerate().all(|(ahead, word)| self.peek_word(ahead) == Some(word));
        if found {
            words.split(' ').for_each(|_| self.parser.advance_token());
        }
        found
    }

    /// Takes the first of these phrases that comes next.
    pub fn accept_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.accept(phrase))
    }

    pub fn expect(&mut self, words: &str) -> Result<()> {
        if words.split(' ').all(|word| self.accept(word)) { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn accept_token(&mut self, token: Token) -> bool {
        self.parser.consume_token(&token)
    }

    pub fn expect_token(&mut self, token: Token) -> Result<()> {
        if self.accept_token(token) { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn identifier(&mut self) -> Result<ast::Ident> {
        let identifier = self.delegate(Parser::parse_identifier)?;
        checked_name(self.sql, &identifier)?;
        Ok(identifier)
    }

    pub fn name(&mut self) -> Result<String> {
        Ok(self.identifier()?.value)
    }

    pub fn qualified_name(&mut self) -> Result<ast::ObjectName> {
        Ok(self.separated(Token::Period, Self::identifier)?.into())
    }

    /// Any word, reserved or not.
    pub fn label(&mut self) -> Result<String> {
        match self.peek() {
            Token::Word(_) => self.scalar(),
            _ => Err(self.unexpected()),
        }
    }

    /// A word, a string or a signed number, as text.
    pub fn scalar(&mut self) -> Result<String> {
        let text = match self.peek() {
            Token::Word(word) => word.value.clone(),
            Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => text.clone(),
            _ => return self.number(),
        };
        self.parser.advance_token();
        Ok(text)
    }

    pub fn string(&mut self) -> Result<String> {
        match self.peek() {
            Token::SingleQuotedString(_) | Token::EscapedStringLiteral(_) => self.scalar(),
            _ => Err(self.unexpected()),
        }
    }

    pub fn number(&mut self) -> Result<String> {
        let negative = !self.accept_token(Token::Plus) && self.accept_token(Token::Minus);
        let Token::Number(digits, _) = self.peek() else { return Err(self.unexpected()) };
        let text = if negative { format!("-{digits}") } else { digits.clone() };
        self.parser.advance_token();
        Ok(text)
    }

    /// `IS 'text'` or `IS NULL`.
    pub fn comment_text(&mut self) -> Result<Option<String>> {
        self.expect("is")?;
        (!self.accept("null")).then(|| self.string()).transpose()
    }

    /// Takes nothing unless `read` gives something.
    pub fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let start = self.parser.index();
        let found = read(self);
        while found.is_none() && self.parser.index() > start {
            self.parser.prev_token();
        }
        found
    }

    /// What `read` reads, with its text.
    pub fn written<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<Written<T>> {
        let start = self.position();
        Ok(Written { tree: read(self)?, text: text_between(self.sql, start, self.position()).to_owned() })
    }

    pub fn expression(&mut self) -> Result<Expression> {
        self.written(|cursor| cursor.limited(|parser| parser.parse_expr().map(Box::new)))
    }

    /// An expression with no operator outside its parentheses.
    pub fn operand(&mut self) -> Result<Expression> {
        self.written(|cursor| cursor.limited(|parser| parser.parse_subexpr(u8::MAX).map(Box::new)))
    }

    pub fn query(&mut self) -> Result<Box<ast::Query>> {
        self.limited(Parser::parse_query)
    }

    fn limited<T: ast::VisitMut>(
        &mut self,
        parse: impl FnOnce(&mut Parser<'a>) -> Result<T, ParserError>,
    ) -> Result<T> {
        let mut tree = self.delegate(parse)?;
        depth::limit(&mut tree).map(|()| tree)
    }

    /// One or more items.
    pub fn separated<T>(
        &mut self,
        separator: Token,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.parser.consume_token(&separator) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// A parenthesised list, if one comes next. Otherwise no items.
    pub fn optional_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if !self.accept_token(Token::LParen) {
            return Ok(Vec::new());
        }
        let items = self.separated(Token::Comma, item)?;
        self.expect_token(Token::RParen)?;
        Ok(items)
    }
}

/// The lexemes from one 1-based character offset up to another.
pub fn text_between(sql: &str, start: usize, end: usize) -> &str {
    let offset = |position: usize| {
        // This skips many characters at a time, as `char_indices` would not.
        let mut rest = sql.chars();
        position.checked_sub(2).and_then(|skipped| rest.nth(skipped));
        sql.len() - rest.as_str().len()
    };
    let text = &sql[offset(start)..offset(end.max(start))];
    &text[..length_of(text, usize::MAX)]
}
