//! Moves a run from one node to another, in chunks, so that neither holds it in memory.

use quire_storage::env::NamedFile;
use quire_storage::{Error, IncomingRun, Result, RunId, Store};

use crate::message::Chunk;

const CHUNK_BYTES: u64 = 512 << 10;

pub struct OutgoingRun {
    run: RunId,
    file: NamedFile,
    offset: u64,
}

impl OutgoingRun {
    pub fn open(store: &Store, run: RunId, offset: u64) -> Result<Self> {
        Ok(Self { run, file: store.read_run(run)?, offset })
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        let (offset, length) = (self.offset, self.run.bytes.saturating_sub(self.offset).min(CHUNK_BYTES));
        self.offset += length;
        (length > 0)
            .then(|| Ok(Chunk { run: self.run, offset, bytes: self.file.read(offset, length)?.into() }))
            .transpose()
    }
}

/// The run that is on its way here, if one is.
#[derive(Default)]
pub struct ArrivingRun(Option<IncomingRun>);

impl ArrivingRun {
    /// Which run, and how much of it has come.
    pub fn progress(&self) -> Option<(RunId, u64)> {
        self.0.as_ref().map(|run| (run.id(), run.received_bytes()))
    }

    /// Stores a chunk. With the last one, the run is checked and made durable.
    pub async fn take_in(&mut self, store: &Store, chunk: Chunk) -> Result<()> {
        let continues = self.progress() == Some((chunk.run, chunk.offset));
        let mut run = match self.0.take().filter(|_| continues) {
            Some(run) => run,
            None if chunk.offset == 0 => store.receive_run(chunk.run)?,
            None => return Err(Error::Refused("a chunk of a run came out of order".into())),
        };
        run.write(&chunk.bytes)?;
        if run.received_bytes() >= chunk.run.bytes {
            return run.finish(store.env()).await;
        }
        self.0 = Some(run);
        Ok(())
    }
}
