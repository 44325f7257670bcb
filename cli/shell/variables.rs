//! The shell's variables: the user's own, those that steer the shell, and those in which it reports.

use std::collections::BTreeMap;

use postgres_protocol::escape::{escape_identifier, escape_literal};

use super::splitter::is_letter_or_digit;
use crate::connection::Verbosity;

const PROMPT: &str = "%N %/%R%x%# ";

/// Those that steer the shell, each with its default and the words that it takes. With `on`, it takes any Boolean.
const CONTROLS: [(&str, &str, &[&str]); 11] = [
    ("AUTOCOMMIT", "on", &["on", "off"]),
    ("ECHO", "none", &["none", "errors", "queries", "all"]),
    ("ECHO_HIDDEN", "off", &["on", "off"]),
    ("ON_ERROR_ROLLBACK", "off", &["on", "off", "interactive"]),
    ("ON_ERROR_STOP", "off", &["on", "off"]),
    ("PROMPT1", PROMPT, &[]),
    ("PROMPT2", PROMPT, &[]),
    ("PROMPT3", ">> ", &[]),
    ("QUIET", "off", &["on", "off"]),
    ("SINGLELINE", "off", &["on", "off"]),
    ("VERBOSITY", "default", &["default", "verbose", "terse", "sqlstate"]),
];

pub struct Variables(BTreeMap<String, String>);

/// What a reference stands for.
pub enum Expansion {
    /// `:name`, whose value is read as if it had been typed.
    Typed { name: String, value: String },
    /// `:'name'`, `:"name"` or `:{?name}`, which is one token whatever it holds.
    Token(String),
}

impl Default for Variables {
    fn default() -> Variables {
        let reports = [("LAST_ERROR_MESSAGE", ""), ("LAST_ERROR_SQLSTATE", "00000")];
        let all = CONTROLS.iter().map(|(name, default, _)| (*name, *default)).chain(reports);
        Variables(all.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }
}

impl Variables {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn is(&self, name: &str, value: &str) -> bool {
        self.get(name) == Some(value)
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.is(name, "on")
    }

    pub fn verbosity(&self) -> Verbosity {
        match self.get("VERBOSITY") {
            Some("verbose") => Verbosity::Verbose,
            Some("terse") => Verbosity::Terse,
            Some("sqlstate") => Verbosity::SqlState,
            _ => Verbosity::Default,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = (&String, &String)> {
        self.0.iter()
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        if name.is_empty() || !name.bytes().all(is_letter_or_digit) {
            return Err(format!("invalid variable name: \"{name}\""));
        }
        let words = CONTROLS.iter().find(|(known, ..)| *known == name).map_or(&[][..], |(.., words)| words);
        let value = match (words.iter().find(|word| word.eq_ignore_ascii_case(value)), words) {
            (Some(word), _) => word,
            (None, []) => value,
            (None, ["on", ..]) if value.is_empty() => "on",
            (None, ["on", ..]) if let Ok(is_on) = switch(value) => on_or_off(is_on),
            (None, _) => {
                return Err(format!(
                    "unrecognized value \"{value}\" for {name}: expected {}",
                    words.join(", ")
                ));
            }
        };
        self.report(name, value);
        Ok(())
    }

    /// Sets one of the shell's own, which needs no checking.
    pub fn report(&mut self, name: &str, value: &str) {
        self.0.insert(name.to_owned(), value.to_owned());
    }

    pub fn unset(&mut self, name: &str) {
        match CONTROLS.iter().find(|(known, ..)| *known == name) {
            Some((_, _, ["on", ..])) => self.report(name, "off"),
            Some((_, default, _)) => self.report(name, default),
            None => drop(self.0.remove(name)),
        }
    }

    /// Consumes the reference that `text` starts with, if it is to a variable that is set.
    pub fn expand(&self, text: &mut &str) -> Option<Expansion> {
        let (opening, closing) = [(":'", "'"), (":\"", "\""), (":{?", "}"), (":", "")]
            .into_iter()
            .find(|(opening, _)| text.starts_with(opening))?;
        let rest = &text[opening.len()..];
        let (name, rest) = rest.split_at(rest.bytes().take_while(|byte| is_letter_or_digit(*byte)).count());
        let rest = rest.strip_prefix(closing)?;
        let expansion = match (closing, self.get(name)) {
            ("}", value) => Expansion::Token(if value.is_some() { "TRUE" } else { "FALSE" }.to_owned()),
            ("'", value) => Expansion::Token(escape_literal(value?)),
            ("\"", value) => Expansion::Token(escape_identifier(value?)),
            (_, value) => Expansion::Typed { name: name.to_owned(), value: value?.to_owned() },
        };
        *text = rest;
        Some(expansion)
    }
}

/// A Boolean, or enough of its start to tell.
pub fn switch(value: &str) -> Result<bool, String> {
    let lower = value.to_ascii_lowercase();
    let begins =
        |words: [&str; 4]| !["", "o"].contains(&&*lower) && words.iter().any(|word| word.starts_with(&lower));
    match (begins(["on", "true", "yes", "1"]), begins(["off", "false", "no", "0"])) {
        (false, false) => Err(format!("unrecognized value \"{value}\": expected on or off")),
        (is_on, _) => Ok(is_on),
    }
}

pub fn on_or_off(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}
