//! Writing names and values into SQL text, and reading names back out of it.

use std::borrow::Cow;
use std::fmt;
use std::iter::Peekable;
use std::str::Chars;

use super::registry::Registry;
use super::{ScalarBody, string};
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{Any, Text};
use crate::types::text::{self, MAX_NAME_BYTES, is_space};
use crate::types::{Format, Type, Value};

/// The keywords that cannot be a bare name everywhere.
const KEYWORDS: &str = "\
    all analyse analyze and any array as asc asymmetric authorization between bigint binary bit boolean \
    both case cast char character check coalesce collate collation column concurrently constraint \
    create cross current_catalog current_date current_role current_schema current_time \
    current_timestamp current_user dec decimal default deferrable desc distinct do else end except \
    exists extract false fetch float for foreign freeze from full grant greatest group grouping having \
    ilike in initially inner inout int integer intersect interval into is isnull join lateral leading \
    least left like limit localtime localtimestamp national natural nchar none normalize not notnull \
    null nullif numeric offset on only or order out outer overlaps overlay placing position precision \
    primary real references returning right row select session_user setof similar smallint some \
    substring symmetric table tablesample then time timestamp to trailing treat trim true union unique \
    user using values varchar variadic verbose when where window with xmlattributes xmlconcat \
    xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi xmlroot xmlserialize xmltable";

pub(super) fn register(r: &mut Registry) {
    r.scalar("quote_ident", &[Text], Text, |a, _| Ok(Value::text(quote_identifier(a[0].as_str()?))));
    for ty in [Text, Any] {
        r.scalar("quote_literal", &[ty], Text, |a, context| quote_value(&a[0], context.format())).stable();
        r.scalar("quote_nullable", &[ty], Text, |a, context| quote_value(&a[0], context.format()))
            .stable()
            .takes_nulls();
    }
    let body: ScalarBody = |a, context| match &a[0] {
        Value::Null => Ok(Value::Null),
        template => format(template.as_str()?, &a[1..], context.format()).map(Value::from),
    };
    r.optional("parse_ident", (&[Text, Type::Bool], 1), Type::TEXT_ARRAY, |a, _| {
        split_identifiers(a[0].as_str()?, a.get(1).is_none_or(Value::is_true))
    });
    r.scalar("unistr", &[Text], Text, |a, _| unescape(a[0].as_str()?).map(Value::from));
    r.scalar("format", &[Text], Text, body).stable().takes_nulls();
    r.scalar("format", &[Text, Any], Text, body).stable().takes_nulls().variadic();
}

/// Puts a name in double quotes, unless it reads back as itself without them.
pub fn quote_identifier(name: &str) -> Cow<'_, str> {
    let is_plain = name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && !KEYWORDS.split(' ').any(|keyword| keyword == name);
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")).into() }
}

/// Writes a string literal that means the same whatever `standard_conforming_strings` is.
pub fn quote_literal(string: &str) -> String {
    let prefix = if string.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", string.replace('\'', "''").replace('\\', "\\\\"))
}

fn quote_value(value: &Value, format: &Format) -> Result<Value> {
    let quoted = match value {
        Value::Null => "NULL".to_owned(),
        Value::Bool(truth) => quote_literal(&truth.to_string()),
        other => quote_literal(&other.to_text(format)),
    };
    string::check_size(quoted.len())?;
    Ok(quoted.into())
}

/// The name of a relation, as a `regclass` spells it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QualifiedName {
    pub schema: Option<String>,
    pub name: String,
}

impl QualifiedName {
    /// Reads `name` or `schema.name`, folding to lower case whatever is not in double quotes.
    pub fn parse(input: &str) -> Result<Self> {
        let invalid = || Error::new(SqlState::INVALID_NAME, "invalid name syntax");
        let mut characters = input.chars().peekable();
        let mut parts = Vec::new();
        loop {
            parts.push(read_identifier(&mut characters).ok_or_else(invalid)?);
            match characters.next() {
                None => break,
                Some('.') if parts.len() < 2 => {}
                Some('.') => return Err(Error::unsupported("a relation name with more than two parts")),
                Some(_) => return Err(invalid()),
            }
        }
        Ok(Self { name: parts.pop().ok_or_else(invalid)?, schema: parts.pop() })
    }
}

impl fmt::Display for QualifiedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(schema) = &self.schema {
            write!(f, "{}.", quote_identifier(schema))?;
        }
        f.write_str(&quote_identifier(&self.name))
    }
}

/// Unless `strict`, whatever follows the last name is ignored.
fn split_identifiers(input: &str, strict: bool) -> Result<Value> {
    let invalid = || Error::invalid_parameter(format!("string is not a valid identifier: \"{input}\""));
    let mut is_quoted = false;
    let end = input.find(|next: char| {
        is_quoted ^= next == '"';
        !(is_quoted || next.is_alphanumeric() || !next.is_ascii() || is_space(next) || "_$.\"".contains(next))
    });
    let (mut characters, mut names) = (input[..end.unwrap_or(input.len())].chars().peekable(), Vec::new());
    while names.is_empty() || characters.next_if_eq(&'.').is_some() {
        let is_number =
            characters.clone().find(|next| !is_space(*next)).is_some_and(|first| first.is_ascii_digit());
        names.push(read_identifier(&mut characters).filter(|_| !is_number).ok_or_else(invalid)?);
    }
    if strict && (end.is_some() || characters.next().is_some()) { Err(invalid()) } else { Value::list(names) }
}

/// Reads `\XXXX`, `\+XXXXXX`, `\uXXXX` and `\UXXXXXXXX`.
fn unescape(mut input: &str) -> Result<String> {
    let mut units = Vec::new();
    while let Some((plain, rest)) = input.split_once('\\') {
        units.extend(plain.encode_utf16());
        let (start, end) = match rest.bytes().next() {
            Some(b'\\') => {
                units.push(b'\\'.into());
                input = &rest[1..];
                continue;
            }
            Some(b'u') => (1, 5),
            Some(b'+') => (1, 7),
            Some(b'U') => (1, 9),
            _ => (0, 4),
        };
        let digits = rest.get(start..end).filter(|digits| !digits.starts_with('+'));
        let code = digits.and_then(|digits| u32::from_str_radix(digits, 16).ok());
        let code = code.ok_or_else(|| Error::syntax("invalid Unicode escape"))?;
        match (u16::try_from(code), char::from_u32(code)) {
            (Ok(unit @ 1..), _) => units.push(unit),
            (Err(_), Some(character)) => units.extend_from_slice(character.encode_utf16(&mut [0; 2])),
            _ => return Err(Error::invalid_parameter(format!("invalid Unicode code point: {code:04X}"))),
        }
        input = &rest[end..];
    }
    units.extend(input.encode_utf16());
    String::from_utf16(&units).map_err(|_| Error::syntax("invalid Unicode surrogate pair"))
}

fn read_identifier(characters: &mut Peekable<Chars>) -> Option<String> {
    let skip_space =
        |characters: &mut Peekable<Chars>| while characters.next_if(|next| is_space(*next)).is_some() {};
    let mut name = String::new();
    skip_space(characters);
    if characters.next_if_eq(&'"').is_some() {
        loop {
            match characters.next()? {
                '"' if characters.next_if_eq(&'"').is_none() => break,
                character => name.push(character),
            }
        }
    } else {
        while let Some(character) = characters.next_if(|next| *next != '.' && !is_space(*next)) {
            name.push(character.to_ascii_lowercase());
        }
    }
    skip_space(characters);
    name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
    Some(name).filter(|name| !name.is_empty())
}

/// The `format` function, whose specifiers are `%[position$][-][width | *[position$]]type`.
fn format(template: &str, arguments: &[Value], settings: &Format) -> Result<String> {
    let mut reader = Specifiers { rest: template, arguments, next_argument: 0 };
    let mut out = String::new();
    while let Some((literal, rest)) = reader.rest.split_once('%') {
        string::push(&mut out, literal)?;
        reader.rest = rest;
        if reader.eat('%') {
            out.push('%');
            continue;
        }
        let position = reader.position()?;
        let mut left_aligned = false;
        while reader.eat('-') {
            left_aligned = true;
        }
        let width = reader.width(settings)?;
        let kind = reader.kind()?;
        let field = match (kind, reader.argument(position)?) {
            ('s', Value::Null) => String::new(),
            ('L', Value::Null) => "NULL".to_owned(),
            (_, Value::Null) => {
                let message = "null values cannot be formatted as an SQL identifier";
                return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message));
            }
            ('s', value) => value.to_text(settings),
            ('L', value) => quote_literal(&value.to_text(settings)),
            (_, value) => quote_identifier(&value.to_text(settings)).into_owned(),
        };
        let padding = (width.unsigned_abs() as usize).saturating_sub(field.chars().count());
        string::check_size(out.len() + field.len() + padding)?;
        let padding = " ".repeat(padding);
        out.extend(if left_aligned || width < 0 { [field, padding] } else { [padding, field] });
    }
    string::push(&mut out, reader.rest)?;
    Ok(out)
}

struct Specifiers<'a> {
    rest: &'a str,
    arguments: &'a [Value],
    next_argument: usize,
}

impl<'a> Specifiers<'a> {
    fn eat(&mut self, expected: char) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }

    fn number(&mut self) -> Result<Option<i64>> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        let parse = || {
            digits.parse::<i32>().map(i64::from).map_err(|_| Error::out_of_range("number is out of range"))
        };
        (!digits.is_empty()).then(parse).transpose()
    }

    /// Reads `n$` if it is next, as an index from 0.
    fn position(&mut self) -> Result<Option<usize>> {
        let start = self.rest;
        match self.number()?.filter(|_| self.eat('$')) {
            Some(0) => Err(Error::invalid_parameter(
                "format specifies argument 0, but arguments are numbered from 1",
            )),
            Some(position) => Ok(Some(position as usize - 1)),
            None => {
                self.rest = start;
                Ok(None)
            }
        }
    }

    fn width(&mut self, settings: &Format) -> Result<i64> {
        if !self.eat('*') {
            return Ok(self.number()?.unwrap_or(0));
        }
        let position = self.position()?;
        match self.argument(position)? {
            Value::Null => Ok(0),
            width => text::parse(Type::Int4, &width.to_text(settings), settings)?.as_int(),
        }
    }

    fn kind(&mut self) -> Result<char> {
        let message = match self.rest.chars().next() {
            Some(kind @ ('s' | 'I' | 'L')) if self.eat(kind) => return Ok(kind),
            Some(kind) => format!("unrecognized format() type specifier \"{kind}\""),
            None => "unterminated format() type specifier".to_owned(),
        };
        Err(Error::invalid_parameter(message).with_hint("For a single \"%\" use \"%%\"."))
    }

    fn argument(&mut self, position: Option<usize>) -> Result<&'a Value> {
        let index = position.unwrap_or(self.next_argument);
        self.next_argument = index + 1;
        self.arguments.get(index).ok_or_else(|| Error::invalid_parameter("too few arguments for format()"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relation_names_are_read_as_sql_reads_them() {
        for (input, expected) in
            [("Seq", "seq"), (" public . \"A.\"\"b\" ", "public.\"A.\"\"b\""), ("user", "\"user\"")]
        {
            assert_eq!(QualifiedName::parse(input).unwrap().to_string(), expected);
        }
        for input in ["", "a.", "a b", "\"a"] {
            assert_eq!(QualifiedName::parse(input).unwrap_err().state.code(), "42602", "{input}");
        }
    }
}
