//! Sends one replica all that it lacks, in order, without waiting for acknowledgements.
//!
//! Change sets come from memory while the replica keeps up, and from the log when it does not. If
//! the log cannot help either, the replica gets an export of the whole group, and goes on from there.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use quire_storage::{ChangeSet, Export, Point, Positions, Result, RunId, StreamId};
use tokio::time::{Instant, sleep, timeout};

use super::link::{Link, Outbox};
use crate::history::{self, BATCH_BYTES, LogSource};
use crate::message::{Batch, Follow, Reload, Wants};
use crate::replica::KEEPALIVE;
use crate::runs::OutgoingRun;
use crate::transport::Writer;

/// How long what nobody is waiting for is held back, so that more shares its message and its flush.
const LINGER: Duration = Duration::from_millis(4);

pub struct Feed<'a> {
    link: &'a Link,
    writer: &'a mut Writer,
    /// All that the replica has, or has been sent or queued. A witness wants nothing.
    sent: Option<Positions>,
    queue: VecDeque<ChangeSet>,
    log: Option<LogSource>,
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
            is_awaited || ((master.view.is_eager_master() || is_behind) && this.has_changes())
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

        let (store, durable) = (&master.node.store, group.durable());
        let log = self.log.get_or_insert_with(|| LogSource::after(store, group.id(), view, sent));
        let Some((changes, is_end)) = log.read(store, (group.id(), view), sent, |_| true) else {
            return false;
        };
        self.queue.extend(changes);
        !is_end || sent.latest() >= durable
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
            let encoded = history::encode(&change);
            bytes += encoded.len();
            changes.push(encoded);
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
            master.copies.lock().view().in_sync.contains(&link.replica) && master.view.is_eager_master();
        let partial_run = self.partial_run.map(|(run, _)| run);
        let is_resumed = |export: &Export| {
            let is_current = !is_in_sync || export.rebase.positions.latest() >= master.group().applied();
            is_current && export.rebase.writes.run() == partial_run
        };
        let mut exporting = std::pin::pin!(master.seat.exports.take(
            master.group(),
            link.replica,
            master.view.epoch,
            is_resumed
        ));
        let export = loop {
            match timeout(KEEPALIVE, &mut exporting).await {
                Ok(export) => break export?,
                Err(_) => self.send(Batch::default()).await?,
            }
        };
        let rebase = export.rebase();
        if let Some(run) = rebase.writes.run() {
            self.send_run(run).await?;
        }
        self.send(Batch { reload: Some(Reload::of(rebase)), ..Batch::default() }).await?;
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
