//! The background task that copies decided change sets from the log into an archive.
//!
//! Where it has got to is read from the archive itself, so a crash leaves no gap and no repeat. It
//! holds the log from the oldest change set that is not yet durable there. A file in the data directory
//! makes that hold outlast the process, whoever opens the directory next.

use std::any::Any;
use std::collections::BTreeMap;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{Either, select};
use tokio::sync::oneshot;

use super::Lineage;
use super::archive::{self, Batch, Header, VolumeReader, VolumeWriter};
use crate::env::Directory;
use crate::ledger::Update;
use crate::log::Lsn;
use crate::{
    ChangeSet, Envelope, Error, GroupId, IncomingRun, LogReader, Point, Positions, Result, Store, StreamId,
    Timestamp,
};

/// While a data directory has this file, its log is kept until an archiver has copied it.
pub const ARCHIVING_FILE_NAME: &str = "archiving";
const ENVELOPE: Envelope = Envelope { magic: *b"QuireHld", version: 1 };

const ROUND_EVERY: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// An idle node says this often that it has had nothing to archive.
const HEARTBEAT_MICROS: i64 = 1_000_000;
const BATCH_BYTES: usize = 1 << 20;
const VOLUME_BYTES: u64 = 16 << 20;

/// Dropping this stops the task after one more round.
pub struct Archiver {
    stop: oneshot::Sender<()>,
    outcome: oneshot::Receiver<Result<()>>,
}

impl Archiver {
    /// Starts or resumes the archive in `directory`. An archive that is merely failing is no reason to
    /// keep a node down, unless it has never worked.
    pub fn start(store: &Store, directory: Directory, lineage: Lineage) -> Result<Self> {
        let files = store.env().directory();
        let is_resuming = files.read(ARCHIVING_FILE_NAME)?.is_some();
        store.core().checkpoints.hold_log_from(Some(Lsn(0)));
        let archived = Frontier::of(store).applied;
        let mut task =
            Task { store: store.clone(), directory, lineage, archived, durable: None, session: None };
        match task.attach() {
            Ok(session) => task.session = Some(session),
            Err(why) if matches!(why, Error::Refused(_)) || !is_resuming => return Err(why),
            Err(_) => {}
        }
        files.replace(ARCHIVING_FILE_NAME, &ENVELOPE.seal(&()))?;

        let ((stop, stopped), (tell, outcome)) = (oneshot::channel(), oneshot::channel());
        // Nobody is left to tell if the archiver was dropped.
        let work = task.run(stopped).map(|outcome| drop(tell.send(outcome)));
        let spawned = store.env().tasks.spawn("archive", work.boxed());
        spawned.map_err(|error| Error::io("start the task", "archive", &error))?;
        Ok(Self { stop, outcome })
    }

    /// Archives all that is decided by now, and stops.
    pub async fn finish(self) -> Result<()> {
        drop(self.stop);
        self.outcome.await.unwrap_or(Err(Error::Closed))
    }

    /// Lets go of the log that is held for an archive, and says whether any was.
    pub fn abandon(store: &Store) -> Result<bool> {
        let files = store.env().directory();
        let was_archiving = files.read(ARCHIVING_FILE_NAME)?.is_some();
        if was_archiving {
            files.remove(ARCHIVING_FILE_NAME)?;
            store.core().checkpoints.hold_log_from(None);
        }
        Ok(was_archiving)
    }
}

/// What is decided at one instant.
struct Frontier {
    applied: Positions,
    /// Where each dropped group ended. A restart forgets its positions.
    dropped: BTreeMap<GroupId, Point>,
    /// All of that is in the log before here.
    log_end: Lsn,
    /// Earlier than any commit here that is undecided or still to come.
    time: Timestamp,
}

impl Frontier {
    fn of(store: &Store) -> Self {
        let ledger = &store.core().ledger;
        let _publishing = ledger.publishing.lock();
        let (mut time, mut applied) = (ledger.clock.tick(), Positions::default());
        for (_, lane) in ledger.lanes().into_iter().filter(|(group, _)| *group != GroupId::LOCAL) {
            let queue = lane.queue.lock();
            applied.advance_all(&queue.applied.positions);
            if let Some(Update::Change(oldest)) = queue.pending.front().map(|pending| &pending.update) {
                time = time.min(Timestamp(oldest.timestamp.0.saturating_sub(1)));
            }
        }
        let dropped = ledger.visible.dropped_groups().into_iter();
        let dropped = dropped.map(|group| (group, ledger.visible.head(group).point)).collect();
        Self { applied, dropped, log_end: ledger.log.durable(), time }
    }

    fn has(&self, change: &ChangeSet) -> bool {
        change.position <= self.applied.get(change.stream)
            || self.dropped.get(&change.stream.group).is_some_and(|end| change.point() <= *end)
    }
}

struct Task {
    store: Store,
    directory: Directory,
    lineage: Lineage,
    /// How far the archive durably reaches.
    archived: Positions,
    /// The volume that was last written, and how much of it was flushed. After a failed flush the
    /// kernel may show more than the disk has.
    durable: Option<(u64, u64)>,
    session: Option<Session>,
}

/// All that is started afresh after a failure.
struct Session {
    _lock: Box<dyn Any + Send + Sync>,
    volume: VolumeWriter,
    log: LogReader,
    /// Change sets that have been read and are undecided, each with its place in the log.
    waiting: Vec<(Lsn, ChangeSet)>,
    complete_through: Timestamp,
}

/// A batch in the making, and how far the archive reaches with it.
struct Load {
    batch: Batch,
    bytes: usize,
    reached: Positions,
}

impl Task {
    async fn run(mut self, mut stopped: oneshot::Receiver<()>) -> Result<()> {
        let mut complaint = None;
        loop {
            let outcome = self.round(false);
            match (&outcome, std::mem::replace(&mut complaint, outcome.clone().err())) {
                (Err(why), last) if last.as_ref() != Some(why) => {
                    tracing::error!("the archive is failing, and the log is kept until it works: {why}")
                }
                (Ok(()), Some(_)) => tracing::info!("the archive works again, and has caught up"),
                _ => {}
            }
            let rest = self.store.env().clock.sleep(if outcome.is_ok() { ROUND_EVERY } else { RETRY_AFTER });
            if let Either::Left(_) = select(&mut stopped, rest).await {
                return self.round(true);
            }
        }
    }

    /// Finds where the archive ends, and starts a volume there.
    fn attach(&mut self) -> Result<Session> {
        let path = self.directory.path("");
        let refuse = |why| Error::Refused(format!("the archive \"{path}\" {why}"));
        let lock = self.directory.lock().map_err(|error| match error {
            Error::Refused(_) => refuse("is in use: each node needs its own, apart from its data directory"),
            failure => failure,
        })?;
        let (mut number, mut previous_bytes) = (1, 0);
        if let Some(last) = archive::volumes(&self.directory)?.pop() {
            let limit = self.durable.filter(|(volume, _)| *volume == last).map(|(_, bytes)| bytes);
            let mut volume = VolumeReader::open(&self.directory, last, limit)?;
            if !volume.header.lineage.matches(self.lineage) {
                return Err(refuse("belongs to another history: give this node an empty one"));
            }
            let (reached, logged) = (end_of(&mut volume)?, self.store.logged());
            // A node that runs alone would number different commits as the archived ones are.
            let is_ahead = |(stream, position): (StreamId, u64)| {
                position > logged.get(stream) && !self.store.group(stream.group).is_dropped()
            };
            if self.lineage.cluster.is_none() && reached.iter().any(is_ahead) {
                return Err(refuse(
                    "has commits that the data directory lacks: restore, or use an empty one",
                ));
            }
            (self.archived, number, previous_bytes) = (reached, last + 1, volume.settle()?);
        }
        let volume = self.start_volume(number, previous_bytes)?;
        let log = self
            .store
            .read_log(|stream, last| stream.group != GroupId::LOCAL && last > self.archived.get(stream));
        Ok(Session { _lock: lock, volume, log, waiting: Vec::new(), complete_through: Timestamp::default() })
    }

    fn start_volume(&mut self, number: u64, previous_bytes: u64) -> Result<VolumeWriter> {
        let header = Header { lineage: self.lineage, before: self.archived.clone(), previous_bytes };
        let volume =
            VolumeWriter::create(&self.directory, number, self.store.env().random.next_u64(), &header)?;
        self.durable = Some((number, volume.bytes));
        Ok(volume)
    }

    /// Archives all that is decided now.
    fn round(&mut self, is_last: bool) -> Result<()> {
        let mut session = self.session.take().map_or_else(|| self.attach(), Ok)?;
        let frontier = Frontier::of(&self.store);
        let mut load = Load { batch: Batch::default(), bytes: 0, reached: self.archived.clone() };
        for (place, change) in std::mem::take(&mut session.waiting) {
            self.consider(&mut session, &mut load, &frontier, place, change)?;
        }
        while session.log.place() < frontier.log_end {
            let place = session.log.place();
            for change in session.log.read()?.unwrap_or_default() {
                self.consider(&mut session, &mut load, &frontier, place, change)?;
            }
        }

        let skipped =
            frontier.applied.iter().filter(|(stream, position)| *position > load.reached.get(*stream));
        load.batch.skipped_to = skipped.collect();
        load.reached.advance_all(&frontier.applied);
        let is_quiet = frontier.time.micros() - session.complete_through.micros() < HEARTBEAT_MICROS;
        if is_last || !is_quiet || load.reached != self.archived {
            load.batch.complete_through = Some(frontier.time);
            session.complete_through = frontier.time;
            self.write(&mut session, &mut load)?;
        }
        let oldest = session.waiting.first().map_or(session.log.place(), |(place, _)| *place);
        self.store.core().checkpoints.hold_log_from(Some(oldest));
        self.session = Some(session);
        Ok(())
    }

    /// Adds a change set to the load if it is decided, lets it wait if it still may be, or drops it.
    fn consider(
        &mut self,
        session: &mut Session,
        load: &mut Load,
        frontier: &Frontier,
        place: Lsn,
        change: ChangeSet,
    ) -> Result<()> {
        let (stream, position) = (change.stream, change.position);
        if stream.group == GroupId::LOCAL || position <= load.reached.get(stream) {
            return Ok(());
        }
        if !frontier.has(&change) {
            let is_void = position > self.store.group(stream.group).logged().get(stream)
                || frontier.dropped.contains_key(&stream.group);
            session.waiting.extend((!is_void).then_some((place, change)));
            return Ok(());
        }
        if let Some(run) = change.writes.run() {
            let source = self.store.read_run(run);
            // Only a run that was removed while nothing held the log; a restore reports the gap.
            if let Err(Error::Damaged(why)) = &source {
                tracing::error!("a commit cannot be archived: {why}");
                return Ok(());
            }
            archive::copy_run(&source?, IncomingRun::new(&self.directory, run)?)?;
        }
        let mut encoded = Vec::new();
        change.encode(&mut encoded);
        load.bytes += encoded.len();
        load.batch.changes.push(encoded.into());
        load.reached.advance(stream, position);
        if load.bytes >= BATCH_BYTES { self.write(session, load) } else { Ok(()) }
    }

    fn write(&mut self, session: &mut Session, load: &mut Load) -> Result<()> {
        let volume = &mut session.volume;
        volume.append(&std::mem::take(&mut load.batch))?;
        (load.bytes, self.archived) = (0, load.reached.clone());
        self.durable = Some((volume.number, volume.bytes));
        if volume.bytes >= VOLUME_BYTES {
            *volume = self.start_volume(volume.number + 1, volume.bytes)?;
        }
        Ok(())
    }
}

/// How far the sound part of a volume reaches. What follows any damage is archived again, if the log
/// still has it.
fn end_of(volume: &mut VolumeReader) -> Result<Positions> {
    let mut reached = volume.header.before.clone();
    let complain = |why| {
        tracing::error!("the archive goes on from before some damage: {why}");
        None
    };
    while let Some(batch) = volume.read().unwrap_or_else(complain) {
        for encoded in &batch.changes {
            let change = ChangeSet::decode(encoded)?;
            reached.advance(change.stream, change.position);
        }
        reached.advance_all(&batch.skipped_to);
    }
    Ok(reached)
}
