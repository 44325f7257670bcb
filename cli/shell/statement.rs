//! One statement's round trip: sends SQL, feeds COPY, and prints what comes back.
//!
//! Rows are held until their statement completes, because columns need their widths and a statement that fails
//! halfway shows no rows. COPY's output streams.

use std::time::{Duration, Instant};

use super::input::{Input, Line};
use super::interpreter::Shell;
use super::output::{Output, Sink, Style, Table, say};
use super::terminal::Prompt;
use super::tokens::{Class, code};
use super::variables::Variables;
use super::{Interrupts, Step, Stop};
use crate::connection::{Client, Diagnostic, Event, Rows, secrets};
use crate::{Failure, text};

const COPY_CHUNK_BYTES: usize = 64 << 10;
const SAVEPOINT: &str = "quire_shell_savepoint";
/// The node cannot do the work now, for want of a master or a quorum.
const CANNOT_CONNECT_NOW: &str = "57P03";

#[derive(Default)]
pub struct Request<'a> {
    /// Whether COPY's data comes next in the input.
    pub has_data: bool,
    /// Where COPY's data is instead.
    pub source: Option<&'a mut Input>,
    /// Where rows go instead of the usual output, and how they look.
    pub sink: Option<&'a mut Sink>,
    pub style: Option<&'a Style>,
    /// The last rows are returned, and none are printed.
    pub keeps_rows: bool,
}

/// What came of a query.
#[derive(Default)]
struct Answer {
    tags: Vec<String>,
    error: Option<Diagnostic>,
    rows: Option<Rows>,
    printing: Duration,
}

pub fn run(shell: &mut Shell, input: &mut Input, sql: &str, mut request: Request) -> Step<Option<Rows>> {
    if shell.variables.is("ECHO", "queries") {
        say(&secrets::masked(sql))?;
    }
    shell.output.log_query(sql)?;
    if names_other_encoding(sql) {
        return if shell.variables.is_on("QUIET") {
            Ok(None)
        } else {
            shell.output.line("SET").map(|()| None)
        };
    }
    shell.session.revive()?;
    let is_guarded = prepare(shell, input, sql)?;
    let was_idle = shell.session.client().status == b'I';
    // Were the loss of a BEGIN passed over, the rest of its transaction would run outside it.
    let may_go_on =
        shell.session.is_replaceable() && !request.has_data && !code(sql).any(|word| word.is("begin start"));
    let started = Instant::now();
    let prompt = if input.is_terminal() { Prompt::new("PROMPT3", shell, input) } else { Prompt::default() };
    let Shell { session, output, variables, .. } = shell;
    let interrupts = &session.interrupts;
    let exchange = |client: &mut Client| {
        Exchange { client, input, output, variables, interrupts, prompt, request: &mut request, sql }.run()
    };
    let answer = match session.with(exchange) {
        Err(Stop::Lost(error)) if may_go_on && !interrupts.is_raised() => {
            shell.recover(&error).map_err(Stop::Fatal)?;
            return Err(Stop::Reported);
        }
        answer => answer?,
    };
    if shell.is_timing {
        say(&timing(started.elapsed() - answer.printing))?;
    }
    if is_guarded {
        unguard(shell, &answer)?;
    }
    shell.session.note(sql, &answer.tags, was_idle);
    report(&mut shell.variables, &answer);
    let Some(error) = answer.error else { return Ok(answer.rows) };
    if shell.variables.is("ECHO", "errors") {
        eprintln!("{}STATEMENT:  {}", input.location(), secrets::masked(sql));
    }
    if request.has_data && !input.is_terminal() && !shell.variables.is_on("ON_ERROR_STOP") {
        skip_data(input)?;
        eprintln!("{}skipped the data of the failed COPY, up to here", input.location());
    }
    if error.code() == CANNOT_CONNECT_NOW {
        shell.session.leave_if_cut_off().map_err(Stop::Fatal)?;
    }
    shell.last_error = Some((error, sql.to_owned()));
    Err(Stop::Reported)
}

/// A dump's `SET client_encoding` says what the file is in. The shell has decoded it, and sends only UTF-8.
fn names_other_encoding(sql: &str) -> bool {
    match code(sql).take(6).collect::<Vec<_>>()[..] {
        [set, name, _, value] | [set, name, _, value, _] if set.is("set") && name.is("client_encoding") => {
            text::named(value.text.trim_matches('\'')).is_ok_and(|encoding| encoding != encoding_rs::UTF_8)
        }
        _ => false,
    }
}

/// Does what AUTOCOMMIT and ON_ERROR_ROLLBACK ask for beforehand, and says whether it set a savepoint.
fn prepare(shell: &mut Shell, input: &Input, sql: &str) -> Step<bool> {
    if !shell.variables.is_on("AUTOCOMMIT") && shell.session.client().status == b'I' {
        let stands_alone = match code(sql).take(2).collect::<Vec<_>>()[..] {
            [] => true,
            [verb, ..] if verb.is("abort begin commit end rollback start vacuum ;") => true,
            [verb, noun] => noun.is("database transaction") || (verb.is("discard") && noun.is("all")),
            _ => false,
        };
        if !stands_alone {
            shell.session.fetch("BEGIN")?;
        }
    }
    let is_wanted = shell.variables.is_on("ON_ERROR_ROLLBACK")
        || (shell.variables.is("ON_ERROR_ROLLBACK", "interactive") && input.is_terminal());
    let is_guarded = is_wanted && shell.session.client().status == b'T';
    if is_guarded {
        shell.session.fetch(&format!("SAVEPOINT {SAVEPOINT}"))?;
    }
    Ok(is_guarded)
}

fn unguard(shell: &mut Shell, answer: &Answer) -> Step {
    // These have removed the savepoint already, or have put one of the user's own on top of it.
    let is_moved =
        answer.tags.iter().any(|tag| ["COMMIT", "SAVEPOINT", "RELEASE", "ROLLBACK"].contains(&&**tag));
    let status = shell.session.client().status;
    match status {
        _ if is_moved => Ok(()),
        b'E' => shell.session.fetch(&format!("ROLLBACK TO {SAVEPOINT}; RELEASE {SAVEPOINT}")).map(drop),
        b'T' => shell.session.fetch(&format!("RELEASE {SAVEPOINT}")).map(drop),
        _ => Ok(()),
    }
}

fn report(variables: &mut Variables, answer: &Answer) {
    let count = answer
        .tags
        .last()
        .and_then(|tag| tag.rsplit(' ').next())
        .filter(|count| count.parse::<u64>().is_ok());
    variables.report("ROW_COUNT", count.filter(|_| answer.error.is_none()).unwrap_or("0"));
    variables.report("ERROR", if answer.error.is_some() { "true" } else { "false" });
    variables.report("SQLSTATE", answer.error.as_ref().map_or("00000", Diagnostic::code));
    if let Some(error) = &answer.error {
        variables.report("LAST_ERROR_SQLSTATE", error.code());
        variables.report("LAST_ERROR_MESSAGE", error.message());
    }
}

fn timing(elapsed: Duration) -> String {
    let (milliseconds, seconds) = (elapsed.as_secs_f64() * 1000.0, elapsed.as_secs());
    let clock = format!("{:02}:{:02}.{:03}", seconds / 60 % 60, seconds % 60, elapsed.subsec_millis());
    match seconds {
        0 => format!("Time: {milliseconds:.3} ms"),
        1..3600 => format!("Time: {milliseconds:.3} ms ({clock})"),
        _ => format!("Time: {milliseconds:.3} ms ({:02}:{clock})", seconds / 3600),
    }
}

/// The rows of a COPY that did not run must not be run as SQL.
pub fn skip_data(input: &mut Input) -> Step {
    while matches!(input.read(&Prompt::default()).map_err(Stop::Fatal)?, Line::Text(line) if !ends_data(&line))
    {
    }
    Ok(())
}

fn ends_data(line: &str) -> bool {
    line.trim_end() == "\\."
}

struct Exchange<'a, 'b> {
    client: &'a mut Client,
    input: &'a mut Input,
    output: &'a mut Output,
    variables: &'a Variables,
    interrupts: &'a Interrupts,
    /// For typed rows.
    prompt: Prompt,
    request: &'a mut Request<'b>,
    sql: &'a str,
}

impl Exchange<'_, '_> {
    /// The answer is read to its end even if it cannot be written, so that the connection stays in step.
    fn run(mut self) -> Step<Answer> {
        let (mut answer, mut rows, mut is_copying_out) = (Answer::default(), None::<Rows>, false);
        let mut written = Ok(());
        self.client.query(self.sql).map_err(Stop::Lost)?;
        while let Some(event) = self.client.next_event().map_err(Stop::Lost)? {
            match event {
                Event::Columns(columns) => rows = Some(Rows { columns, rows: Vec::new() }),
                Event::Row(row) => rows.get_or_insert_default().rows.push(row),
                Event::Complete(tag) => {
                    let before = Instant::now();
                    if self.request.keeps_rows && rows.is_some() {
                        answer.rows = rows.take();
                    } else {
                        let was_copying_out = std::mem::take(&mut is_copying_out);
                        written = written.and_then(|()| self.print(rows.take(), &tag, was_copying_out));
                    }
                    answer.printing += before.elapsed();
                    answer.tags.push(tag);
                }
                Event::Notice(notice) => self.complain(&notice),
                Event::Error(error) => {
                    written = written.and_then(|()| self.sink().flush());
                    self.complain(&error);
                    answer.error = Some(error);
                }
                Event::CopyIn { binary } => written = written.and(self.copy_in(binary)),
                Event::CopyOut => is_copying_out = true,
                Event::CopyData(data) => written = written.and_then(|()| self.sink().put(&data)),
            }
            if matches!(written, Err(Stop::Lost(_) | Stop::Fatal(Failure::OutputClosed))) {
                break;
            }
        }
        written.map(|()| answer)
    }

    fn complain(&self, diagnostic: &Diagnostic) {
        eprintln!("{}{}", self.input.location(), diagnostic.render(self.sql, self.variables.verbosity()));
    }

    fn sink(&mut self) -> &mut Sink {
        self.request.sink.as_deref_mut().unwrap_or(&mut self.output.sink)
    }

    fn print(&mut self, rows: Option<Rows>, tag: &str, was_copying_out: bool) -> Step {
        let mut shows_tag =
            rows.is_none() || ["INSERT", "UPDATE", "DELETE"].iter().any(|verb| tag.starts_with(verb));
        if was_copying_out {
            self.sink().put(&[])?;
            self.sink().flush()?;
            // The tag would pass for a row.
            shows_tag = self.request.sink.as_ref().is_some_and(|sink| !sink.is_standard());
        } else if let Some(rows) = rows {
            self.output.print_with(
                &Table::from(rows),
                self.request.style,
                self.request.sink.as_deref_mut(),
            )?;
        }
        if shows_tag && !self.variables.is_on("QUIET") { self.output.line(tag) } else { Ok(()) }
    }

    /// Input that cannot be read fails the COPY, and then the script, whose place in the data is lost.
    fn copy_in(&mut self, binary: bool) -> Step {
        self.request.has_data = false;
        if self.input.is_terminal() && self.request.source.is_none() && !binary {
            say("Enter the rows, one to a line. End with \\. on a line by itself, or with Ctrl-D.")?;
        }
        let sent = if binary { self.send_bytes() } else { self.send_lines() };
        let outcome = match &sent {
            Err(Stop::Mistake(reason)) => Err(reason.clone()),
            Err(Stop::Fatal(failure)) => Err(failure.to_string()),
            _ => Ok(()),
        };
        match sent {
            Err(Stop::Lost(_)) => sent,
            Err(Stop::Fatal(_)) if !self.interrupts.is_raised() => {
                self.client.copy_end(outcome).map_err(Stop::Lost).and(sent)
            }
            _ => self.client.copy_end(outcome).map_err(Stop::Lost),
        }
    }

    fn send_lines(&mut self) -> Step {
        let is_csv = code(self.sql)
            .any(|token| token.is("csv") || (token.class == Class::String && token.is("'csv'")));
        let is_inline = self.request.source.is_none();
        let source = self.request.source.as_deref_mut().unwrap_or(self.input);
        let (mut chunk, mut is_quoted) = (String::new(), false);
        loop {
            match source.read(&self.prompt).map_err(Stop::Fatal)? {
                Line::Text(line) if is_inline && ends_data(&line) => break,
                Line::Text(line) if !self.interrupts.is_raised() => {
                    is_quoted ^= is_csv && line.matches('"').count() % 2 == 1;
                    // Outside quotes, it is left over from a line that was edited on Windows.
                    chunk.extend([line.strip_suffix('\r').filter(|_| !is_quoted).unwrap_or(&line), "\n"]);
                }
                Line::Text(_) | Line::Interrupted => return Err("canceled by user".into()),
                Line::End => break,
            }
            if chunk.len() >= COPY_CHUNK_BYTES {
                self.client.copy_data(chunk.as_bytes()).map_err(Stop::Lost)?;
                chunk.clear();
            }
        }
        self.client.copy_data(chunk.as_bytes()).map_err(Stop::Lost)
    }

    fn send_bytes(&mut self) -> Step {
        let source = self.request.source.as_deref_mut().unwrap_or(self.input);
        while let bytes @ [_, ..] = &source.read_binary().map_err(Stop::Fatal)?[..] {
            if self.interrupts.is_raised() {
                return Err("canceled by user".into());
            }
            self.client.copy_data(bytes).map_err(Stop::Lost)?;
        }
        Ok(())
    }
}
