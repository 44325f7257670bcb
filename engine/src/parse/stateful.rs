//! The grammar of the statements on what a session keeps by name: prepared statements and cursors.

use sqlparser::ast;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::Statement;
use super::cursor::Cursor;
use super::utility::explainable;
use crate::error::{Error, Result, SqlState};

#[derive(Clone, Debug, PartialEq)]
pub struct Declare {
    pub name: String,
    pub is_binary: bool,
    /// `None` if neither SCROLL nor NO SCROLL was written.
    pub scrolls: Option<bool>,
    pub holds: bool,
    pub query: Statement,
}

/// Where FETCH or MOVE goes. ALL is the greatest count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Motion {
    /// Over so many rows, all of which it gives. Backwards if it is negative.
    Along(i64),
    Absolute(i64),
    Relative(i64),
}

pub fn prepare(cursor: &mut Cursor) -> Result<Statement> {
    let (name, types) =
        (cursor.name()?, cursor.optional_list(|cursor| cursor.delegate(Parser::parse_data_type))?);
    cursor.expect("as")?;
    Ok(Statement::Prepare { name, types, statement: Box::new(explainable(cursor)?) })
}

pub fn execute(cursor: &mut Cursor) -> Result<Statement> {
    let name = cursor.name()?;
    let arguments: Vec<ast::Expr> = cursor.optional_list(|cursor| Ok(*cursor.expression()?.tree))?;
    Ok(Statement::Execute { name, arguments })
}

pub fn deallocate(cursor: &mut Cursor) -> Result<Statement> {
    cursor.accept("prepare");
    name_or_all(cursor).map(Statement::Deallocate)
}

pub fn name_or_all(cursor: &mut Cursor) -> Result<Option<String>> {
    (!cursor.accept("all")).then(|| cursor.name()).transpose()
}

pub fn declare(cursor: &mut Cursor) -> Result<Statement> {
    let (name, mut is_binary, mut scrolls) = (cursor.name()?, false, None);
    while let Some(words) = cursor.accept_any(&["binary", "insensitive", "asensitive", "scroll", "no scroll"])
    {
        is_binary |= words == "binary";
        if words.ends_with("scroll") && scrolls.replace(words == "scroll") == Some(words != "scroll") {
            return Err(Error::new(
                SqlState::INVALID_CURSOR_DEFINITION,
                "cannot specify both SCROLL and NO SCROLL",
            ));
        }
    }
    cursor.expect("cursor")?;
    let holds = cursor.accept_any(&["with hold", "without hold"]) == Some("with hold");
    cursor.expect("for")?;
    Ok(Statement::Declare(Box::new(Declare {
        name,
        is_binary,
        scrolls,
        holds,
        query: Statement::Query(cursor.query()?),
    })))
}

pub fn fetch(cursor: &mut Cursor, gives_rows: bool) -> Result<Statement> {
    let count = |cursor: &mut Cursor| match cursor.peek() {
        Token::Number(..) | Token::Minus | Token::Plus => {
            let error = cursor.unexpected();
            cursor.number()?.parse::<i32>().map(|count| Some(i64::from(count))).map_err(|_| error)
        }
        _ => Ok(None),
    };
    const WORDS: [&str; 8] =
        ["next", "prior", "first", "last", "absolute", "relative", "forward", "backward"];
    let is_name = matches!(cursor.peek_ahead(1), Token::SemiColon | Token::EOF);
    let motion = match (!is_name).then(|| cursor.accept_any(&WORDS)).flatten() {
        Some("next") => Motion::Along(1),
        Some("prior") => Motion::Along(-1),
        Some("first") => Motion::Absolute(1),
        Some("last") => Motion::Absolute(-1),
        Some("absolute") => Motion::Absolute(count(cursor)?.ok_or_else(|| cursor.unexpected())?),
        Some("relative") => Motion::Relative(count(cursor)?.ok_or_else(|| cursor.unexpected())?),
        word => {
            let rows = if cursor.accept("all") { i64::MAX } else { count(cursor)?.unwrap_or(1) };
            Motion::Along(if word == Some("backward") { -rows } else { rows })
        }
    };
    cursor.accept_any(&["from", "in"]);
    Ok(Statement::Fetch { name: cursor.name()?, motion, gives_rows })
}
