//! The shell, which follows psql in its input, its output and its exit codes.
//!
//! Lines come from an [`input`]. The [`splitter`] cuts them into statements and backslash [`command`]s, and the
//! [`interpreter`] carries those out. It sends statements through a [`client`] to a [`target`], and prints each
//! answer as a [`table`] or a [`diagnostic`]. A data directory is a target like any other: an [`embedded`] node
//! speaks the wire protocol over a socket pair, so there is one path for both.

mod client;
mod command;
mod diagnostic;
mod embedded;
mod input;
mod interpreter;
mod interrupts;
mod listing;
mod options;
mod splitter;
mod statement;
mod table;
mod target;

use std::process::ExitCode;

pub use self::client::{Client, Event};
use self::interpreter::Interpreter;
pub use self::interrupts::Interrupts;
pub use self::options::{Options, Work};
pub use self::target::{Target, is_url};
use crate::{Failure, demo};

pub fn run(target: Option<&str>, options: Options) -> Result<ExitCode, Failure> {
    let target = Target::resolve(target, &options.login)?;
    attach(target, options.work, Interrupts::install()?, None)
}

/// Runs the scripts and commands that `work` names, or else whatever comes on standard input.
pub fn attach(
    target: Target,
    work: Work,
    interrupts: Interrupts,
    demo: Option<demo::Cluster>,
) -> Result<ExitCode, Failure> {
    let client = Client::connect(&target)?;
    let settings = work.settings();
    // Even a quiet shell owns up to a directory that nobody named.
    if !settings.quiet || target.is_implied() {
        eprintln!("{}", target.announcement());
    }
    Interpreter::new(target, client, settings, interrupts, demo).run(&work.actions.0)
}
