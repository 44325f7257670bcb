//! The grammar of CREATE FUNCTION.

use sqlparser::ast::{DataType, ObjectName};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::Expression;
use super::clauses::{list, list_or_empty, refuse};
use crate::catalog::{ArgumentMode, Options};
use crate::error::{Error, Result};
use crate::functions::Volatility;
use crate::parse::cursor::Cursor;
use crate::parse::utility::{assignment, setting_or_all};

#[derive(Clone, Debug, PartialEq)]
pub struct CreateFunction {
    pub name: ObjectName,
    pub replace: bool,
    /// The columns of RETURNS TABLE come last.
    pub arguments: Vec<Parameter>,
    pub result: Option<DataType>,
    pub returns_set: bool,
    pub attributes: FunctionAttributes,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Parameter {
    pub name: Option<String>,
    pub mode: ArgumentMode,
    pub data_type: DataType,
    pub default: Option<Expression>,
}

/// `None` is what was not said.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FunctionAttributes {
    pub language: Option<String>,
    pub body: Option<FunctionBody>,
    pub volatility: Option<Volatility>,
    pub is_strict: Option<bool>,
    pub options: Options,
    /// SET and RESET, in order. No name is RESET ALL.
    pub settings: Vec<(Option<String>, Vec<String>)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FunctionBody {
    Text(String),
    Return(Expression),
}

pub fn create(cursor: &mut Cursor, replace: bool) -> Result<CreateFunction> {
    let (name, mut arguments) = (cursor.qualified_name()?, list_or_empty(cursor, parameter)?);
    let (mut result, mut returns_set) = (None, false);
    refuse(cursor, &[("returns trigger", "a trigger"), ("returns event_trigger", "a trigger")])?;
    if cursor.accept("returns table") {
        returns_set = true;
        arguments.extend(
            list(cursor, parameter)?
                .into_iter()
                .map(|column| Parameter { mode: ArgumentMode::Table, ..column }),
        );
    } else if cursor.peek_word(1) != Some("null") && cursor.accept("returns") {
        returns_set = cursor.accept("setof");
        result = Some(cursor.delegate(Parser::parse_data_type)?);
        refuse_column_type(cursor)?;
    }
    Ok(CreateFunction { name, replace, arguments, result, returns_set, attributes: attributes(cursor)? })
}

pub fn input_types(cursor: &mut Cursor) -> Result<Vec<DataType>> {
    let inputs = list_or_empty(cursor, parameter)?.into_iter().filter(|parameter| parameter.mode.is_input());
    Ok(inputs.map(|parameter| parameter.data_type).collect())
}

fn refuse_column_type(cursor: &Cursor) -> Result<()> {
    if *cursor.peek() == Token::Mod { Err(Error::unsupported("%TYPE")) } else { Ok(()) }
}

fn mode(cursor: &mut Cursor) -> Option<ArgumentMode> {
    Some(match cursor.accept_any(&["in out", "inout", "in", "out", "variadic"])? {
        "in" => ArgumentMode::In,
        "out" => ArgumentMode::Out,
        "variadic" => ArgumentMode::Variadic,
        _ => ArgumentMode::InOut,
    })
}

fn parameter(cursor: &mut Cursor) -> Result<Parameter> {
    let leading = mode(cursor);
    // It has no name if a type is all that there is.
    let unnamed = cursor.attempt(|cursor| {
        let data_type = cursor.delegate(Parser::parse_data_type).ok()?;
        let is_whole = matches!(cursor.peek(), Token::Comma | Token::RParen | Token::Eq | Token::Mod)
            || cursor.peek_word(0) == Some("default");
        is_whole.then_some(data_type)
    });
    let name = unnamed.is_none().then(|| cursor.label()).transpose()?;
    let mode = leading.or_else(|| mode(cursor)).unwrap_or(ArgumentMode::In);
    let data_type = unnamed.map_or_else(|| cursor.delegate(Parser::parse_data_type), Ok)?;
    refuse_column_type(cursor)?;
    let has_default = cursor.accept("default") || cursor.accept_token(Token::Eq);
    Ok(Parameter { name, mode, data_type, default: has_default.then(|| cursor.expression()).transpose()? })
}

pub fn attributes(cursor: &mut Cursor) -> Result<FunctionAttributes> {
    let mut attributes = FunctionAttributes::default();
    while !cursor.is_finished() && !cursor.accept("restrict") {
        let position = cursor.position();
        if attribute(cursor, &mut attributes)? {
            return Err(Error::syntax("conflicting or redundant options").at(position));
        }
    }
    Ok(attributes)
}

/// Reads one attribute, and returns whether it had been given already.
fn attribute(cursor: &mut Cursor, all: &mut FunctionAttributes) -> Result<bool> {
    const WORDS: [&str; 18] = [
        "language",
        "as",
        "return",
        "immutable",
        "stable",
        "volatile",
        "strict",
        "returns null on null input",
        "called on null input",
        "leakproof",
        "not leakproof",
        "external security",
        "security",
        "parallel",
        "cost",
        "rows",
        "set",
        "reset",
    ];
    refuse(
        cursor,
        &[
            ("begin atomic", "BEGIN ATOMIC"),
            ("window", "a window function of one's own"),
            ("support", "SUPPORT"),
            ("transform", "TRANSFORM"),
        ],
    )?;
    Ok(match cursor.accept_any(&WORDS).ok_or_else(|| cursor.unexpected())? {
        "language" => all.language.replace(cursor.scalar()?.to_lowercase()).is_some(),
        // A function in C has two strings.
        "as" => all
            .body
            .replace(FunctionBody::Text(cursor.separated(Token::Comma, Cursor::string)?.concat()))
            .is_some(),
        "return" => all.body.replace(FunctionBody::Return(cursor.expression()?)).is_some(),
        "immutable" => all.volatility.replace(Volatility::Immutable).is_some(),
        "stable" => all.volatility.replace(Volatility::Stable).is_some(),
        "volatile" => all.volatility.replace(Volatility::Volatile).is_some(),
        words @ ("strict" | "returns null on null input" | "called on null input") => {
            all.is_strict.replace(!words.starts_with("called")).is_some()
        }
        words @ ("leakproof" | "not leakproof") => {
            all.options.insert("leakproof".into(), (words == "leakproof").to_string()).is_some()
        }
        "set" => assignment(cursor)
            .map(|(name, values)| all.settings.push((Some(name), values)))
            .map(|()| false)?,
        "reset" => {
            setting_or_all(cursor).map(|name| all.settings.push((name, Vec::new()))).map(|()| false)?
        }
        words => all.options.insert(words.trim_start_matches("external ").into(), cursor.scalar()?).is_some(),
    })
}
