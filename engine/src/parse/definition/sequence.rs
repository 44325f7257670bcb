//! The options of a sequence, or of an identity column.

use sqlparser::ast;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use crate::error::{Error, Result};
use crate::parse::cursor::Cursor;
use crate::types::{Type, text};

/// The options of CREATE and ALTER SEQUENCE. The outer `None` means that an option was not given.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SequenceOptions {
    pub data_type: Option<ast::DataType>,
    pub increment: Option<i64>,
    /// `Some(None)` is NO MINVALUE.
    pub min: Option<Option<i64>>,
    /// `Some(None)` is NO MAXVALUE.
    pub max: Option<Option<i64>>,
    pub start: Option<i64>,
    /// `Some(None)` is RESTART without a value.
    pub restart: Option<Option<i64>>,
    pub cache: Option<i64>,
    pub cycle: Option<bool>,
    /// `table.column`, perhaps with a schema. `Some(None)` is OWNED BY NONE.
    pub owned_by: Option<Option<ast::ObjectName>>,
    /// SEQUENCE NAME, which only an identity column may have.
    pub name: Option<ast::ObjectName>,
}

pub fn options(cursor: &mut Cursor) -> Result<SequenceOptions> {
    let mut options = SequenceOptions::default();
    while !cursor.is_finished() && *cursor.peek() != Token::RParen {
        option(cursor, &mut options)?;
    }
    Ok(options)
}

pub fn option(cursor: &mut Cursor, options: &mut SequenceOptions) -> Result<()> {
    let position = cursor.position();
    if read_option(cursor, options)? {
        Err(Error::syntax("conflicting or redundant options").at(position))
    } else {
        Ok(())
    }
}

/// Reads one option, and returns whether it had been given already.
fn read_option(cursor: &mut Cursor, options: &mut SequenceOptions) -> Result<bool> {
    let integer =
        |cursor: &mut Cursor| text::parse(Type::Int8, &cursor.number()?, &Default::default())?.as_int();
    Ok(if cursor.accept("as") {
        options.data_type.replace(cursor.delegate(Parser::parse_data_type)?).is_some()
    } else if cursor.accept_any(&["increment by", "increment"]).is_some() {
        options.increment.replace(integer(cursor)?).is_some()
    } else if cursor.accept_any(&["start with", "start"]).is_some() {
        options.start.replace(integer(cursor)?).is_some()
    } else if let Some(words) = cursor.accept_any(&["restart with", "restart"]) {
        let bare =
            words == "restart" && !matches!(cursor.peek(), Token::Number(..) | Token::Minus | Token::Plus);
        options.restart.replace((!bare).then(|| integer(cursor)).transpose()?).is_some()
    } else if let Some(words) = cursor.accept_any(&["minvalue", "no minvalue"]) {
        options.min.replace((words == "minvalue").then(|| integer(cursor)).transpose()?).is_some()
    } else if let Some(words) = cursor.accept_any(&["maxvalue", "no maxvalue"]) {
        options.max.replace((words == "maxvalue").then(|| integer(cursor)).transpose()?).is_some()
    } else if let Some(words) = cursor.accept_any(&["cycle", "no cycle"]) {
        options.cycle.replace(words == "cycle").is_some()
    } else if cursor.accept("sequence name") {
        options.name.replace(cursor.qualified_name()?).is_some()
    } else if cursor.accept("cache") {
        options.cache.replace(integer(cursor)?).is_some()
    } else {
        cursor.expect("owned by")?;
        options
            .owned_by
            .replace((!cursor.accept("none")).then(|| cursor.qualified_name()).transpose()?)
            .is_some()
    })
}
