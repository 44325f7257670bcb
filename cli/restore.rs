//! `quire restore`: builds a data directory from a backup, and perhaps a log archive.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;

use quire_server::backup::{TableMerger, parse_time, restore};
use quire_storage::Env;
use quire_storage::backup::{Restored, Rollforward, show_time};

use crate::Failure;
use crate::progress::Progress;

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// A file that `quire backup` wrote
    backup: PathBuf,
    /// The data directory to build, which must be empty or absent
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The archive of `quire serve --archive`, from which to replay the commits after the backup
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,
    /// Replay no commit later than this time, in UTC unless it has a zone [default: the archive's end]
    #[arg(long, value_name = "TIMESTAMP", requires = "archive", value_parser = parse_time)]
    until: Option<i64>,
}

pub fn run(Options { backup, data, archive, until }: Options) -> Result<ExitCode, Failure> {
    crate::refuse_url(&backup, "BACKUP")?;
    let rollforward = archive.map(|path| Rollforward {
        archive: Env::for_reading(path).directory(),
        until_micros: until,
        merger: Some(Arc::new(TableMerger::default())),
    });
    let (replays, mut progress) = (rollforward.is_some(), Progress::default());
    let Restored { backup, reached, replayed } =
        restore(&backup, &data, rollforward, &mut progress.listener())?;
    progress.end();
    if replays {
        println!("Commits replayed after the backup of {}: {replayed}.", show_time(backup));
    }
    println!("Restored {}. Its newest commit is of {}.", data.display(), show_time(reached));
    Ok(ExitCode::SUCCESS)
}
