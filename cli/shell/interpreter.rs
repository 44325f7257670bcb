//! The shell's loop: reads an input to its end, and carries out each statement and command.
//!
//! An error in a statement or a command is printed, and the loop goes on unless ON_ERROR_STOP is set. A
//! [`Failure`] ends a script. In particular a script never outlives its connection, or a `\c` that failed: its
//! later statements would run outside their transaction, or in the wrong database.

use std::path::Path;
use std::process::ExitCode;

use super::client::Client;
use super::command::{self, Command, Switch};
use super::input::{Input, Line};
use super::interrupts::Interrupts;
use super::listing;
use super::options::{Action, Login, Settings};
use super::splitter::{Piece, Splitter};
use super::statement::{Exchange, print, say};
use super::table::Table;
use super::target::Target;
use crate::Failure;
use crate::demo::{self, Act};

/// How deep `\i` may nest, which is what stops a script that includes itself.
const MAX_INCLUDE_DEPTH: usize = 64;

/// psql's exit status for a script that ON_ERROR_STOP or Ctrl-C stopped.
const SCRIPT_STOPPED: u8 = 3;

pub struct Interpreter {
    // Dropped before the target, which may be the node that it is connected to.
    client: Client,
    target: Target,
    settings: Settings,
    interrupts: Interrupts,
    /// The key of the `\restrict` in force.
    restriction: Option<String>,
    include_depth: usize,
    demo: Option<demo::Cluster>,
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Done,
    /// The error has been printed.
    Failed,
    Quit,
}

impl Interpreter {
    pub fn new(
        target: Target,
        client: Client,
        settings: Settings,
        interrupts: Interrupts,
        demo: Option<demo::Cluster>,
    ) -> Interpreter {
        Interpreter { client, target, settings, interrupts, restriction: None, include_depth: 0, demo }
    }

    /// As in psql, the exit status is that of the last action to run.
    pub fn run(mut self, actions: &[Action]) -> Result<ExitCode, Failure> {
        let status = |outcome, failure| ExitCode::from(if outcome == Outcome::Failed { failure } else { 0 });
        if actions.is_empty() {
            let mut input = Input::interactive(&self.interrupts)?;
            if input.is_terminal() {
                self.remark("Type \\? for help, and \\q to quit.")?;
            }
            return Ok(status(self.run_input(&mut input)?, SCRIPT_STOPPED));
        }
        let mut stdin = Input::standard(&self.interrupts);
        let mut exit_code = ExitCode::SUCCESS;
        for action in actions {
            let (outcome, failure) = match action {
                Action::Command(text) => (self.run_argument(text, &mut stdin)?, 1),
                Action::File(path) if path == "-" => (self.run_input(&mut stdin)?, SCRIPT_STOPPED),
                Action::File(path) => (self.run_input(&mut Input::file(Path::new(path))?)?, SCRIPT_STOPPED),
            };
            exit_code = status(outcome, failure);
            if self.must_stop(outcome) {
                return Ok(status(Outcome::Failed, failure));
            }
        }
        Ok(exit_code)
    }

    /// SQL from `-c` goes to the server whole, so that it is one transaction.
    fn run_argument(&mut self, text: &str, stdin: &mut Input) -> Result<Outcome, Failure> {
        match text.strip_prefix('\\') {
            Some(mut command) => self.run_command(&mut command, &mut Splitter::default(), stdin),
            None => self.run_statement(text, stdin),
        }
    }

    /// `Failed` means that the input was abandoned.
    fn run_input(&mut self, input: &mut Input) -> Result<Outcome, Failure> {
        let mut splitter = Splitter::default();
        loop {
            if input.is_terminal() && self.interrupts.take() {
                input.discard_queued();
            }
            let outcome = match input.read(&self.prompt(&splitter)) {
                Ok(Line::Text(line)) => self.run_line(&line, &mut splitter, input),
                Ok(Line::Interrupted) => {
                    splitter.take();
                    Ok(Outcome::Done)
                }
                Ok(Line::End) => Ok(Outcome::Quit),
                Err(_) if self.interrupts.is_raised() => Ok(Outcome::Failed),
                Err(failure) => Err(failure),
            };
            if splitter.is_empty() {
                input.end_entry();
            }
            match outcome {
                Ok(Outcome::Quit) => break,
                Ok(Outcome::Failed) if !input.is_terminal() => return Ok(Outcome::Failed),
                Ok(_) => {}
                Err(Failure::Connection(reason)) if input.is_terminal() => self.reconnect(&reason, input)?,
                Err(failure) => return Err(failure),
            }
        }
        // A script's last statement needs no semicolon.
        if splitter.is_empty() || input.is_terminal() {
            return Ok(Outcome::Done);
        }
        let outcome = self.run_statement(&splitter.take(), input)?;
        Ok(if self.must_stop(outcome) { Outcome::Failed } else { Outcome::Done })
    }

    /// `Failed` means that the rest of the line was abandoned.
    fn run_line(
        &mut self,
        mut line: &str,
        splitter: &mut Splitter,
        input: &mut Input,
    ) -> Result<Outcome, Failure> {
        if input.is_terminal() && splitter.is_empty() {
            match line.trim().trim_end_matches(';') {
                "exit" | "quit" => line = "\\q",
                "help" => line = "\\?",
                _ => {}
            }
        }
        while let Some(piece) = splitter.next(&mut line, self.client.has_standard_strings) {
            let outcome = match piece {
                _ if self.interrupts.is_raised() => Outcome::Failed,
                Piece::Statement(sql) => self.run_statement(&sql, input)?,
                Piece::CopyIn(sql) => self.exchange(&sql, true, input)?,
                Piece::Command => self.run_command(&mut line, splitter, input)?,
            };
            if outcome == Outcome::Quit {
                return Ok(Outcome::Quit);
            } else if self.must_stop(outcome) {
                return Ok(Outcome::Failed);
            }
        }
        Ok(Outcome::Done)
    }

    fn must_stop(&self, outcome: Outcome) -> bool {
        self.interrupts.is_raised() || (outcome == Outcome::Failed && self.settings.on_error_stop)
    }

    fn run_statement(&mut self, sql: &str, input: &mut Input) -> Result<Outcome, Failure> {
        self.exchange(sql, false, input)
    }

    fn exchange(&mut self, sql: &str, has_data: bool, input: &mut Input) -> Result<Outcome, Failure> {
        let cancel = self.client.canceller(&self.target);
        let Interpreter { client, settings, interrupts, .. } = self;
        let mut exchange = Exchange { client, input, settings, interrupts, has_data };
        let succeeded = interrupts.cancelling(cancel, || exchange.run(sql))?;
        Ok(if succeeded { Outcome::Done } else { Outcome::Failed })
    }

    fn run_command(
        &mut self,
        line: &mut &str,
        splitter: &mut Splitter,
        input: &mut Input,
    ) -> Result<Outcome, Failure> {
        let command = match Command::parse(line) {
            Ok(command) => command,
            Err(complaint) => return Ok(complain(input, &complaint)),
        };
        if self.restriction.is_some() && !matches!(command, Command::Unrestrict(_)) {
            return Ok(complain(input, "backslash commands are restricted; only \\unrestrict is allowed"));
        }
        match command {
            Command::Quit => return Ok(Outcome::Quit),
            Command::Go => return self.run_statement(&splitter.take(), input),
            Command::Reset => drop(splitter.take()),
            Command::Include { path, is_relative: true } => return self.include(&input.beside(&path), input),
            Command::Include { path, is_relative: false } => return self.include(Path::new(&path), input),
            Command::Echo(text) => say(&text)?,
            Command::OnErrorStop(value) => self.settings.on_error_stop = value,
            Command::Help if self.demo.is_some() => say(&[command::HELP, command::DEMO_HELP].join("\n"))?,
            Command::Help => say(command::HELP)?,
            Command::Demo(act) => return self.perform(&act, input),
            Command::Connect(login) => return self.connect(&login, input),
            Command::ConnectionInfo => say(&self.target.announcement())?,
            Command::ListTables(pattern) => {
                return self.list(listing::tables, "relation", pattern.as_deref(), input);
            }
            Command::ListDatabases(pattern) => {
                return self.list(listing::databases, "database", pattern.as_deref(), input);
            }
            Command::Switch(switch, value) => self.switch(switch, value)?,
            Command::Restrict(key) => self.restriction = Some(key),
            Command::Unrestrict(key) if self.restriction.as_ref() == Some(&key) => self.restriction = None,
            Command::Unrestrict(_) => return Ok(complain(input, "\\unrestrict: wrong key")),
        }
        Ok(Outcome::Done)
    }

    fn include(&mut self, path: &Path, input: &Input) -> Result<Outcome, Failure> {
        if self.include_depth == MAX_INCLUDE_DEPTH {
            return Ok(complain(
                input,
                &format!("scripts include each other more than {MAX_INCLUDE_DEPTH} deep"),
            ));
        }
        let mut script = match Input::file(path) {
            Ok(script) => script,
            Err(failure) => return Ok(complain(input, &failure.to_string())),
        };
        self.include_depth += 1;
        let outcome = self.run_input(&mut script);
        self.include_depth -= 1;
        outcome
    }

    fn connect(&mut self, login: &Login, input: &Input) -> Result<Outcome, Failure> {
        let target = self.target.changed(login).map_err(Failure::Connection);
        match target.and_then(|target| Ok((Client::connect(&target)?, target))) {
            Ok(connected) => (self.client, self.target) = connected,
            Err(failure) if input.is_terminal() => {
                return Ok(complain(input, &format!("{failure}\nPrevious connection kept")));
            }
            Err(failure) => return Err(Failure::Connection(format!("{}{failure}", place(input)))),
        }
        let Target { database, user, .. } = &self.target;
        let place = self.node().map(|node| format!(" at {node}")).unwrap_or_default();
        self.remark(&format!("You are now connected to database \"{database}\" as user \"{user}\"{place}."))?;
        Ok(Outcome::Done)
    }

    fn perform(&mut self, act: &Act, input: &Input) -> Result<Outcome, Failure> {
        let Some(demo) = &mut self.demo else {
            return Ok(complain(input, "that command is only for quire demo"));
        };
        match demo.perform(act, &self.target) {
            Ok(Some(address)) => {
                let (host, port) = (Some(address.ip().to_string()), Some(address.port().to_string()));
                self.connect(&Login { host, port, ..Login::default() }, input)
            }
            Ok(None) => Ok(Outcome::Done),
            Err(failure) => Ok(complain(input, &failure.to_string())),
        }
    }

    /// In a demo, the node that the shell is at.
    fn node(&self) -> Option<String> {
        self.demo.as_ref()?.name_of(&self.target)
    }

    /// A person, unlike a script, can be told that the session is gone and decide what to do about it.
    fn reconnect(&mut self, reason: &str, input: &mut Input) -> Result<(), Failure> {
        complain(input, reason);
        input.discard_queued();
        self.client = Client::connect(&self.target)?;
        eprintln!(
            "Connected again, in a fresh session. The last statement may or may not have taken effect."
        );
        Ok(())
    }

    fn list(
        &mut self,
        listing: fn(&mut Client, Option<&str>) -> Result<Table, Failure>,
        what: &str,
        pattern: Option<&str>,
        input: &Input,
    ) -> Result<Outcome, Failure> {
        let cancel = self.client.canceller(&self.target);
        match (self.interrupts.cancelling(cancel, || listing(&mut self.client, pattern)), pattern) {
            (Ok(table), _) if self.settings.quiet || !table.rows.is_empty() => {
                print(&table, self.settings.style, &self.interrupts)?;
            }
            (Ok(_), Some(pattern)) => eprintln!("Did not find any {what} named \"{pattern}\"."),
            (Ok(_), None) => eprintln!("Did not find any {what}s."),
            (Err(Failure::General(error)), _) => {
                eprintln!("{}{error}", input.location());
                return Ok(Outcome::Failed);
            }
            (Err(failure), _) => return Err(failure),
        }
        Ok(Outcome::Done)
    }

    fn switch(&mut self, switch: Switch, value: Option<bool>) -> Result<(), Failure> {
        let Settings { style, timing, .. } = &mut self.settings;
        let (setting, name, [off, on]) = match switch {
            Switch::Aligned => (&mut style.aligned, "Output format", ["unaligned", "aligned"]),
            Switch::TuplesOnly => (&mut style.tuples_only, "Tuples only", ["off", "on"]),
            Switch::Expanded => (&mut style.expanded, "Expanded display", ["off", "on"]),
            Switch::Timing => (timing, "Timing", ["off", "on"]),
        };
        *setting = value.unwrap_or(!*setting);
        let state = if *setting { on } else { off };
        self.remark(&format!("{name} is {state}."))
    }

    fn remark(&self, line: &str) -> Result<(), Failure> {
        if self.settings.quiet { Ok(()) } else { say(line) }
    }

    fn prompt(&self, splitter: &Splitter) -> String {
        let transaction = match self.client.status {
            b'T' => "*",
            b'E' => "!",
            _ => "",
        };
        let node = self.node().map(|node| format!("{node} ")).unwrap_or_default();
        format!("{node}{}{}{transaction}# ", self.target.database, splitter.prompt_mark())
    }
}

fn complain(input: &Input, complaint: &str) -> Outcome {
    eprintln!("{}error: {complaint}", input.location());
    Outcome::Failed
}

/// The location, for a message that already starts with the program's name.
fn place(input: &Input) -> String {
    input.location().trim_start_matches("quire:").to_owned()
}
