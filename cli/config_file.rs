//! Reads a TOML file of settings, in any encoding and with any line ends.
//!
//! An error names the line and the key. It never quotes a line or a value, either of which may be a secret.

use std::path::Path;

use serde::de::{self, DeserializeOwned, Visitor};
use toml::de::DeTable;

use crate::{Failure, text};

/// `T` is a struct, whose fields are the only keys allowed.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, Failure> {
    let failure = |why: String| Failure::General(format!("could not read {}: {why}", path.display()));
    let (source, detected) = text::read_settings(path).map_err(|error| match error {
        text::Error::Io(error) => failure(error.to_string()),
        error => failure(format!("{error}; save it as UTF-8")),
    })?;
    if detected.is_guess() {
        eprintln!("quire: {} is not UTF-8, and is read as {}", path.display(), detected.encoding.name());
    }
    parse(&source).map_err(failure)
}

fn parse<T: DeserializeOwned>(source: &str) -> Result<T, String> {
    let line_at = |offset: usize| source.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
    let start = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
    let table = DeTable::parse(source).map_err(|error| {
        let line = line_at(start(&error));
        format!("line {line}: {}", cause(source.lines().nth(line - 1).unwrap_or_default(), error.message()))
    })?;
    let known = keys_of::<T>();
    let mut keys: Vec<_> =
        table.get_ref().keys().map(|key| (key.span().start, key.get_ref().as_ref())).collect();
    keys.sort_unstable();
    if let Some((offset, key)) = keys.iter().find(|(_, key)| !known.contains(key)) {
        let spelled = || known.iter().copied().filter(|key| !key.contains('_'));
        let mut advice = text::suggestion(key, spelled());
        if advice.is_empty() {
            advice = format!("; the keys are {}", spelled().collect::<Vec<_>>().join(", "));
        }
        return Err(format!("line {}: unknown key \"{}\"{advice}", line_at(*offset), text::visible(key)));
    }
    toml::from_str(source).map_err(|error| {
        let offset = start(&error);
        let key = keys.iter().rfind(|(start, _)| *start <= offset).map_or("", |(_, key)| key);
        // serde quotes the value before it says what it expected.
        let why = match error.message().rsplit_once(", expected ") {
            Some((_, kind)) if kind.starts_with(['i', 'u']) && kind[1..].parse::<u8>().is_ok() => {
                "expected a whole number in range, without quotes".to_owned()
            }
            Some((_, "a boolean")) => "expected true or false, without quotes".to_owned(),
            Some((_, kind)) => format!("expected {kind}"),
            None if error.message().contains("socket address") => "expected \"IP:PORT\"".to_owned(),
            None if error.message().starts_with("duplicate") => "it is set twice".to_owned(),
            None => "it is not valid".to_owned(),
        };
        format!("line {}: wrong value for \"{key}\": {why}", line_at(offset))
    })
}

/// The parser's complaint, unless the line shows a usual mishap of copying and pasting.
fn cause<'a>(line: &str, complaint: &'a str) -> &'a str {
    match line {
        _ if line.trim_start().starts_with("```") => "this is a Markdown code fence; delete it",
        _ if line.contains(['\u{a0}', '\u{202f}']) => {
            "it has a no-break space; type a plain space in its place"
        }
        _ if line.contains(['“', '”', '‘', '’']) => {
            "it has curly quotes; type straight ones in their place"
        }
        _ if complaint.contains("escape") || complaint.contains("unicode") => {
            "a backslash in double quotes starts an escape; put the value in single quotes"
        }
        _ => complaint,
    }
}

/// The names of a struct's fields, which serde hands to whatever deserializes it.
fn keys_of<T: DeserializeOwned>() -> &'static [&'static str] {
    struct Listener<'a>(&'a mut &'static [&'static str]);

    impl<'de> de::Deserializer<'de> for Listener<'_> {
        type Error = de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("there are no values here"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
            newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut keys: &[&str] = &[];
    drop(T::deserialize(Listener(&mut keys)));
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(rename_all = "kebab-case")]
    struct Settings {
        #[serde(alias = "peer_listen")]
        peer_listen: Option<std::net::SocketAddr>,
        priority: Option<i32>,
    }

    #[test]
    fn a_key_may_be_spelled_with_either_dash() {
        let settings = Settings { peer_listen: "127.0.0.1:7".parse().ok(), priority: None };
        assert_eq!(parse("peer_listen = '127.0.0.1:7'"), Ok(settings));
    }

    #[test]
    fn a_mistake_is_named_and_its_value_is_not() {
        for (source, complaint) in [
            ("\nprority = 1", "line 2: unknown key \"prority\"; did you mean \"priority\"?"),
            ("password = 'hunter2'", "line 1: unknown key \"password\"; the keys are peer-listen, priority"),
            ("[server]\npriority = 1", "line 1: unknown key \"server\""),
            ("\npriority = 'hunter2'", "line 2: wrong value for \"priority\": expected a whole number"),
            ("peer-listen = 'hunter2'", "line 1: wrong value for \"peer-listen\": expected \"IP:PORT\""),
            ("priority = 1\npassword = hunter2", "line 2: "),
            ("priority\u{a0}= 1", "line 1: it has a no-break space"),
            ("peer-listen = “hunter2”", "line 1: it has curly quotes"),
            ("peer-listen = \"C:\\hunter2\"", "line 1: a backslash"),
            ("```toml\npriority = 1\n```", "line 1: this is a Markdown code fence"),
        ] {
            let found = parse::<Settings>(source).unwrap_err();
            assert!(found.starts_with(complaint) && !found.contains("hunter2"), "{found}");
        }
    }
}
