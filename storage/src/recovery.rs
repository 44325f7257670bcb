//! Opening a data directory: the last checkpoint, then the log from where it points.
//!
//! Nothing is written until everything has been read and found sound, so a refusal leaves the
//! files as they were. What is written afterwards is safe to interrupt and to repeat.

use crate::checkpoint::Note;
use crate::env::{Directory, SCRATCH_PREFIX};
use crate::hybrid_clock::HybridClock;
use crate::ledger::{Lanes, Ledger};
use crate::log::{self, Flusher, Log, Lsn, Segment};
use crate::run::RunFiles;
use crate::tree::{self, PageFile};
use crate::visible::Visible;
use crate::{Env, Error, Options, Positions, Result};

pub fn recover(env: &Env, options: &Options) -> Result<(Ledger, Flusher, PageFile)> {
    let directory = env.directory();
    let names = directory.list()?;
    if !names.iter().any(|name| name == tree::FILE_NAME) {
        create(env, &names)?;
    }

    let (file, note) = PageFile::open(&directory)?;
    let Note { replay_from, groups, heads, runs } = Note::decode(&note)?;
    let runs = RunFiles::new(directory.clone(), runs);
    let clock = HybridClock::new(env.clock.clone());
    heads.values().for_each(|head| clock.observe(head.timestamp));
    let (visible, mut lanes) = (Visible::new(file.forest().clone(), heads), Lanes::after(groups));
    let replayed = log::replay(&directory, replay_from, |frame, record| {
        clock.observe(record.timestamp());
        lanes.replay(frame, record, &runs, &visible)
    })?;

    for name in directory.list()? {
        if is_own_scratch(&name) {
            directory.remove(&name)?;
        } else if let Some(number) = RunFiles::number_of(&name) {
            runs.discard(number)?;
        }
    }
    directory.sync()?;
    file.settle()?;
    let (log, flusher) = Log::resume(env, replayed, options.segment_bytes)?;
    Ok((Ledger::new(log, runs, visible, clock, lanes), flusher, file))
}

fn is_own_scratch(name: &str) -> bool {
    Directory::scratch_for(name).is_some_and(|name| {
        name == tree::FILE_NAME
            || Segment::is_named(name)
            || RunFiles::number_of(name).is_some()
            || name.starts_with(SCRATCH_PREFIX)
    })
}

/// The page file is made last, so a directory that has one is complete.
fn create(env: &Env, names: &[String]) -> Result<()> {
    let directory = env.directory();
    for name in names
        .iter()
        .filter(|name| !is_own_scratch(name) && !Directory::is_set_aside(name) && *name != "lost+found")
    {
        if !Segment::is_named(name) {
            return Err(Error::Refused(format!(
                "\"{}\" is not a Quire data directory, and is not empty: it has \"{name}\" and no \"{}\"",
                directory.path(""),
                tree::FILE_NAME
            )));
        }
        if Segment::open(&directory, name)?.limit()? > Lsn(0) {
            return Err(Error::Damaged(format!("\"{}\" is missing", directory.path(tree::FILE_NAME))));
        }
    }
    Segment::create(&directory, Lsn(0), Lsn(0), env.random.next_u64() as u32, Positions::default())?;
    PageFile::create(&directory)
}
