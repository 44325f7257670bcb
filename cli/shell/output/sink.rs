//! Standard output, a file, or another program.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use super::unwritable;
use crate::shell::Step;

pub struct Sink {
    writer: BufWriter<Box<dyn Write>>,
    end: End,
}

enum End {
    Standard,
    /// A file keeps what it has until the first write, so that a query that fails does not empty it.
    File {
        name: String,
        stale: Option<File>,
    },
    Program {
        command: String,
        child: Child,
    },
}

impl Sink {
    pub fn standard() -> Sink {
        Sink { writer: BufWriter::new(Box::new(io::stdout())), end: End::Standard }
    }

    /// A file, or after a `|` a command for the system's shell.
    pub fn open(name: &str) -> Result<Sink, String> {
        name.strip_prefix('|').map_or_else(|| Sink::file(name), Sink::program)
    }

    pub fn file(name: &str) -> Result<Sink, String> {
        let open = || {
            let file = File::options().write(true).create(true).truncate(false).open(home_path(name))?;
            let stale = file.metadata()?.is_file().then(|| file.try_clone()).transpose()?;
            Ok(Sink {
                writer: BufWriter::new(Box::new(file)),
                end: End::File { name: name.to_owned(), stale },
            })
        };
        open().map_err(|error: io::Error| format!("{name}: {error}"))
    }

    pub fn program(command: &str) -> Result<Sink, String> {
        let child = system(command).stdin(Stdio::piped()).spawn();
        let mut child = child.map_err(|error| format!("could not run {command}: {error}"))?;
        let pipe = child.stdin.take().expect("it was started with a pipe");
        Ok(Sink {
            writer: BufWriter::new(Box::new(pipe)),
            end: End::Program { command: command.to_owned(), child },
        })
    }

    pub fn is_standard(&self) -> bool {
        matches!(self.end, End::Standard)
    }

    pub fn put(&mut self, bytes: &[u8]) -> Step {
        self.write(bytes).map(drop).map_err(unwritable)
    }

    pub fn flush(&mut self) -> Step {
        Write::flush(self).map_err(unwritable)
    }

    /// Waits for a program to finish, and fails if it did.
    pub fn close(mut self) -> Result<(), String> {
        let flushed = Write::flush(&mut self);
        drop(self.writer);
        match self.end {
            End::Standard => Ok(()),
            End::File { name, .. } => flushed.map_err(|error| format!("{name}: {error}")),
            End::Program { command, mut child } => match child.wait() {
                Ok(status) if status.success() => Ok(()),
                Ok(status) => Err(format!("{}: {status}", command.trim())),
                Err(error) => Err(format!("{}: {error}", command.trim())),
            },
        }
    }

    /// A program may stop reading when it has seen enough, as `head` does.
    fn excuse(&self, outcome: io::Result<()>) -> io::Result<()> {
        match (outcome, &self.end) {
            (Err(error), End::Program { .. }) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            (outcome, _) => outcome,
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let End::File { stale, .. } = &mut self.end {
            stale.take().map(|file| file.set_len(0)).transpose()?;
        }
        let written = self.writer.write_all(bytes);
        self.excuse(written).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let flushed = self.writer.flush();
        self.excuse(flushed)
    }
}

/// A command for the system's shell, which the user wrote.
pub fn system(command: &str) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", command]).envs(crate::shell::commands::environment());
    shell
}

/// With a leading `~/` spelled out.
pub fn home_path(name: &str) -> PathBuf {
    let rest = name.strip_prefix("~/").or((name == "~").then_some(""));
    rest.and_then(|rest| Some(std::env::home_dir()?.join(rest))).unwrap_or_else(|| name.into())
}
