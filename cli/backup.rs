//! `quire backup`: saves one moment of a node in one file.
//!
//! Each frame is checked as it comes and written under a scratch name. The file gets its own name only
//! when it is whole and flushed, and never in place of another.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use indicatif::HumanBytes;
use quire_server::backup::{BACKUP_QUERY, Stopped};
use quire_storage::Error;
use quire_storage::backup::{Arrivals, show_time};
use tempfile::NamedTempFile;

use crate::Failure;
use crate::progress::Progress;
use crate::source::{Source, copy_out};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// The postgresql:// URL of a running node, or a data directory that is not in use
    source: String,
    /// The file to write, which must not exist
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Count a stopped member's undecided commits as committed. For when its cluster is gone for good
    #[arg(long)]
    include_undecided: bool,
}

pub fn run(Options { source, destination, include_undecided }: Options) -> Result<ExitCode, Failure> {
    crate::refuse_url(&destination, "DEST")?;
    let source = Source::new(&source)?;
    let mut output = Output::create(&destination)?;
    match source {
        Source::Node(_) if include_undecided => {
            return Err(Failure::General(
                "--include-undecided is for the directory of a stopped node".into(),
            ));
        }
        Source::Node(target) => copy_out(&target, BACKUP_QUERY, |frame| Ok(output.take(&frame)?))?,
        Source::Path(path) => {
            let stopped = Stopped::open(&path)?;
            stopped.caveats(include_undecided)?.into_iter().for_each(|caveat| output.progress.show(caveat));
            stopped.back_up(&mut |frame| output.take(&frame))?;
        }
    }
    output.finish().map(|()| ExitCode::SUCCESS)
}

struct Output<'a> {
    destination: &'a Path,
    file: NamedTempFile,
    arrivals: Arrivals,
    progress: Progress,
}

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl<'a> Output<'a> {
    fn create(destination: &'a Path) -> Result<Self, Failure> {
        let name = destination.display().to_string();
        if destination.symlink_metadata().is_ok() {
            return Err(Failure::General(format!(
                "\"{name}\" already exists, and a backup overwrites nothing"
            )));
        }
        let file = tempfile::Builder::new().prefix("incomplete-backup-").tempfile_in(folder_of(destination));
        let file = file.map_err(Failure::from_doing(format!("create \"{name}\"")))?;
        Ok(Self { destination, file, arrivals: Arrivals::new(&name), progress: Progress::default() })
    }

    fn take(&mut self, frame: &[u8]) -> Result<(), Error> {
        let is_first = self.arrivals.manifest().is_none();
        self.arrivals.take(frame)?;
        if let Some(manifest) = self.arrivals.manifest().filter(|_| is_first) {
            self.progress.begin("Backing up", manifest.entries);
        }
        self.progress.reach(self.arrivals.entries());
        self.file
            .write_all(frame)
            .map_err(|error| Error::io("write", &self.destination.display().to_string(), &error))
    }

    fn finish(mut self) -> Result<(), Failure> {
        let (moment, name) = (self.arrivals.finish()?.moment, self.destination.display());
        let action = &format!("save \"{name}\"");
        self.file.as_file().sync_all().map_err(Failure::from_doing(action))?;
        self.file.persist_noclobber(self.destination).map_err(Failure::from_doing(action))?;
        File::open(folder_of(self.destination))
            .and_then(|folder| folder.sync_all())
            .map_err(Failure::from_doing(action))?;
        self.progress.end();
        println!(
            "Wrote {name} ({}). Its newest commit is of {}.",
            HumanBytes(self.arrivals.bytes()),
            show_time(moment)
        );
        Ok(())
    }
}
