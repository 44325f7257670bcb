//! Reading JSON text, either into a tree or a level at a time as it was written.

use std::borrow::Cow;

use super::{Json, MAX_DEPTH, MAX_VALUE_BYTES, NODE_WEIGHT_BYTES, too_deep, too_large};
use crate::error::{Error, Result, SqlState};
use crate::types::Text;

/// In the order that `jsonb` sorts them in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Null,
    String,
    Number,
    Boolean,
    Array,
    Object,
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["null", "string", "number", "boolean", "array", "object"][self as usize]
    }

    pub fn is_scalar(self) -> bool {
        self < Self::Array
    }

    fn of(token: &str) -> Self {
        match token.bytes().next() {
            Some(b'{') => Self::Object,
            Some(b'[') => Self::Array,
            Some(b'"') => Self::String,
            Some(b't' | b'f') => Self::Boolean,
            Some(b'n') => Self::Null,
            _ => Self::Number,
        }
    }
}

/// The text of one JSON value, without the spaces around it.
#[derive(Clone, Copy, Debug)]
pub struct Raw<'a>(&'a str);

impl<'a> Raw<'a> {
    /// For text that has been checked.
    pub fn new(text: &'a str) -> Self {
        Self(text.trim_matches(SPACES))
    }

    pub fn check(input: &str) -> Result<()> {
        let mut reader = Reader { rest: input };
        reader.skip(0)?;
        reader.end()
    }

    pub fn text(self) -> &'a str {
        self.0
    }

    pub fn kind(self) -> Kind {
        Kind::of(self.0)
    }

    /// What a string says.
    pub fn unquoted(self) -> Result<Cow<'a, str>> {
        unquote(self.0)
    }

    /// The members of an object, or the elements of an array under empty keys, as they were written.
    pub fn children(self) -> Result<Vec<(Cow<'a, str>, Self)>> {
        let mut reader = Reader { rest: self.0 };
        let (kind, mut children) = (Kind::of(reader.token()?), Vec::new());
        while !kind.is_scalar()
            && let Some(key) = reader.next_child(kind, children.is_empty())?
        {
            if children.len() == MAX_VALUE_BYTES / NODE_WEIGHT_BYTES {
                return Err(too_large());
            }
            let start = reader.rest;
            reader.skip(1)?;
            children.push((unquote(key)?, Self::new(&start[..start.len() - reader.rest.len()])));
        }
        Ok(children)
    }

    /// Every token, in order.
    pub fn tokens(self) -> impl Iterator<Item = &'a str> {
        let mut reader = Reader { rest: self.0 };
        std::iter::from_fn(move || reader.token().ok())
    }
}

pub(super) fn tree(input: &str) -> Result<Json> {
    let mut reader = Reader { rest: input };
    let tree = reader.tree(0, &mut 0)?;
    reader.end().map(|()| tree)
}

const SPACES: [char; 4] = [' ', '\t', '\n', '\r'];
const NO_KEY: &str = "\"\"";

fn invalid(detail: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json")
        .with_detail(detail)
}

fn expected(what: &str, found: &str) -> Error {
    invalid(format!("Expected {what}, but found \"{found}\"."))
}

struct Reader<'a> {
    rest: &'a str,
}

impl<'a> Reader<'a> {
    fn token(&mut self) -> Result<&'a str> {
        let rest = self.rest.trim_start_matches(SPACES);
        let length = match rest.bytes().next() {
            None => return Err(invalid("The input string ended unexpectedly.")),
            Some(b'{' | b'}' | b'[' | b']' | b',' | b':') => 1,
            Some(b'"') => string_length(rest)?,
            Some(_) => word_length(rest)?,
        };
        let token;
        (token, self.rest) = rest.split_at(length);
        Ok(token)
    }

    fn end(&mut self) -> Result<()> {
        match self.rest.trim_start_matches(SPACES) {
            "" => Ok(()),
            _ => Err(expected("end of input", self.token()?)),
        }
    }

    /// The token that starts a value.
    fn opening(&mut self, depth: usize) -> Result<&'a str> {
        match self.token()? {
            found @ ("}" | "]" | "," | ":") => Err(expected("JSON value", found)),
            "{" | "[" if depth == MAX_DEPTH => Err(too_deep()),
            token => Ok(token),
        }
    }

    /// Moves to the next value in an array or an object, and gives its key, or moves past the end.
    fn next_child(&mut self, parent: Kind, is_first: bool) -> Result<Option<&'a str>> {
        let closing = if parent == Kind::Array { ']' } else { '}' };
        if let Some(rest) = self.rest.trim_start_matches(SPACES).strip_prefix(closing) {
            self.rest = rest;
            return Ok(None);
        }
        if !is_first {
            match self.token()? {
                "," => {}
                found => return Err(expected(&format!("\",\" or \"{closing}\""), found)),
            }
        }
        if parent == Kind::Array {
            return Ok(Some(NO_KEY));
        }
        let key = self.token()?;
        if Kind::of(key) != Kind::String {
            return Err(expected(if is_first { "string or \"}\"" } else { "string" }, key));
        }
        match self.token()? {
            ":" => Ok(Some(key)),
            found => Err(expected("\":\"", found)),
        }
    }

    fn skip(&mut self, depth: usize) -> Result<()> {
        let (kind, mut is_first) = (Kind::of(self.opening(depth)?), true);
        while !kind.is_scalar() && self.next_child(kind, is_first)?.is_some() {
            self.skip(depth + 1)?;
            is_first = false;
        }
        Ok(())
    }

    fn tree(&mut self, depth: usize, weight_bytes: &mut usize) -> Result<Json> {
        let token = self.opening(depth)?;
        let (kind, mut children) = (Kind::of(token), Vec::new());
        while !kind.is_scalar()
            && let Some(key) = self.next_child(kind, children.is_empty())?
        {
            children.push((key, self.tree(depth + 1, weight_bytes)?));
        }
        let json = assemble(token, children)?;
        // A few bytes of text can make many of tree, as `1e100000` does.
        *weight_bytes +=
            if kind.is_scalar() { json.weight_bytes().min(MAX_VALUE_BYTES) } else { NODE_WEIGHT_BYTES };
        if *weight_bytes > MAX_VALUE_BYTES { Err(too_large()) } else { Ok(json) }
    }
}

fn assemble(token: &str, children: Vec<(&str, Json)>) -> Result<Json> {
    Ok(match Kind::of(token) {
        Kind::Null => Json::Null,
        Kind::String => Json::String(Text::new(unquote(token)?)),
        Kind::Number => Json::Number(token.parse()?),
        Kind::Boolean => Json::Bool(token == "true"),
        Kind::Array => Json::Array(children.into_iter().map(|(_, element)| element).collect()),
        Kind::Object => {
            let members = children.into_iter().map(|(key, value)| Ok((Text::new(unquote(key)?), value)));
            Json::object(members.collect::<Result<_>>()?)
        }
    })
}

fn string_length(rest: &str) -> Result<usize> {
    let mut characters = rest.char_indices().skip(1);
    while let Some((offset, character)) = characters.next() {
        match character {
            '"' => return Ok(offset + 1),
            '\\' => match characters.next() {
                Some((_, '"' | '\\' | '/' | 'b' | 'f' | 'n' | 'r' | 't')) | None => {}
                Some((_, 'u')) if characters.by_ref().take(4).all(|(_, digit)| digit.is_ascii_hexdigit()) => {
                }
                Some((_, 'u')) => {
                    return Err(invalid("\"\\u\" must be followed by four hexadecimal digits."));
                }
                Some((_, other)) => {
                    return Err(invalid(format!("Escape sequence \"\\{other}\" is invalid.")));
                }
            },
            ..' ' => {
                return Err(invalid(format!(
                    "Character with value {:#04x} must be escaped.",
                    character as u8
                )));
            }
            _ => {}
        }
    }
    Err(invalid(format!("Token \"{rest}\" is invalid.")))
}

/// Of a number, `true`, `false` or `null`.
fn word_length(rest: &str) -> Result<usize> {
    let is_inside = |character: char| character.is_alphanumeric() || "_+-.".contains(character);
    let length = rest.find(|character| !is_inside(character)).unwrap_or(rest.len());
    match &rest[..rest.ceil_char_boundary(length.max(1))] {
        "true" | "false" | "null" => Ok(length),
        word if is_number(word) => Ok(length),
        word => Err(invalid(format!("Token \"{word}\" is invalid."))),
    }
}

fn is_number(word: &str) -> bool {
    use crate::types::text::{is_digits, split_sign};
    let word = word.strip_prefix('-').unwrap_or(word);
    let (mantissa, exponent) = word.split_once(['e', 'E']).unwrap_or((word, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    [whole, fraction, split_sign(exponent).1].into_iter().all(is_digits)
        && (whole == "0" || !whole.starts_with('0'))
}

/// A `json` value may hold escapes that no text can, which fail only here.
fn unquote(token: &str) -> Result<Cow<'_, str>> {
    if !token.contains('\\') {
        return Ok(token.trim_matches('"').into());
    }
    match serde_json::from_str::<String>(token) {
        Ok(string) if string.contains('\0') => {
            Err(Error::new(SqlState::UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence")
                .with_detail("\\u0000 cannot be converted to text."))
        }
        Ok(string) => Ok(string.into()),
        Err(_) => Err(invalid("Unicode low surrogate must follow a high surrogate.")),
    }
}
