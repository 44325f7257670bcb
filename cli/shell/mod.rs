//! The shell, which follows psql in its input, its output and its exit codes.
//!
//! Lines come from an [`input`]: a script, or a [`terminal`]. The [`splitter`] cuts them into statements and
//! backslash [`commands`], and the [`interpreter`] carries those out, filling in [`variables`] and heeding
//! [`branches`]. Each [`statement`] goes through the [`session`], which outlives a connection where that is safe, and
//! its answer goes to the [`output`].

mod branches;
mod commands;
mod describe;
mod input;
mod interpreter;
mod interrupts;
mod options;
mod output;
mod session;
mod splitter;
mod statement;
mod terminal;
mod tokens;
mod variables;

use std::io;
use std::process::ExitCode;

use self::interpreter::Shell;
pub use self::interrupts::Interrupts;
pub use self::options::{Options, Work};
use self::session::Session;
use crate::connection::{Diagnostic, QueryError, Target};
use crate::{Failure, demo};

/// Why a statement or a command did not run to its end.
pub enum Stop {
    /// The shell's own complaint, yet to be printed.
    Mistake(String),
    /// The server's, likewise.
    Refused(Diagnostic),
    /// The error has been printed.
    Reported,
    Quit,
    Lost(io::Error),
    /// No script may go on after this, whatever ON_ERROR_STOP says.
    Fatal(Failure),
}

pub type Step<T = ()> = Result<T, Stop>;

impl From<String> for Stop {
    fn from(complaint: String) -> Stop {
        Stop::Mistake(complaint)
    }
}

impl From<&str> for Stop {
    fn from(complaint: &str) -> Stop {
        Stop::Mistake(complaint.to_owned())
    }
}

impl From<QueryError> for Stop {
    fn from(error: QueryError) -> Stop {
        match error {
            QueryError::Refused(error) => Stop::Refused(error),
            QueryError::Lost(error) => Stop::Lost(error),
        }
    }
}

pub fn run(options: Options) -> Result<ExitCode, Failure> {
    let target = options.target()?;
    attach(target, options.work, None)
}

/// Runs the scripts and commands that `work` names, or else whatever comes on standard input.
pub fn attach(target: Target, work: Work, demo: Option<demo::Cluster>) -> Result<ExitCode, Failure> {
    // Until there is a connection, Ctrl-C may as well end the process.
    let client = crate::connection::Client::connect(&target)?;
    let interrupts = demo.as_ref().map_or_else(Interrupts::install, |demo| Ok(demo.interrupts()))?;
    let mut shell = Shell::new(Session::new(target, client, interrupts)?, demo);
    work.configure(&mut shell).map_err(Failure::General)?;
    // Even a quiet shell owns up to a directory that nobody named.
    if !shell.variables.is_on("QUIET") || shell.session.target.url() == options::DEFAULT_DIRECTORY {
        eprintln!("{}", shell.session.announcement());
    }
    shell.run(&work)
}
