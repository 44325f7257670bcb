//! The lives of durable runs.
//!
//! A run is flushed, and its name too, before any log record names it. It is removed once a
//! checkpoint holds its writes and no other node needs it. Recovery removes any that nothing names.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Run, RunId, RunWriter};
use crate::env::{Directory, Draft, NamedFile};
use crate::log::Record;
use crate::{Env, Error, GroupId, Memo, Operation, Result, StreamId, Write, Writes};

const NAME_PREFIX: &str = "run-";

/// The runs that the log names, by number.
pub type LoggedRuns = BTreeMap<u64, LoggedRun>;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LoggedRun {
    pub bytes: u64,
    pub group: GroupId,
    /// The change set whose writes it holds, unless only a reload, a memo or a merge names it.
    pub place: Option<(StreamId, u64)>,
}

pub struct RunFiles {
    directory: Directory,
    logged: Mutex<LoggedRuns>,
}

fn name_of(number: u64) -> String {
    format!("{NAME_PREFIX}{number:016x}")
}

impl RunFiles {
    pub fn new(directory: Directory, logged: LoggedRuns) -> Self {
        Self { directory, logged: logged.into() }
    }

    pub fn number_of(name: &str) -> Option<u64> {
        u64::from_str_radix(name.strip_prefix(NAME_PREFIX)?, 16).ok()
    }

    /// Durably writes a run with whatever `fill` gives it. This blocks for as long as that takes.
    pub fn write(env: &Env, fill: impl FnOnce(&mut RunWriter) -> Result<()>) -> Result<RunId> {
        let number = env.random.next_u64();
        let (draft, file) = env.directory().draft(&name_of(number))?;
        let mut writer = RunWriter::new(file);
        fill(&mut writer)?;
        let (run, file) = writer.finish()?;
        draft.publish(&file)?;
        Ok(RunId { number, bytes: run.bytes() as u64 })
    }

    pub fn is_present(&self, number: u64) -> Result<bool> {
        Ok(self.directory.list()?.contains(&name_of(number)))
    }

    pub fn file(&self, id: RunId) -> Result<NamedFile> {
        let name = name_of(id.number);
        let damaged = |how| Error::Damaged(format!("\"{}\" is {how}", self.directory.path(&name)));
        if !self.is_present(id.number)? {
            return Err(damaged("missing"));
        }
        let file = self.directory.open(&name)?;
        if file.length()? == id.bytes { Ok(file) } else { Err(damaged("damaged: it has the wrong length")) }
    }

    pub fn open(&self, id: Option<RunId>) -> Result<Option<Arc<Run>>> {
        id.map(|id| Run::open(&self.file(id)?).map(Arc::new)).transpose()
    }

    pub fn note_logged(&self, record: &Record) {
        if let Record::Memo(group, _, Some(Memo { run: Some(id), .. })) = record {
            let run = LoggedRun { bytes: id.bytes, group: *group, place: None };
            self.logged.lock().entry(id.number).or_insert(run);
        }
        let sent = record
            .change_set()
            .and_then(|change| Some((change.writes.run()?, Some((change.stream, change.position)))));
        for (id, place) in record.run().map(|id| (id, None)).into_iter().chain(sent) {
            self.logged.lock().insert(id.number, LoggedRun { bytes: id.bytes, group: record.group(), place });
        }
    }

    /// Calls `visit` with each write, those in the run too.
    pub fn visit(&self, writes: &Writes, mut visit: impl FnMut(Write<'_>) -> Result<()>) -> Result<()> {
        for operation in writes.operations() {
            if let Operation::Write(write) = operation {
                visit(write)?;
            }
        }
        self.open(writes.run())?.map_or(Ok(()), |run| run.visit(visit))
    }

    pub fn logged(&self) -> LoggedRuns {
        self.logged.lock().clone()
    }

    /// Removes a run unless the log names it.
    pub fn discard(&self, number: u64) -> Result<()> {
        let is_spare = !self.logged.lock().contains_key(&number) && self.is_present(number)?;
        if is_spare { self.directory.remove(&name_of(number)) } else { Ok(()) }
    }

    pub fn discard_quietly(&self, id: Option<RunId>) {
        if let Some(Err(error)) = id.map(|id| self.discard(id.number)) {
            tracing::warn!("a file that is not needed stays until the next start: {error}");
        }
    }

    pub fn remove(&self, number: u64) -> Result<()> {
        self.logged.lock().remove(&number);
        self.discard(number)
    }
}

/// A run that is arriving in chunks. Dropping it removes what has come.
pub struct IncomingRun {
    id: RunId,
    draft: Draft,
    file: NamedFile,
    received: u64,
}

impl IncomingRun {
    pub(crate) fn new(directory: &Directory, id: RunId) -> Result<Self> {
        let (draft, file) = directory.draft(&name_of(id.number))?;
        Ok(Self { id, draft, file, received: 0 })
    }

    pub fn id(&self) -> RunId {
        self.id
    }

    pub fn received_bytes(&self) -> u64 {
        self.received
    }

    pub fn write(&mut self, chunk: &[u8]) -> Result<()> {
        self.file.write(self.received, chunk)?;
        self.received += chunk.len() as u64;
        Ok(())
    }

    /// Checks the run and makes it durable, ready for its change set.
    pub async fn finish(self, env: &Env) -> Result<()> {
        env.in_background("receive", move || self.publish()).await
    }

    /// The same, blocking.
    pub(crate) fn publish(self) -> Result<()> {
        Run::open(&self.file)?.visit(|_| Ok(()))?;
        self.draft.publish(&self.file)
    }
}
