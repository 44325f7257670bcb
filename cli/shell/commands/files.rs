//! Commands that read and write files on this machine.

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;
use std::process::Stdio;

use postgres_protocol::escape::escape_identifier;

use super::Call;
use crate::import::{self, Import};
use crate::shell::input::{Input, StandardInput};
use crate::shell::output::{Sink, home_path, say, system};
use crate::shell::statement::{self, Request};
use crate::shell::tokens::{Class, Token, code, name_parts};
use crate::shell::{Step, Stop};
use crate::text::{self, Encoding, Lines};

pub fn include(call: &mut Call) -> Step {
    let path = path_of(&call.required()?);
    let is_relative = matches!(call.name, "ir" | "include_relative");
    call.shell.include(&if is_relative { call.input.beside(&path) } else { path })
}

/// Windows puts double quotes round a path when it is copied.
fn path_of(word: &str) -> std::path::PathBuf {
    home_path(word.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(word))
}

pub fn redirect(call: &mut Call) -> Step {
    let sink = call.word().map_or_else(|| Ok(Sink::standard()), |name| Sink::open(&name))?;
    Ok(call.shell.output.redirect(sink)?)
}

pub fn encoding(call: &mut Call) -> Step {
    match call.word().as_deref() {
        None => return say(call.shell.encoding.map_or("UTF8", |encoding| encoding.name())),
        Some("auto") => call.shell.encoding = None,
        Some(name) => call.shell.encoding = Some(text::named(name)?),
    }
    Ok(())
}

pub fn change_directory(call: &mut Call) -> Step {
    let path = path_of(call.word().as_deref().unwrap_or("~"));
    Ok(std::env::set_current_dir(&path).map_err(|error| format!("\\cd: {}: {error}", path.display()))?)
}

pub fn import(call: &mut Call) -> Step {
    let name = call.required()?;
    let (mut options, mut table) = (import::Options::default(), None);
    options.encoding = call.shell.encoding;
    while let Some(argument) = call.arguments.pop_front() {
        // In `delimiter=;` the semicolon is meant.
        let word =
            if argument.text.ends_with("=;") { Some(argument.text) } else { argument.without_semicolon() };
        let Some(word) = word else { continue };
        match word.split_once('=').filter(|_| !word.starts_with('"')) {
            Some((key, value)) => options.set(key, value)?,
            None if table.is_none() => table = Some(name_parts(&word)),
            None => {
                return Err(format!(
                    "\\import: \"{word}\" is not OPTION=VALUE; put a path that has spaces in single quotes"
                )
                .into());
            }
        }
    }
    let path = path_of(&name);
    let file = match &*name {
        "-" | "pstdin" => spool(&mut StandardInput(call.shell.session.interrupts.clone())),
        _ => text::open_rewindable(&path),
    };
    let file = file.map_err(|error| format!("{}: {error}", path.display()))?;
    let table = table.unwrap_or_else(|| vec![import::table_name_for(&path)]);
    let table = table.iter().map(|part| escape_identifier(part)).collect::<Vec<_>>().join(".");
    call.shell.session.revive()?;
    let (session, is_quiet) = (&call.shell.session, call.shell.variables.is_on("QUIET"));
    let opens_transaction = !call.shell.variables.is_on("AUTOCOMMIT") && session.client().status == b'I';
    let job = Import {
        name: &path.display().to_string(),
        table: &table,
        options: &options,
        interrupts: &session.interrupts,
        is_quiet,
    };
    let outcome = session.with(|client| {
        if opens_transaction {
            client.fetch("BEGIN")?;
        }
        job.run(file, client)
    });
    match outcome {
        Ok((count, summary)) => {
            call.shell.variables.report("ROW_COUNT", &count.to_string());
            call.shell.remark(&summary)
        }
        Err(import::Error::Lost(error)) => Err(Stop::Lost(error)),
        Err(error) => Err(error.to_string().into()),
    }
}

fn spool(reader: &mut impl io::Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(reader, &mut file)?;
    file.rewind().map(|()| file)
}

/// The parts of a `\copy`.
struct Transfer<'a> {
    /// What comes before FROM or TO.
    subject: &'a str,
    is_from: bool,
    place: Place,
    options: &'a str,
}

#[derive(Debug, PartialEq)]
enum Place {
    /// Where the command came from, or where results go.
    Here,
    /// The process's own standard input or output.
    Standard,
    File(String),
    Program(String),
}

impl Transfer<'_> {
    fn parse(line: &str) -> Result<Transfer<'_>, &'static str> {
        let mut depth = 0;
        let mut tokens = code(line).skip_while(|token| {
            depth += i32::from(token.is("(")) - i32::from(token.is(")"));
            depth != 0 || !token.is("from to")
        });
        let direction = tokens.next().ok_or("\\copy: expected FROM or TO")?;
        let first = tokens.next().ok_or("\\copy: expected a file's name")?;
        let unquoted = |token: Token| {
            let inner = token.text.get(1..).and_then(|rest| rest.strip_suffix(&token.text[..1]));
            inner.map(|inner| inner.replace("''", "'")).ok_or("\\copy: unterminated quoted string")
        };
        let (place, end) = match tokens.next() {
            Some(command) if first.is("program") && command.class == Class::String => {
                (Place::Program(unquoted(command)?), command.end())
            }
            _ if first.text.starts_with(['\'', '"']) => (Place::File(unquoted(first)?), first.end()),
            _ => {
                // A bare path is many tokens.
                let rest = line[direction.end()..].trim_start();
                let word = rest.split([' ', '\t', ';']).next().unwrap_or_default();
                let place = match &*word.to_ascii_lowercase() {
                    "stdin" | "stdout" => Place::Here,
                    "pstdin" | "pstdout" => Place::Standard,
                    _ => Place::File(word.to_owned()),
                };
                (place, line.len() - rest.len() + word.len())
            }
        };
        Ok(Transfer {
            subject: line[..direction.start].trim(),
            is_from: direction.is("from"),
            place,
            options: line[end..].trim(),
        })
    }

    /// The encoding that the options name, and the options as the server should get them: it is sent only UTF-8.
    fn encoding(&self) -> Result<(Option<&'static Encoding>, String), String> {
        let mut tokens = code(self.options).skip_while(|token| !token.is("encoding")).skip(1);
        let Some(name) = tokens.find(|token| !token.is("as")) else {
            return Ok((None, self.options.to_owned()));
        };
        let options = [&self.options[..name.start], "'UTF8'", &self.options[name.end()..]].concat();
        Ok((Some(text::named(name.text.trim_matches('\''))?), options))
    }
}

pub fn copy(call: &mut Call) -> Step {
    let line = call.required()?;
    let transfer = Transfer::parse(&line)?;
    if !transfer.is_from {
        let mut sink = match &transfer.place {
            Place::Here => None,
            Place::Standard => Some(Sink::standard()),
            Place::File(name) => Some(Sink::file(name)?),
            Place::Program(command) => Some(Sink::program(command)?),
        };
        let sql = format!("COPY {} TO STDOUT {}", transfer.subject, transfer.options);
        let step = statement::run(
            call.shell,
            call.input,
            &sql,
            Request { sink: sink.as_mut(), ..Request::default() },
        );
        let closed = sink.map_or(Ok(()), Sink::close);
        return step.and(Ok(closed?));
    }
    let (encoding, options) = transfer.encoding()?;
    let encoding = encoding.or(call.shell.encoding);
    let is_binary =
        code(&options).chain(code(transfer.subject).take(1)).any(|token| token.is("binary 'binary'"));
    let read = |name: &str, file: io::Result<File>| match file.map_err(|error| format!("{name}: {error}"))? {
        file if is_binary => Ok(Input::of(name, Lines::new(file, None))),
        file => Input::examined(Path::new(name), file, encoding, "the option ENCODING "),
    };
    let mut source = match &transfer.place {
        Place::Here => None,
        Place::Standard => Some(Input::standard(&call.shell.session.interrupts, encoding)),
        Place::File(name) => Some(read(name, text::open_rewindable(&home_path(name)))?),
        Place::Program(command) => Some(read(command, output_of(command))?),
    };
    let sql = format!("COPY {} FROM STDIN {options}", transfer.subject);
    let request = Request { has_data: source.is_none(), source: source.as_mut(), ..Request::default() };
    statement::run(call.shell, call.input, &sql, request).map(drop)
}

/// All that a program prints, so that none of it is loaded if the program fails.
fn output_of(command: &str) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    match system(command).stdout(Stdio::from(file.try_clone()?)).status()? {
        status if status.success() => file.rewind().map(|()| file),
        status => Err(io::Error::other(status.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_cut_at_the_direction_that_is_not_enclosed() {
        let file = |name: &str| Place::File(name.to_owned());
        for (line, subject, place, options) in [
            (
                "(select 'to' from t) TO /tmp/a-b.csv csv header",
                "(select 'to' from t)",
                file("/tmp/a-b.csv"),
                "csv header",
            ),
            ("\"from\" (a) from 'it''s.csv'(format csv)", "\"from\" (a)", file("it's.csv"), "(format csv)"),
            ("t to program 'gzip >a'", "t", Place::Program("gzip >a".to_owned()), ""),
            ("t from program.csv", "t", file("program.csv"), ""),
            ("t FROM STDIN csv", "t", Place::Here, "csv"),
        ] {
            let transfer = Transfer::parse(line).unwrap();
            assert_eq!((transfer.subject, transfer.place, transfer.options), (subject, place, options));
        }
    }
}
