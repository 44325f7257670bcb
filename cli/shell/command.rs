//! The backslash commands: their names, their arguments and their help.

use super::options::{self, Login};
use crate::demo::Act;

pub const HELP: &str = r"General
  \q                     quit
  \g                     send the statement so far, as a semicolon does
  \r                     forget the statement so far
  \i FILE                run a script; \ir finds it beside the running one
  \echo [TEXT]           print text
  \set ON_ERROR_STOP on  stop a script at its first error
  \?                     show this help

Connection
  \c [DATABASE [USER [HOST [PORT]]]]
                         connect anew; - keeps a part, and a URL replaces all
  \conninfo              show the connection

Listings (in a pattern, * is any text and ? is any character)
  \dt [PATTERN]          list tables
  \l [PATTERN]           list databases

Output
  \a                     switch between aligned and unaligned
  \t [on|off]            show rows only
  \x [on|off]            show each value on a line of its own
  \timing [on|off]       show how long each statement takes";

pub const DEMO_HELP: &str = r"
The demo's cluster
  \node NAME             move to another node
  \kill NAME             kill a node; \start NAME starts it again
  \cut NAME...           cut these nodes off from the rest; \heal mends that";

pub enum Command {
    Quit,
    Go,
    Reset,
    Include {
        path: String,
        is_relative: bool,
    },
    Echo(String),
    OnErrorStop(bool),
    Help,
    Connect(Login),
    ConnectionInfo,
    ListTables(Option<String>),
    ListDatabases(Option<String>),
    /// `None` flips it.
    Switch(Switch, Option<bool>),
    /// pg_dump brackets its output in these, so that no name in the dump can be run as a command.
    Restrict(String),
    Unrestrict(String),
    Demo(Act),
}

#[derive(Clone, Copy)]
pub enum Switch {
    Aligned,
    TuplesOnly,
    Expanded,
    Timing,
}

impl Command {
    /// Consumes a command, less its backslash, from the start of `line`. An error discards the whole line.
    pub fn parse(line: &mut &str) -> Result<Command, String> {
        let text = std::mem::take(line);
        let (name, mut rest) = text.split_at(text.find(ends_word).unwrap_or(text.len()));
        let arguments = arguments(&mut rest);
        let command = Command::named(name, arguments)?;
        // Two backslashes end the command, and SQL may follow.
        *line = rest.strip_prefix("\\\\").unwrap_or(rest);
        Ok(command)
    }

    fn named(name: &str, arguments: Result<Vec<String>, String>) -> Result<Command, String> {
        let mut arguments = arguments.map(|arguments| Arguments(arguments.into_iter()));
        let mut next = || arguments.as_mut().ok().and_then(Arguments::next);
        let missing = || format!("\\{name}: missing required argument");
        let switch = |value: Option<String>| value.as_deref().map(options::switch).transpose();
        let command = match name {
            "q" | "quit" | "q;" => Command::Quit,
            "g" => Command::Go,
            "r" | "reset" => Command::Reset,
            "i" | "include" => Command::Include { path: next().ok_or_else(missing)?, is_relative: false },
            "ir" | "include_relative" => {
                Command::Include { path: next().ok_or_else(missing)?, is_relative: true }
            }
            "echo" => Command::Echo(arguments.as_mut().map(Arguments::rest).unwrap_or_default()),
            "set" => {
                let variable = next().ok_or_else(missing)?;
                Command::OnErrorStop(options::on_error_stop(&variable, &next().unwrap_or_default())?)
            }
            "unset" => Command::OnErrorStop(options::on_error_stop(&next().ok_or_else(missing)?, "off")?),
            "?" => Command::Help,
            "c" | "connect" => Command::Connect(login(std::iter::from_fn(next))),
            "conninfo" => Command::ConnectionInfo,
            "dt" => Command::ListTables(next()),
            "l" | "list" => Command::ListDatabases(next()),
            "a" => Command::Switch(Switch::Aligned, None),
            "t" => Command::Switch(Switch::TuplesOnly, switch(next())?),
            "x" => Command::Switch(Switch::Expanded, switch(next())?),
            "timing" => Command::Switch(Switch::Timing, switch(next())?),
            "node" => Command::Demo(Act::Visit(next().ok_or_else(missing)?)),
            "kill" => Command::Demo(Act::Kill(next().ok_or_else(missing)?)),
            "start" => Command::Demo(Act::Start(next().ok_or_else(missing)?)),
            "cut" => Command::Demo(Act::Cut(
                [next().ok_or_else(missing)?].into_iter().chain(std::iter::from_fn(next)).collect(),
            )),
            "heal" => Command::Demo(Act::Heal),
            "restrict" => Command::Restrict(next().ok_or_else(missing)?),
            "unrestrict" => Command::Unrestrict(next().ok_or_else(missing)?),
            _ => return Err(format!("invalid command \\{name}; \\? lists the commands")),
        };
        match arguments?.next() {
            Some(extra) => Err(format!("\\{name}: extra argument \"{extra}\"")),
            None => Ok(command),
        }
    }
}

struct Arguments(std::vec::IntoIter<String>);

impl Arguments {
    /// Without the semicolon that habit puts at the end of a line.
    fn next(&mut self) -> Option<String> {
        let argument = self.0.next()?;
        let trimmed = argument.trim_end_matches(';');
        (!trimmed.is_empty()).then(|| trimmed.to_owned())
    }

    fn rest(&mut self) -> String {
        self.0.by_ref().collect::<Vec<_>>().join(" ")
    }
}

fn ends_word(character: char) -> bool {
    character.is_ascii_whitespace() || character == '\\'
}

/// The words up to the next backslash. Single quotes are removed; double quotes stay, as they matter in names.
fn arguments(text: &mut &str) -> Result<Vec<String>, String> {
    let mut arguments = Vec::new();
    loop {
        *text = text.trim_ascii_start();
        if text.is_empty() || text.starts_with('\\') {
            return Ok(arguments);
        }
        arguments.push(argument(text).ok_or("unterminated quoted string")?);
    }
}

fn argument(text: &mut &str) -> Option<String> {
    let mut argument = String::new();
    while let Some(first) = text.chars().next().filter(|first| !ends_word(*first)) {
        *text = &text[first.len_utf8()..];
        match first {
            '\'' => single_quoted(text, &mut argument)?,
            '"' => {
                let (quoted, rest) = text.split_once('"')?;
                argument.extend(["\"", quoted, "\""]);
                *text = rest;
            }
            _ => argument.push(first),
        }
    }
    Some(argument)
}

fn single_quoted(text: &mut &str, argument: &mut String) -> Option<()> {
    let mut characters = text.chars();
    loop {
        argument.push(match characters.next()? {
            '\'' if characters.as_str().starts_with('\'') => characters.next()?,
            '\'' => break,
            '\\' => match characters.next()? {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                other => other,
            },
            other => other,
        });
    }
    *text = characters.as_str();
    Some(())
}

fn login(arguments: impl Iterator<Item = String>) -> Login {
    // What this option of psql's asks for is what `\c` always does.
    let arguments = arguments.filter(|argument| argument != "-reuse-previous=on");
    let mut parts = arguments.map(|argument| (argument != "-").then(|| unquote(&argument)));
    let mut next = || parts.next().flatten();
    Login { dbname: next(), username: next(), host: next(), port: next() }
}

fn unquote(name: &str) -> String {
    characters_of_name(name).map(|(character, _)| character).collect()
}

/// Each character of a name that may have double-quoted parts, and whether it was quoted.
pub fn characters_of_name(name: &str) -> impl Iterator<Item = (char, bool)> {
    let mut characters = name.chars().peekable();
    let mut is_quoted = false;
    std::iter::from_fn(move || {
        loop {
            let character = characters.next()?;
            if character != '"' || (is_quoted && characters.next_if_eq(&'"').is_some()) {
                return Some((character, is_quoted));
            }
            is_quoted = !is_quoted;
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connect_takes_names_as_dumps_write_them() {
        for (mut line, database) in [
            ("c chinook;", Some("chinook")),
            ("connect \"My \"\"db\"\";\"\r", Some("My \"db\";")),
            ("connect -reuse-previous=on \"dbname='a b'\"", Some("dbname='a b'")),
            ("c - ann", None),
        ] {
            let Ok(Command::Connect(login)) = Command::parse(&mut line) else { panic!("not a connection") };
            assert_eq!(login.dbname.as_deref(), database);
        }
    }

    #[test]
    fn a_backslash_ends_the_arguments() {
        let mut line = r"echo 'it''s\t\\'  a;\\ select 1 \g";
        assert!(matches!(Command::parse(&mut line), Ok(Command::Echo(text)) if text == "it's\t\\ a;"));
        assert_eq!(line, r" select 1 \g");
    }

    #[test]
    fn a_mistake_discards_the_line() {
        for (mut line, complaint) in [
            (r"nope \q", "invalid command \\nope"),
            ("i", "missing required argument"),
            ("g out.txt", "extra argument"),
            ("x maybe", "expected on or off"),
            ("echo 'open", "unterminated"),
        ] {
            assert!(Command::parse(&mut line).is_err_and(|error| error.contains(complaint)), "{complaint}");
            assert_eq!(line, "");
        }
    }
}
