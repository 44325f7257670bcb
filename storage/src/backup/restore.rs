//! Fills an empty store from a backup and an archive.
//!
//! The result is a node that has always run alone: each group's contents are the first commit of
//! its epoch 0, and archived commits are renumbered to follow. They keep their timestamps, which
//! moves the store's clock past every row id that they hold.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;

use super::archive::{self, Batch, Header, VolumeReader};
use super::route::Route;
use super::{Arrivals, Event, Listener, Manifest, show_time};
use crate::encoding::malformed;
use crate::env::Directory;
use crate::merge::Replayer;
use crate::run::{RunFiles, RunWriter};
use crate::{
    ChangeSet, Error, GroupId, Key, Merger, NodeId, Operation, Positions, Rebase, Result, SpaceId, Store,
    StreamId, Timestamp, Writes, WritesBuilder,
};

/// What to replay on top of a backup.
pub struct Rollforward {
    pub archive: Directory,
    /// In microseconds since 1970. Without it, all that the archive has.
    pub until_micros: Option<i64>,
    /// Without one, the commits of nodes that wrote on their own are refused.
    pub merger: Option<Arc<dyn Merger>>,
}

pub struct Restored {
    /// The time of the backup's newest commit.
    pub backup: Timestamp,
    /// The time of the newest commit that was restored.
    pub reached: Timestamp,
    pub replayed: u64,
}

/// Reads the backup at `path` from `input`. The caller closes the store, and discards it on an error.
pub async fn restore(
    store: &Store,
    input: impl Read,
    path: &str,
    rollforward: Option<Rollforward>,
    listener: Listener<'_>,
) -> Result<Restored> {
    let mut backup = Backup { input, arrivals: Arrivals::new(path), next: None };
    backup.advance()?;
    let manifest = backup.arrivals.manifest().ok_or_else(|| malformed("a backup has no manifest"))?.clone();
    // First, so that a refusal does not come after hours of copying.
    let plan = rollforward.map(|rollforward| Plan::new(&manifest, rollforward, listener)).transpose()?;

    listener(Event::Stage { name: "Loading the backup".into(), total: manifest.entries })?;
    for (&group, &(_, timestamp)) in &manifest.groups {
        let run = RunFiles::write(store.env(), |writer| backup.copy_group(group, writer, listener))?;
        let mut writes = WritesBuilder::default();
        for dropped in manifest.dropped.iter().filter(|_| group == GroupId::SYSTEM) {
            writes.push(Operation::DropGroup(*dropped));
        }
        let (positions, writes) = ([(own_stream(group), 1)].into_iter().collect(), writes.finish_with(run));
        store.group(group).rebase(Rebase { group, positions, timestamp, replaces: true, writes }).await?;
    }
    if backup.next.is_some() {
        return Err(backup.arrivals.frames.damaged());
    }
    backup.arrivals.finish()?;

    let mut restored = Restored { backup: manifest.moment, reached: manifest.moment, replayed: 0 };
    if let Some(plan) = plan {
        plan.replay(store, &manifest, &mut restored, listener).await?;
    }
    if !manifest.amendments.is_empty() {
        commit(store, GroupId::SYSTEM, restored.reached, Writes::decode(manifest.amendments)?).await?;
    }
    Ok(restored)
}

fn own_stream(group: GroupId) -> StreamId {
    StreamId { group, epoch: 0, origin: NodeId::FOUNDER }
}

/// Does not wait for the flush.
async fn commit(store: &Store, group: GroupId, timestamp: Timestamp, writes: Writes) -> Result<()> {
    let (stream, group) = (own_stream(group), store.group(group));
    let position = group.logged().get(stream) + 1;
    group
        .receive(ChangeSet { stream, position, timestamp, dependencies: Positions::default(), writes })
        .await?;
    group.decide(stream.at(position));
    Ok(())
}

struct Backup<R> {
    input: R,
    arrivals: Arrivals,
    /// The entries that come next, until the file ends.
    next: Option<(GroupId, Bytes)>,
}

impl<R: Read> Backup<R> {
    fn advance(&mut self) -> Result<()> {
        self.next = None;
        while self.next.is_none() {
            let frame = self.arrivals.frames.cut(&mut self.input)?;
            if frame.is_empty() {
                return self.arrivals.finish().map(drop);
            }
            self.next = self.arrivals.take(&frame)?;
        }
        Ok(())
    }

    fn copy_group(&mut self, group: GroupId, run: &mut RunWriter, listener: Listener<'_>) -> Result<()> {
        let mut last: Option<(SpaceId, Key)> = None;
        while let Some((_, encoded)) = self.next.take_if(|(next, _)| *next == group) {
            for operation in Writes::decode(encoded)?.operations() {
                let Operation::Write(write) = operation else { return Err(self.arrivals.frames.damaged()) };
                let place = Some((write.space, Key::from_slice(write.key)));
                if place <= last {
                    return Err(self.arrivals.frames.damaged());
                }
                last = place;
                run.push(write)?;
            }
            listener(Event::Reached(self.arrivals.entries()))?;
            self.advance()?;
        }
        Ok(())
    }
}

/// The part of an archive that a restore replays.
struct Plan {
    archive: Directory,
    /// Each volume's number, and how much of it counts if the next one says.
    volumes: Vec<(u64, Option<u64>)>,
    target: Positions,
    merger: Option<Arc<dyn Merger>>,
}

impl Plan {
    fn new(
        backup: &Manifest,
        Rollforward { archive, until_micros, merger }: Rollforward,
        listener: Listener<'_>,
    ) -> Result<Self> {
        if until_micros.is_some_and(|until| until < backup.moment.micros()) {
            let moment = show_time(backup.moment);
            return Err(Error::Refused(format!(
                "that time is before the backup, whose newest commit is of {moment}"
            )));
        }
        let mut route = Route::new(backup, until_micros.map(last_timestamp_of));
        let volumes = volumes_after(&archive, backup, &route)?;
        listener(Event::Stage { name: "Checking the archive".into(), total: volumes.len() as u64 })?;
        for (done, &(number, limit)) in (1..).zip(&volumes) {
            match follow(&mut route, VolumeReader::open(&archive, number, limit)) {
                Err(Error::Damaged(_)) if route.is_complete() => break,
                outcome => outcome?,
            }
            listener(Event::Reached(done))?;
        }
        Ok(Self { archive, volumes, target: route.finish()?, merger })
    }

    async fn replay(
        self,
        store: &Store,
        backup: &Manifest,
        restored: &mut Restored,
        listener: Listener<'_>,
    ) -> Result<()> {
        let mut have: Positions =
            backup.groups.values().flat_map(|(positions, _)| positions.iter()).collect();
        let total = self.target.iter().map(|(stream, end)| end.saturating_sub(have.get(stream))).sum();
        listener(Event::Stage { name: "Replaying the archive".into(), total })?;
        let runs = RunFiles::new(self.archive.clone(), Default::default());
        let mut replayers = BTreeMap::<GroupId, Replayer>::new();
        for (number, limit) in self.volumes {
            if restored.replayed == total {
                break;
            }
            let mut volume = VolumeReader::open(&self.archive, number, limit)?;
            while restored.replayed < total
                && let Some(batch) = volume.read()?
            {
                for encoded in &batch.changes {
                    let change @ ChangeSet { stream, position, timestamp, .. } = ChangeSet::decode(encoded)?;
                    if position != have.get(stream) + 1 || position > self.target.get(stream) {
                        continue;
                    }
                    if let Some(run) = change.writes.run() {
                        runs.open(Some(run))?.map_or(Ok(()), |source| source.visit(|_| Ok(())))?;
                        archive::copy_run(&runs.file(run)?, store.receive_run(run)?)?;
                    }
                    let (replayer, group) =
                        (replayers.entry(stream.group).or_default(), store.group(stream.group));
                    commit(
                        store,
                        stream.group,
                        timestamp,
                        replayer.effects_of(&group, self.merger.as_deref(), change).await?,
                    )
                    .await?;
                    have.advance(stream, position);
                    (restored.reached, restored.replayed) =
                        (restored.reached.max(timestamp), restored.replayed + 1);
                }
                listener(Event::Reached(restored.replayed))?;
            }
        }
        if restored.replayed < total {
            return Err(Error::Damaged(format!("\"{}\" changed while it was read", self.archive.path(""))));
        }
        Ok(())
    }
}

fn last_timestamp_of(micros: i64) -> Timestamp {
    Timestamp((micros.unsigned_abs() + 1).saturating_mul(1 << Timestamp::COUNTER_BITS) - 1)
}

/// The volumes from the last one that starts within the backup. Earlier ones may have been deleted.
fn volumes_after(archive: &Directory, backup: &Manifest, route: &Route) -> Result<Vec<(u64, Option<u64>)>> {
    let refuse = |why| Err(Error::Refused(format!("\"{}\" {why}", archive.path(""))));
    let (mut volumes, mut later, mut is_related) = (Vec::new(), None, false);
    for number in archive::volumes(archive)?.into_iter().rev() {
        let Header { lineage, before, previous_bytes } = archive::read_header(archive, number)?;
        is_related |= lineage.matches(backup.lineage);
        let next = later.replace((number, previous_bytes)).filter(|(next, _)| *next == number + 1);
        volumes.push((number, next.map(|(_, bytes)| bytes)));
        if route.has_passed(&before) {
            break;
        }
    }
    volumes.reverse();
    match (&volumes[..], is_related) {
        ([], _) => refuse("is not an archive: it has no commits"),
        (_, false) => refuse("is the archive of another history than the backup's"),
        _ => Ok(volumes),
    }
}

fn follow(route: &mut Route, volume: Result<VolumeReader>) -> Result<()> {
    let mut volume = volume?;
    route.skip_to(&volume.header.before)?;
    while let Some(Batch { changes, skipped_to, complete_through }) = volume.read()? {
        changes.iter().try_for_each(|encoded| route.take(&ChangeSet::decode(encoded)?))?;
        route.skip_to(&skipped_to)?;
        route.note_complete(complete_through.unwrap_or_default(), volume.header.lineage.cluster.is_none());
    }
    Ok(())
}
