//! The `quire` command: a node, a throwaway cluster, a shell, and the tools that look after them.

mod backup;
mod checkup;
mod config_file;
mod connection;
mod demo;
mod import;
mod progress;
mod restore;
mod serve;
mod shell;
mod source;
mod text;
mod verify;

use std::process::ExitCode;

use clap::{ArgAction, CommandFactory, Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: quire_server::Metered<mimalloc::MiMalloc> = quire_server::Metered(mimalloc::MiMalloc);

/// A replicated SQL database that speaks PostgreSQL's protocol. With no command, opens a shell.
#[derive(Parser)]
#[command(name = "quire", version, args_conflicts_with_subcommands = true, disable_help_flag = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    shell: shell::Options,
    /// Print help
    // `-h` is the host, as in psql.
    #[arg(short = '?', long, global = true, action = ArgAction::Help)]
    help: Option<bool>,
}

#[derive(Subcommand)]
enum Command {
    /// Start a throwaway local cluster and open a shell on it
    Demo(demo::Options),
    /// Run SQL, typed or from scripts, on a server or a data directory
    Shell(shell::Options),
    /// Run a node
    Serve(Box<serve::Options>),
    /// Run a workload on a cluster, and check its history for anomalies
    Check(checkup::Options),
    /// Save one moment of a running node, or of a data directory, in a file
    Backup(backup::Options),
    /// Build a data directory from a backup, as of its moment or a later one
    Restore(restore::Options),
    /// Check pages, rows and indexes, and compare replicas
    Verify(verify::Options),
}

/// Why a command stops, in words for the person who ran it.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    General(String),
    /// There is no connection to a database, or there is none any more.
    #[error("{0}")]
    Connection(String),
    /// The reader has seen enough, as `head` does, so nothing is said.
    #[error("the output was closed")]
    OutputClosed,
}

impl Failure {
    /// As psql's.
    fn exit_code(&self) -> ExitCode {
        match self {
            Failure::General(_) => ExitCode::FAILURE,
            Failure::Connection(_) => ExitCode::from(2),
            Failure::OutputClosed => ExitCode::from(128 + signal_hook::consts::SIGPIPE as u8),
        }
    }

    /// For `map_err`: says what was being done, and then why it failed.
    fn from_doing<E: std::fmt::Display>(action: impl std::fmt::Display) -> impl FnOnce(E) -> Failure {
        move |error| Failure::General(format!("could not {action}: {error}"))
    }
}

impl From<quire_storage::Error> for Failure {
    fn from(error: quire_storage::Error) -> Failure {
        Failure::General(error.to_string())
    }
}

/// A URL where a file belongs is a slip, and the usual error about a path would repeat its password.
fn refuse_url(path: &std::path::Path, argument: &str) -> Result<(), Failure> {
    if path.to_string_lossy().contains("://") {
        return Err(Failure::General(format!("{argument} must be a file, not a URL")));
    }
    Ok(())
}

fn unknown_command(word: &str) -> Failure {
    let commands = Arguments::command();
    let mut advice = text::suggestion(word, commands.get_subcommands().map(clap::Command::get_name));
    if advice.is_empty() {
        advice = "; -d names a database, and `quire shell DIR` opens a data directory".to_owned();
    }
    Failure::General(format!("unknown command \"{word}\"{advice}"))
}

fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(help) if !help.use_stderr() => {
            return help.print().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
        }
        Err(usage) => {
            eprint!("{}", connection::secrets::masked(&usage.to_string()));
            // Status 2, which clap would give, means a failed connection here.
            return ExitCode::FAILURE;
        }
    };
    let outcome = match arguments.command {
        Some(Command::Demo(options)) => demo::run(options),
        Some(Command::Shell(options)) => shell::run(options),
        Some(Command::Serve(options)) => serve::run(*options),
        Some(Command::Check(options)) => checkup::run(options),
        Some(Command::Backup(options)) => backup::run(options),
        Some(Command::Restore(options)) => restore::run(options),
        Some(Command::Verify(options)) => verify::run(options),
        // Or else a mistyped command would become a data directory.
        None if let Some(word) = arguments.shell.directory() => Err(unknown_command(word)),
        None => shell::run(arguments.shell),
    };
    outcome.unwrap_or_else(|failure| {
        if !matches!(failure, Failure::OutputClosed) {
            eprintln!("quire: error: {failure}");
        }
        failure.exit_code()
    })
}
