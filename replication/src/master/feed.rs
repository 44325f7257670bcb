//! Sends one replica all that it lacks, in order, without waiting for acknowledgements.
//!
//! Change sets come from memory while the replica keeps up, and from the log when it does not. If
//! the log cannot help either, the replica gets an export of the whole group, and goes on from there.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{ChangeSet, Export, LogReader, NodeId, Point, Positions, Result, RunId, StreamId};
use tokio::time::{Instant, sleep, timeout};

use super::link::{Link, Outbox};
use crate::message::{Batch, Follow, Reload, Wants};
use crate::replica::KEEPALIVE;
use crate::runs::OutgoingRun;
use crate::transport::Writer;

const BATCH_BYTES: usize = 1 << 20;
/// How long what nobody is waiting for is held back, so that more shares its message and its flush.
const LINGER: Duration = Duration::from_millis(4);
const EXPORT_KEPT_FOR: Duration = Duration::from_secs(60);

/// The export that each replica is being sent, and when it last was. It outlives a link, so that
/// the next can resume it.
#[derive(Default)]
pub struct Exports(Mutex<BTreeMap<NodeId, (Arc<Export>, Instant)>>);

impl Exports {
    pub fn expire(&self) {
        self.0
            .lock()
            .retain(|_, (export, used)| Arc::strong_count(export) > 1 || used.elapsed() < EXPORT_KEPT_FOR);
    }
}

pub struct Feed<'a> {
    link: &'a Link,
    writer: &'a mut Writer,
    /// All that the replica has, or has been sent or queued. A witness wants nothing.
    sent: Option<Positions>,
    queue: VecDeque<ChangeSet>,
    log: Option<LogReader>,
    partial_run: Option<(RunId, u64)>,
    decided: Point,
    round: u64,
}

impl<'a> Feed<'a> {
    pub async fn run(link: &'a Link, follow: Follow, writer: &'a mut Writer) -> Result<()> {
        let (partial_run, queue) = (follow.partial_run, VecDeque::new());
        let mut feed = Self {
            link,
            writer,
            sent: None,
            queue,
            log: None,
            partial_run,
            decided: Point::default(),
            round: 0,
        };
        feed.send(Batch::default()).await?;
        match follow.wants {
            Wants::ChangesAfter(positions) => feed.sent = Some(positions),
            Wants::Reload => {
                link.master.copies.lock().note_reloading(link.replica, link.number);
                link.master.show_all_decided().await;
                feed.reload().await?;
            }
            Wants::Nothing => {}
        }
        loop {
            feed.await_work().await;
            if feed.queue.is_empty() && !feed.fetch() {
                feed.reload().await?;
            }
            let changes = feed.take_changes().await?;
            feed.send(Batch { changes, ..Batch::default() }).await?;
            if feed.log.is_some() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn has_changes(&self) -> bool {
        let group = self.link.master.group();
        let available = if self.log.is_some() { group.durable() } else { group.flushing() };
        !self.queue.is_empty() || self.sent.as_ref().is_some_and(|sent| available > sent.latest())
    }

    async fn await_work(&mut self) {
        let (this, master) = (&*self, &self.link.master);
        let is_urgent = || {
            let is_behind = this.log.is_some() || !this.queue.is_empty();
            let is_awaited = master.round.load(Ordering::SeqCst) > this.round
                || !this.link.outbox.lock().replies.is_empty();
            is_awaited || ((master.view.is_eager() || is_behind) && this.has_changes())
        };
        let has_news =
            || this.has_changes() || (this.sent.is_some() && master.group().applied() > this.decided);
        let progress = master.group().progress();
        tokio::select! {
            biased;
            () = progress.until(|| is_urgent().then_some(())) => {}
            () = async {
                if timeout(KEEPALIVE, progress.until(|| has_news().then_some(()))).await.is_ok() {
                    sleep(LINGER).await;
                }
            } => {}
        }
    }

    /// Queues the next change sets, if there are any yet. Returns false if they are not to be had.
    fn fetch(&mut self) -> bool {
        let master = &self.link.master;
        let (group, view) = (master.group(), &master.view);
        let Some(sent) = self.sent.as_mut().filter(|sent| group.flushing() > sent.latest()) else {
            return true;
        };
        let stream = StreamId { group: group.id(), epoch: view.epoch, origin: master.node.id() };
        if sent.latest() >= view.base.latest()
            && let Some(recent) = group.recent(stream, sent.get(stream), group.flushing())
        {
            sent.advance(stream, recent.last().map_or(0, |last| last.position));
            (self.log, self.queue) = (None, recent.into());
            return true;
        }

        let is_wanted = |sent: &Positions, stream: StreamId, position: u64| {
            stream.group == group.id() && position.min(view.end_of(stream.epoch)) > sent.get(stream)
        };
        let log = self
            .log
            .get_or_insert_with(|| master.node.store.read_log(|stream, last| is_wanted(sent, stream, last)));
        let (durable, mut bytes) = (group.durable(), 0);
        while bytes < BATCH_BYTES {
            let changes = match log.read() {
                Ok(Some(changes)) => changes,
                Ok(None) => return sent.latest() >= durable,
                Err(why) => {
                    tracing::warn!("the log cannot serve a replica: {why}");
                    return false;
                }
            };
            for change in changes {
                bytes += change.writes.encoded().len() + 1;
                if is_wanted(sent, change.stream, change.position) && view.keeps(change.point()) {
                    if !change.follows(sent)
                        || change.writes.run().is_some_and(|run| master.node.store.read_run(run).is_err())
                    {
                        return false;
                    }
                    sent.advance(change.stream, change.position);
                    self.queue.push_back(change);
                }
            }
        }
        true
    }

    /// Encodes a batch's worth of the queue. A change set with a run starts a batch, after its run.
    async fn take_changes(&mut self) -> Result<Vec<bytes::Bytes>> {
        if let Some(run) = self.queue.front().and_then(|first| first.writes.run()) {
            self.send_run(run).await?;
        }
        let (mut changes, mut bytes) = (Vec::new(), 0);
        while let Some(change) =
            self.queue.pop_front_if(|next| bytes == 0 || (bytes < BATCH_BYTES && next.writes.run().is_none()))
        {
            let mut encoded = Vec::with_capacity(change.writes.encoded().len() + 32);
            change.encode(&mut encoded);
            bytes += encoded.len();
            changes.push(encoded.into());
        }
        Ok(changes)
    }

    async fn send_run(&mut self, run: RunId) -> Result<()> {
        let link = self.link;
        if link.uploaded.lock().remove(&run.number) {
            return Ok(());
        }
        let offset =
            self.partial_run.take_if(|(partial, _)| *partial == run).map_or(0, |(_, received)| received);
        let mut outgoing = OutgoingRun::open(&link.master.node.store, run, offset)?;
        while let Some(chunk) = outgoing.next_chunk()? {
            self.send(Batch { chunk: Some(chunk), ..Batch::default() }).await?;
            link.master.copies.lock().note_activity(link.replica, link.number, Instant::now());
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn reload(&mut self) -> Result<()> {
        let (link, master) = (self.link, &self.link.master);
        tracing::info!(
            group = master.group().id().0,
            "sending {} the whole database",
            master.node.roster().name(link.replica)
        );
        // A node that is in sync must not be set back, not even for a moment.
        let is_in_sync =
            master.copies.lock().view().in_sync.contains(&link.replica) && master.view.is_eager();
        let is_resumed = |export: &Arc<Export>| {
            let is_current = !is_in_sync || export.rebase.positions.latest() >= master.group().applied();
            is_current && export.rebase.writes.run() == self.partial_run.map(|(run, _)| run)
        };
        let earlier =
            master.exports.0.lock().remove(&link.replica).map(|(export, _)| export).filter(is_resumed);
        let export = match earlier {
            Some(export) => export,
            None => {
                let mut exporting = std::pin::pin!(master.group().export());
                loop {
                    match timeout(KEEPALIVE, &mut exporting).await {
                        Ok(export) => break Arc::new(export?),
                        Err(_) => self.send(Batch::default()).await?,
                    }
                }
            }
        };
        let _keep = KeepExport { link, export: export.clone() };
        let rebase = &export.rebase;
        if let Some(run) = rebase.writes.run() {
            self.send_run(run).await?;
        }
        let reload = Reload {
            positions: rebase.positions.clone(),
            timestamp: rebase.timestamp,
            writes: rebase.writes.encoded().clone(),
        };
        self.send(Batch { reload: Some(reload), ..Batch::default() }).await?;
        (self.sent, self.log, self.queue) = (Some(rebase.positions.clone()), None, VecDeque::new());
        Ok(())
    }

    /// Sends `batch`, with everything else that the replica has not heard yet.
    async fn send(&mut self, batch: Batch) -> Result<()> {
        let master = &self.link.master;
        let Outbox { logged, replies } = std::mem::take(&mut *self.link.outbox.lock());
        (self.decided, self.round) = (master.group().applied(), master.round.load(Ordering::SeqCst));
        self.writer.send(&Batch { logged, replies, decided: self.decided, round: self.round, ..batch }).await
    }
}

/// Keeps an export for a while after its transfer has ended, since that may not have been well.
struct KeepExport<'a> {
    link: &'a Link,
    export: Arc<Export>,
}

impl Drop for KeepExport<'_> {
    fn drop(&mut self) {
        self.link.master.exports.0.lock().insert(self.link.replica, (self.export.clone(), Instant::now()));
    }
}
