//! The shell's loop: reads an input to its end, and carries out each statement and command.
//!
//! An error in a statement or a command is printed, and the loop goes on unless ON_ERROR_STOP is set. But a script
//! never outlives a session that could not be replaced, or a `\c` that failed: its later statements would run outside
//! their transaction, or in the wrong database.

use std::io::{self, ErrorKind, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::input::{Input, Line};
use super::options::{Action, Work};
use super::output::{Output, say};
use super::session::Session;
use super::splitter::Piece;
use super::statement::{self, Request};
use super::terminal::{Prompt, Terminal};
use super::variables::{Expansion, Variables};
use super::{Step, Stop, commands};
use crate::connection::{Diagnostic, lost, secrets};
use crate::text::Encoding;
use crate::{Failure, demo};

/// How deep `\i` may nest, which is what stops a script that includes itself.
const MAX_INCLUDE_DEPTH: usize = 64;

/// psql's exit status for a script that ON_ERROR_STOP or Ctrl-C stopped.
const SCRIPT_STOPPED: u8 = 3;

pub struct Shell {
    pub session: Session,
    pub output: Output,
    pub variables: Variables,
    pub is_timing: bool,
    /// Of scripts, if it is not to be detected.
    pub encoding: Option<&'static Encoding>,
    /// The statement that was sent last, which `\g` and `\e` fall back on.
    pub previous: String,
    /// With the statement that it was about.
    pub last_error: Option<(Diagnostic, String)>,
    /// The key of the `\restrict` in force.
    pub restriction: Option<String>,
    pub demo: Option<demo::Cluster>,
    include_depth: usize,
    /// The variables whose values are being read.
    expanding: Vec<String>,
}

impl Shell {
    pub fn new(session: Session, demo: Option<demo::Cluster>) -> Shell {
        let mut shell = Shell {
            output: Output::new(session.interrupts.clone()),
            session,
            variables: Variables::default(),
            is_timing: false,
            encoding: None,
            previous: String::new(),
            last_error: None,
            restriction: None,
            demo,
            include_depth: 0,
            expanding: Vec::new(),
        };
        shell.report_connection();
        shell
    }

    pub fn run(mut self, work: &Work) -> Result<ExitCode, Failure> {
        let status = self.run_work(work);
        let closed = self.output.close();
        match status.and_then(|status| closed.map(|()| status)) {
            Ok(status) => Ok(ExitCode::from(status)),
            Err(Stop::Fatal(failure)) => Err(failure),
            Err(Stop::Lost(error)) => Err(lost(error)),
            Err(Stop::Mistake(complaint)) => Err(Failure::General(complaint)),
            Err(Stop::Refused(error)) => Err(Failure::General(error.to_string())),
            Err(Stop::Reported | Stop::Quit) => Ok(ExitCode::from(SCRIPT_STOPPED)),
        }
    }

    /// As in psql, the exit status is that of the last action to run.
    fn run_work(&mut self, work: &Work) -> Step<u8> {
        let mut actions = work.actions();
        let in_home = || Some(std::env::home_dir()?.join(".quirerc"));
        let start_up = std::env::var_os("QUIRERC").map(PathBuf::from).or_else(in_home);
        if let Some(path) = start_up.filter(|path| !work.no_psqlrc && path.is_file()) {
            self.include(&path)?;
        }
        if actions.is_empty() && io::stdin().is_terminal() && io::stdout().is_terminal() {
            if work.single_transaction {
                return Err("-1 is for commands and scripts, not for a terminal".into());
            }
            return self.converse(!work.no_readline).map(|()| 0);
        } else if actions.is_empty() {
            actions.push(Action::File("-".to_owned()));
        }
        let interrupts = self.session.interrupts.clone();
        let mut stdin = match actions.iter().any(|action| matches!(action, Action::File(path) if path == "-"))
        {
            true => Input::standard_script(&interrupts, self.encoding)?,
            false => Input::standard(&interrupts, self.encoding),
        };
        if work.single_transaction {
            self.session.fetch("BEGIN")?;
        }
        let mut status = 0;
        for action in &actions {
            let (step, failure) = match action {
                Action::Command(text) => (self.run_argument(text, &mut stdin), 1),
                Action::File(path) if path == "-" => (self.run_script(&mut stdin), SCRIPT_STOPPED),
                Action::File(path) => {
                    (self.run_script(&mut Input::file(Path::new(path), self.encoding)?), SCRIPT_STOPPED)
                }
            };
            status = match self.report(step, &stdin) {
                Ok(()) | Err(Stop::Quit) => 0,
                Err(Stop::Reported) => failure,
                Err(stop) => return Err(stop),
            };
            if interrupts.is_raised() || (status != 0 && self.variables.is_on("ON_ERROR_STOP")) {
                return Ok(failure);
            }
        }
        if work.single_transaction {
            let committed = self.session.fetch("COMMIT").map(drop);
            self.report(committed, &stdin)?;
        }
        Ok(status)
    }

    /// SQL from `-c` goes to the server whole, so that it is one transaction.
    fn run_argument(&mut self, text: &str, stdin: &mut Input) -> Step {
        if self.variables.is("ECHO", "all") {
            say(&secrets::masked(text))?;
        }
        match text.strip_prefix('\\') {
            Some(mut command) => commands::run(self, stdin, &mut command),
            None => statement::run(self, stdin, text, Request::default()).map(drop),
        }
    }

    fn converse(&mut self, edits: bool) -> Step {
        self.session.is_interactive = true;
        let terminal = Terminal::open(self.session.share(), self.session.interrupts.clone(), edits);
        let input = &mut Input::at(terminal.map_err(|error| format!("could not use the terminal: {error}"))?);
        self.remark("Type \\? for help, and \\q to quit.")?;
        loop {
            if self.session.interrupts.take() {
                input.queued.clear();
            }
            self.report_connection();
            let prompt =
                Prompt::new(if input.buffer.is_empty() { "PROMPT1" } else { "PROMPT2" }, self, input);
            if let Some(terminal) = input.terminal() {
                terminal.learn(&self.variables);
            }
            let step = match input.read(&prompt).map_err(Stop::Fatal)? {
                Line::Text(line) => self.run_line(&line, input),
                Line::Interrupted if input.branches.is_skipping() => input.branches.close(&mut input.buffer),
                Line::Interrupted => {
                    input.buffer.take();
                    Ok(())
                }
                Line::End => Err(Stop::Quit),
            };
            if step.is_err() {
                input.queued.clear();
            }
            let is_finished = input.buffer.is_empty() || matches!(step, Err(Stop::Quit));
            if let Some(terminal) = input.terminal().filter(|_| is_finished) {
                terminal.end_entry();
            }
            match step {
                Err(Stop::Quit) => return Ok(()),
                Err(Stop::Fatal(Failure::OutputClosed)) => return step,
                Err(Stop::Fatal(failure)) => eprintln!("error: {failure}"),
                Err(Stop::Lost(error)) => {
                    self.session.interrupts.take();
                    self.recover(&error).unwrap_or_else(|failure| eprintln!("error: {failure}"));
                }
                _ => {}
            }
        }
    }

    /// Connects again, and says what became of the statement that met the loss.
    pub fn recover(&mut self, error: &io::Error) -> Result<(), Failure> {
        let reconnected = self.session.reconnect(error);
        eprintln!(
            "{}",
            match error.kind() {
                ErrorKind::NotConnected => "The statement was not sent.",
                _ => "The statement may or may not have taken effect. It was not repeated.",
            }
        );
        reconnected
    }

    pub fn include(&mut self, path: &Path) -> Step {
        if self.include_depth == MAX_INCLUDE_DEPTH {
            return Err(format!("scripts include each other more than {MAX_INCLUDE_DEPTH} deep").into());
        }
        let mut script = Input::file(path, self.encoding)?;
        self.include_depth += 1;
        let step = self.run_script(&mut script);
        self.include_depth -= 1;
        step
    }

    fn run_script(&mut self, input: &mut Input) -> Step {
        loop {
            let line = match input.read(&Prompt::default()) {
                Ok(Line::Text(line)) => line,
                Ok(_) => break,
                Err(_) if self.session.interrupts.is_raised() => return Err(Stop::Reported),
                Err(failure) => return Err(Stop::Fatal(failure)),
            };
            if self.variables.is("ECHO", "all")
                && !(line.is_empty() && "=-(".contains(input.buffer.prompt_mark()))
            {
                // A password may be on the line after its keyword.
                let earlier = input.buffer.text().rsplit('\n').next().unwrap_or_default();
                say(secrets::masked(&format!("{earlier}\n{line}")).split_once('\n').unwrap_or_default().1)?;
            }
            match self.run_line(&line, input) {
                Err(Stop::Quit) => return Ok(()),
                step => step?,
            }
        }
        // A script's last statement needs no semicolon.
        let mut step =
            if input.buffer.is_empty() { Ok(()) } else { self.send(&input.buffer.take(), false, input) };
        if step.is_ok() && input.branches.is_open() {
            step = Err("reached the end without finding the closing \\endif".into());
        }
        self.settle(step, input)
    }

    fn run_line(&mut self, mut line: &str, input: &mut Input) -> Step {
        if input.is_terminal() && input.buffer.is_empty() {
            match line.trim().trim_end_matches(';') {
                "exit" | "quit" => line = "\\q",
                "help" => line = "\\?",
                _ => {}
            }
        }
        let step = self.run_text(line, input);
        input.buffer.end_line();
        if step.is_ok() && self.variables.is_on("SINGLELINE") && input.buffer.prompt_mark() == '-' {
            let step = self.send(&input.buffer.take(), false, input);
            return self.settle(step, input);
        }
        step
    }

    /// An error means that the rest of the text was abandoned.
    fn run_text(&mut self, mut text: &str, input: &mut Input) -> Step {
        loop {
            let has_standard_strings = self.session.client().reported("standard_conforming_strings") != "off";
            let step = match input.buffer.next(&mut text, has_standard_strings) {
                None => return Ok(()),
                Some(_) if self.session.interrupts.is_raised() => Err(Stop::Reported),
                Some(Piece::Statement(sql)) => self.send(&sql, false, input),
                Some(Piece::CopyIn(sql)) => self.send(&sql, true, input),
                Some(Piece::Command) => commands::run(self, input, &mut text),
                Some(Piece::Colon) => self.expand(&mut text, input),
            };
            self.settle(step, input)?;
        }
    }

    fn send(&mut self, sql: &str, has_data: bool, input: &mut Input) -> Step {
        if input.branches.is_skipping() {
            return if has_data { statement::skip_data(input) } else { Ok(()) };
        }
        self.previous = sql.to_owned();
        statement::run(self, input, sql, Request { has_data, ..Request::default() }).map(drop)
    }

    fn expand(&mut self, text: &mut &str, input: &mut Input) -> Step {
        match (!input.branches.is_skipping()).then(|| self.variables.expand(text)).flatten() {
            Some(Expansion::Token(token)) => input.buffer.append(&token),
            Some(Expansion::Typed { name, .. }) if self.expanding.contains(&name) => {
                eprintln!("{}warning: skipping recursive expansion of variable \"{name}\"", input.location());
                input.buffer.append(&format!(":{name}"));
            }
            Some(Expansion::Typed { name, value }) => {
                self.expanding.push(name);
                let step = self.run_text(&value, input);
                self.expanding.pop();
                return step;
            }
            None => {
                input.buffer.append(":");
                *text = &text[1..];
            }
        }
        Ok(())
    }

    /// Prints an error that has not been printed yet.
    fn report(&mut self, step: Step, input: &Input) -> Step {
        match step {
            Err(Stop::Mistake(complaint)) => {
                eprintln!("{}error: {}", input.location(), secrets::masked(&complaint))
            }
            Err(Stop::Refused(error)) => {
                eprintln!("{}{}", input.location(), error.render("", self.variables.verbosity()));
            }
            other => return other,
        }
        Err(Stop::Reported)
    }

    /// Prints any error, and forgives it if the input is to go on.
    pub fn settle(&mut self, step: Step, input: &Input) -> Step {
        match self.report(step, input) {
            Ok(()) | Err(Stop::Reported) if self.session.interrupts.is_raised() => Err(Stop::Reported),
            Err(Stop::Reported) if !self.variables.is_on("ON_ERROR_STOP") => Ok(()),
            step => step,
        }
    }

    /// Prints a line, unless the shell is quiet.
    pub fn remark(&self, line: &str) -> Step {
        if self.variables.is_on("QUIET") { Ok(()) } else { say(line) }
    }

    pub fn node(&self) -> String {
        let in_demo = self.demo.as_ref().and_then(|demo| demo.name_of(&self.session.client().host));
        in_demo.unwrap_or_else(|| self.session.node())
    }

    pub fn report_connection(&mut self) {
        let (target, client) = (&self.session.target, self.session.client());
        for (name, value) in [
            ("DBNAME", &*target.database),
            ("USER", &target.user),
            ("HOST", &client.host.name),
            ("PORT", &client.host.port.to_string()),
            ("ENCODING", "UTF8"),
            ("SERVER_VERSION_NAME", client.reported("server_version")),
        ] {
            self.variables.report(name, value);
        }
    }
}
