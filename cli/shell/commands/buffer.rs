//! Commands on the statement so far: sending it in various ways, showing it, and editing it.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use super::{Call, variable};
use crate::connection::{Rows, Verbosity};
use crate::shell::output::{Paging, Sink, home_path, say, system};
use crate::shell::statement::{self, Request};
use crate::shell::{Step, Stop, describe};
use crate::text;

const WATCH_SECONDS: f64 = 2.0;

/// The statement so far, or else the last one.
fn current<'a>(call: &'a Call) -> &'a str {
    if call.input.buffer.is_empty() { &call.shell.previous } else { call.input.buffer.text() }
}

/// The same, which is about to be sent.
fn take(call: &mut Call) -> String {
    call.shell.previous = current(call).to_owned();
    call.input.buffer.take();
    call.shell.previous.clone()
}

pub fn go(call: &mut Call) -> Step {
    let (sql, mut style) = (take(call), call.shell.output.style.clone());
    let mut is_in_options = call.arguments.front().is_some_and(|first| first.text.starts_with('('));
    while is_in_options {
        let option = call
            .arguments
            .pop_front()
            .ok_or_else(|| format!("\\{}: missing right parenthesis", call.name))?;
        let text = option.text.strip_prefix('(').unwrap_or(&option.text);
        let closed = text.strip_suffix(')').filter(|_| !option.is_quoted);
        is_in_options = closed.is_none();
        match closed.unwrap_or(text) {
            "" => {}
            text if let Some((name, value)) = text.split_once('=') => style.set(name, Some(value))?,
            name => style.set(name, None)?,
        }
    }
    if call.name == "gx" {
        style.expanded = Some(true);
    }
    let name = call.word();
    if call.word().is_some() {
        return Err(format!("\\{}: extra argument; put a file's name in single quotes", call.name).into());
    }
    let mut sink = name.map(|name| Sink::open(&name)).transpose()?;
    let request = Request { sink: sink.as_mut(), style: Some(&style), ..Request::default() };
    let step = statement::run(call.shell, call.input, &sql, request);
    let closed = sink.map_or(Ok(()), Sink::close);
    step.and(Ok(closed?))
}

fn fetch(call: &mut Call) -> Step<Option<Rows>> {
    let sql = take(call);
    statement::run(call.shell, call.input, &sql, Request { keeps_rows: true, ..Request::default() })
}

pub fn store(call: &mut Call) -> Step {
    let prefix = call.word().unwrap_or_default();
    let Some(Rows { columns, rows }) = fetch(call)? else { return Ok(()) };
    let row = match &rows[..] {
        [row] => row,
        [] => return Err("no rows returned for \\gset".into()),
        _ => return Err("more than one row returned for \\gset".into()),
    };
    for (column, value) in columns.iter().zip(row) {
        let name = format!("{prefix}{}", column.name);
        match value {
            Some(value) => call.shell.variables.set(&name, value)?,
            None => call.shell.variables.unset(&name),
        }
    }
    Ok(())
}

pub fn execute(call: &mut Call) -> Step {
    for sql in fetch(call)?.into_iter().flat_map(|rows| rows.rows).flatten().flatten() {
        if call.shell.variables.is("ECHO", "all") {
            say(&crate::connection::secrets::masked(&sql))?;
        }
        let step = statement::run(call.shell, call.input, &sql, Request::default()).map(drop);
        call.shell.settle(step, call.input)?;
    }
    Ok(())
}

pub fn describe(call: &mut Call) -> Step {
    let sql = take(call);
    call.shell.session.revive()?;
    let columns = call.shell.session.with(|client| client.describe(&sql))?;
    if columns.is_empty() {
        return call.shell.output.line("The command has no result, or the result has no columns.");
    }
    let rows = describe::column_types(call.shell, &columns)?;
    call.shell.output.print(&rows.into())
}

pub fn watch(call: &mut Call) -> Step {
    let (sql, mut seconds, mut count) = (take(call), WATCH_SECONDS, u64::MAX);
    while let Some(word) = call.word() {
        let wrong = || format!("\\watch: \"{word}\" is neither seconds nor c=COUNT");
        match word.split_once('=').unwrap_or(("i", &word)) {
            ("i" | "interval", value) => seconds = value.parse().map_err(|_| wrong())?,
            ("c" | "count", value) => count = value.parse().map_err(|_| wrong())?,
            _ => return Err(wrong().into()),
        }
    }
    let pause = Duration::try_from_secs_f64(seconds).map_err(|_| "\\watch: the seconds are out of range")?;
    if sql.is_empty() {
        return Err("\\watch cannot be used with an empty query".into());
    }
    let mut style = call.shell.output.style.clone();
    let title = style.title.take().map(|title| title + "\t").unwrap_or_default();
    style.paging = Paging::Off;
    let interrupts = call.shell.session.interrupts.clone();
    for round in 0..count {
        if round > 0 && !interrupts.sleep(pause) {
            break;
        }
        let now = jiff::ZonedDateTime::now().strftime("%a %b %e %H:%M:%S %Y");
        style.title = Some(format!("{title}{now} (every {seconds}s)\n"));
        let generation = call.shell.session.generation;
        match statement::run(
            call.shell,
            call.input,
            &sql,
            Request { style: Some(&style), ..Request::default() },
        ) {
            // To see a failover through is what it is for.
            Err(Stop::Reported) if call.shell.session.generation != generation => {}
            step => drop(step?),
        }
    }
    Ok(())
}

pub fn print(call: &mut Call) -> Step {
    match current(call) {
        "" => call.shell.remark("Query buffer is empty."),
        sql => say(sql),
    }
}

pub fn reset(call: &mut Call) -> Step {
    call.input.buffer.take();
    call.shell.remark("Query buffer reset (cleared).")
}

pub fn write(call: &mut Call) -> Step {
    let name = call.required()?;
    save(&name, current(call))
}

fn save(name: &str, text: &str) -> Step {
    let mut sink = Sink::open(name)?;
    sink.put(format!("{text}\n").as_bytes())?;
    Ok(sink.close()?)
}

pub fn history(call: &mut Call) -> Step {
    let history = call.input.terminal().ok_or("\\s: there is a history only at a terminal")?.recall();
    match call.word() {
        Some(name) => save(&name, &history),
        None => call.shell.output.page(&history),
    }
}

pub fn repeat_error(call: &mut Call) -> Step {
    match &call.shell.last_error {
        Some((error, sql)) => say(&error.render(sql, Verbosity::Verbose)),
        None => say("There is no previous error."),
    }
}

pub fn edit(call: &mut Call) -> Step {
    let (file, line) = match (call.word(), call.word()) {
        (Some(line), None) if line.parse::<u32>().is_ok() => (None, Some(line)),
        words => words,
    };
    let line =
        line.map(|line| line.parse().map_err(|_| format!("invalid line number: {line}"))).transpose()?;
    let edited = match file {
        Some(file) => run_editor(&home_path(&file), line)?,
        None => edit_text(current(call), line)?,
    };
    resume_with(call, edited)
}

pub fn edit_definition(call: &mut Call) -> Step {
    let name = call.required()?;
    let definition = describe::definition(call.shell, call.name == "ef", &name)?;
    let edited = edit_text(&definition, None)?;
    resume_with(call, edited)
}

/// What was edited is read next, as if it had been typed. If it was not saved, nothing runs.
fn resume_with(call: &mut Call, edited: Option<String>) -> Step {
    call.input.buffer.take();
    // Ctrl-C in the editor was meant for the editor.
    call.shell.session.interrupts.take();
    let Some(text) = edited else { return call.shell.remark("No changes") };
    text.lines().rev().for_each(|line| call.input.queued.push_front(line.to_owned()));
    Ok(())
}

fn edit_text(text: &str, line: Option<u32>) -> Step<Option<String>> {
    let unwritable = |error: std::io::Error| format!("could not write a scratch file: {error}");
    let mut file =
        tempfile::Builder::new().prefix("quire-edit-").suffix(".sql").tempfile().map_err(unwritable)?;
    writeln!(file, "{text}").map_err(unwritable)?;
    // So that saving shows in its time, however soon that comes.
    file.as_file().set_modified(std::time::SystemTime::now() - Duration::from_secs(2)).map_err(unwritable)?;
    run_editor(file.path(), line)
}

/// The file's text, if it was saved.
fn run_editor(path: &Path, line: Option<u32>) -> Step<Option<String>> {
    let editor = ["QUIRE_EDITOR", "PSQL_EDITOR", "EDITOR", "VISUAL"].into_iter().find_map(variable);
    let editor = editor.filter(|editor| !editor.is_empty()).unwrap_or_else(|| "vi".to_owned());
    let stamp = || fs::metadata(path).and_then(|metadata| Ok((metadata.modified()?, metadata.len()))).ok();
    let before = stamp();
    // The path is an argument, and so never part of the command's text.
    let mut command = system(&format!("exec {editor} \"$@\""));
    let status = command.arg("sh").args(line.map(|line| format!("+{line}"))).arg(path).status();
    match status.map_err(|error| format!("could not start {editor}: {error}"))? {
        status if !status.success() => Err(format!("{editor}: {status}").into()),
        _ if stamp() == before => Ok(None),
        _ => Ok(Some(text::read_settings(path).map_err(|error| format!("{}: {error}", path.display()))?.0)),
    }
}
