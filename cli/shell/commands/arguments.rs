//! Reads a command's arguments by psql's rules.
//!
//! Single quotes are removed, and have escapes. Double quotes stay, as they matter in names. A variable is replaced
//! by its value, and a command in backquotes by what it prints.

use std::collections::VecDeque;
use std::process::Stdio;

use super::Takes;
use crate::shell::output::system;
use crate::shell::variables::{Expansion, Variables};

const UNTERMINATED: &str = "unterminated quoted string";

pub struct Argument {
    pub text: String,
    /// It ends in a quote, so a semicolon at its end is its own.
    pub is_quoted: bool,
}

impl Argument {
    pub fn without_semicolon(self) -> Option<String> {
        let trimmed = self.text.trim_end_matches(';');
        if self.is_quoted { Some(self.text) } else { (!trimmed.is_empty()).then(|| trimmed.to_owned()) }
    }
}

pub fn ends_word(character: char) -> bool {
    character.is_ascii_whitespace() || character == '\\'
}

/// Consumes the arguments, up to the next backslash. With no `variables`, nothing is looked up or run.
pub(super) fn read(
    text: &mut &str,
    takes: Takes,
    variables: Option<&Variables>,
) -> Result<VecDeque<Argument>, String> {
    let mut arguments = VecDeque::new();
    loop {
        *text = text.trim_start_matches([' ', '\t']);
        let takes_line =
            matches!(takes, Takes::Line) || (matches!(takes, Takes::Pipe(_)) && text.starts_with('|'));
        if text.is_empty() || text.starts_with(['\r', '\n']) || (!takes_line && text.starts_with('\\')) {
            return Ok(arguments);
        } else if takes_line {
            let (line, rest) = text.split_at(text.find(['\r', '\n']).unwrap_or(text.len()));
            arguments
                .push_back(Argument { text: line.trim_end().to_owned(), is_quoted: line.starts_with('|') });
            *text = rest;
        } else if text.starts_with(ends_word) {
            *text = &text[1..];
        } else {
            arguments.push_back(word(text, variables)?);
        }
    }
}

fn word(text: &mut &str, variables: Option<&Variables>) -> Result<Argument, String> {
    let mut word = Argument { text: String::new(), is_quoted: false };
    while let Some(first) = text.chars().next().filter(|first| !ends_word(*first)) {
        word.is_quoted = true;
        if let Some(Expansion::Typed { value, .. } | Expansion::Token(value)) =
            variables.and_then(|all| all.expand(text))
        {
            word.text.push_str(&value);
            continue;
        }
        *text = &text[first.len_utf8()..];
        match first {
            '\'' => word.text.push_str(&single_quoted(text)?),
            '"' | '`' => {
                let (quoted, rest) = text.split_once(first).ok_or(UNTERMINATED)?;
                match (first, variables) {
                    ('`', Some(variables)) => word.text.push_str(&output_of(quoted, variables)?),
                    _ => word.text.extend([first].into_iter().chain(quoted.chars()).chain([first])),
                }
                *text = rest;
            }
            _ => {
                word.text.push(first);
                word.is_quoted = false;
            }
        }
    }
    Ok(word)
}

fn single_quoted(text: &mut &str) -> Result<String, String> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    let number = |digits: &[u8], radix, most| {
        let count = digits.iter().take(most).take_while(|digit| char::from(**digit).is_digit(radix)).count();
        let value = digits[..count].iter().filter_map(|digit| char::from(*digit).to_digit(radix));
        (value.fold(0, |sum, digit| sum * radix + digit) as u8, count)
    };
    loop {
        let (byte, length) = match rest {
            [] | [b'\\'] => return Err(UNTERMINATED.to_owned()),
            [b'\'', b'\'', ..] => (b'\'', 2),
            [b'\'', ..] => break,
            [b'\\', b'0'..=b'7', ..] => (number(&rest[1..], 8, 3).0, 1 + number(&rest[1..], 8, 3).1),
            [b'\\', b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                (number(&rest[2..], 16, 2).0, 2 + number(&rest[2..], 16, 2).1)
            }
            [b'\\', letter, ..] => {
                (b"ntrbf".iter().position(|own| own == letter).map_or(*letter, |at| b"\n\t\r\x08\x0c"[at]), 2)
            }
            [other, ..] => (*other, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
    *text = &text[text.len() - rest.len() + 1..];
    String::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| "an escape makes invalid text".into())
}

/// In the command, `:name` is a variable's value, and `:'name'` is that as one word for the system's shell.
fn output_of(mut command: &str, variables: &Variables) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some(first) = command.chars().next() {
        let name = command.strip_prefix(":'").and_then(|rest| rest.split_once('\''));
        if let Some((value, rest)) = name.and_then(|(name, rest)| Some((variables.get(name)?, rest))) {
            expanded.push_str(&format!("'{}'", value.replace('\'', r"'\''")));
            command = rest;
        } else if let Some(Expansion::Typed { value, .. } | Expansion::Token(value)) =
            variables.expand(&mut command)
        {
            expanded.push_str(&value);
        } else {
            expanded.push(first);
            command = &command[first.len_utf8()..];
        }
    }
    let output = system(&expanded).stdin(Stdio::inherit()).stderr(Stdio::inherit()).output();
    let printed = output.map_err(|error| format!("could not run a command: {error}"))?.stdout;
    let printed =
        String::from_utf8(printed).map_err(|_| "the command printed something that is not UTF-8")?;
    Ok(printed.strip_suffix('\n').unwrap_or(&printed).to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(mut text: &str, takes: Takes) -> Result<(Vec<String>, &str), String> {
        let mut variables = Variables::default();
        variables.set("v", "it's")?;
        let arguments = read(&mut text, takes, Some(&variables))?;
        Ok((arguments.into_iter().filter_map(Argument::without_semicolon).collect(), text))
    }

    #[test]
    fn quotes_escapes_and_variables_make_words() {
        let (found, rest) =
            words(r#" 'it''s\t\101\x42é'  "a b"; ';' :v:'v' :none `echo :'v'`\\ select"#, Takes::Words(9))
                .unwrap();
        assert_eq!(found, ["it's\tABé", "\"a b\"", ";", "it's'it''s'", ":none", "it's"]);
        assert_eq!(rest, r"\\ select");
    }

    #[test]
    fn a_pipe_takes_the_rest_of_the_line() {
        assert_eq!(words(r" (a=b) |tr \\ ':v';", Takes::Pipe(9)).unwrap().0, ["(a=b)", r"|tr \\ ':v';"]);
    }

    #[test]
    fn an_open_quote_is_a_mistake() {
        for text in ["'a", "\"a", "`a", r"'a\"] {
            assert_eq!(words(text, Takes::Words(1)).unwrap_err(), UNTERMINATED);
        }
    }
}
