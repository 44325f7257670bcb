//! Any node can give another what it lacks of a group's history: from the log if that reaches back far enough,
//! and otherwise as an export of the whole group. A master pushes this down its links. Where there is no master, a
//! node that is behind [`Pull`]s it from a peer.

mod exports;
mod pull;

use std::time::Duration;

use bytes::Bytes;
pub use exports::Exports;
pub use pull::{Piece, Pull, fetch_run};
use quire_storage::{ChangeSet, Error, GroupId, LogReader, NodeId, Positions, Result, RunId, Store};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::message::{Chunk, Reload};
use crate::node::Node;
use crate::replica::KEEPALIVE;
use crate::runs::OutgoingRun;
use crate::transport::Writer;
use crate::view::View;

pub const BATCH_BYTES: usize = 1 << 20;
const SILENCE_LIMIT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Wanted {
    pub group: GroupId,
    /// The asker's. Only a node that knows of it can tell what is void.
    pub epoch: u64,
    /// `None` asks for an export.
    pub after: Option<Positions>,
    /// A run that an earlier transfer left unfinished, and how much of it has come.
    pub partial_run: Option<(RunId, u64)>,
}

#[derive(Serialize, Deserialize)]
pub enum Page {
    /// Shows that the sender is at work.
    Blank,
    Chunk(Chunk),
    Changes(Vec<Bytes>),
    Reload(Reload),
    End,
}

/// Reads the change sets of one group from the log, in order, leaving out those that a view has made void.
pub struct LogSource(LogReader);

impl LogSource {
    pub fn after(store: &Store, group: GroupId, view: &View, sent: &Positions) -> Self {
        Self(store.read_log(|stream, last| {
            stream.group == group && view.clamp_one(stream, last) > sent.get(stream)
        }))
    }

    /// About a batch's worth of those after `sent` that `is_due`, and whether the log's durable end was reached.
    /// `None` if the log lacks some.
    pub fn read(
        &mut self,
        store: &Store,
        (group, view): (GroupId, &View),
        sent: &mut Positions,
        is_due: impl Fn(&ChangeSet) -> bool,
    ) -> Option<(Vec<ChangeSet>, bool)> {
        let (mut found, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES {
            let changes =
                self.0.read().inspect_err(|why| tracing::warn!("the log cannot serve a peer: {why}")).ok()?;
            let Some(changes) = changes else { return Some((found, true)) };
            for change in changes {
                bytes += change.writes.encoded().len() + 1;
                let (stream, position) = (change.stream, change.position);
                let stands = view.clamp_one(stream, position) == position;
                if stream.group == group && position > sent.get(stream) && stands && is_due(&change) {
                    // What was merged in another epoch can be had only as its outcome.
                    if !change.follows(sent)
                        || (change.writes.needs_merging() && stream.epoch != view.epoch)
                        || change.writes.run().is_some_and(|run| store.read_run(run).is_err())
                    {
                        return None;
                    }
                    sent.advance(stream, position);
                    found.push(change);
                }
            }
        }
        Some((found, false))
    }
}

pub fn encode(change: &ChangeSet) -> Bytes {
    let mut encoded = Vec::with_capacity(change.writes.encoded().len() + 32);
    change.encode(&mut encoded);
    encoded.into()
}

/// Answers a request for history with all that is visible here.
pub async fn serve(node: &Node, asker: NodeId, wanted: Wanted, writer: &mut Writer) -> Result<()> {
    let mut sender = Sender { store: &node.store, writer, partial_run: wanted.partial_run };
    let outcome = sender.send_history(node, asker, wanted).await;
    sender.writer.send(&outcome.map(|()| Page::End)).await
}

/// Answers a request for a run.
pub async fn serve_run(node: &Node, run: RunId, offset: u64, writer: &mut Writer) -> Result<()> {
    let mut sender = Sender { store: &node.store, writer, partial_run: Some((run, offset)) };
    let outcome = sender.send_run(Some(run)).await;
    sender.writer.send(&outcome.map(|()| Page::End)).await
}

struct Sender<'a> {
    store: &'a Store,
    writer: &'a mut Writer,
    partial_run: Option<(RunId, u64)>,
}

impl Sender<'_> {
    async fn send(&mut self, page: Page) -> Result<()> {
        self.writer.send(&Ok::<_, Error>(page)).await?;
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Keeps the connection alive until `work` is done.
    async fn during<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            match timeout(KEEPALIVE, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => self.send(Page::Blank).await?,
            }
        }
    }

    async fn send_history(&mut self, node: &Node, asker: NodeId, wanted: Wanted) -> Result<()> {
        let seat = node.seat(wanted.group);
        let (group, applied) = (&seat.group, seat.group.applied_positions());
        let is_sound =
            |view: &std::sync::Arc<View>| view.epoch >= wanted.epoch && view.clamp(&applied) == applied;
        let view = node.view(wanted.group).filter(is_sound);
        let view =
            view.ok_or_else(|| Error::Unavailable("the peer has not caught up with the epoch".into()))?;
        if let Some(mut sent) = wanted.after {
            // The rest comes by gossip.
            let applied: Positions = applied
                .iter()
                .filter(|(stream, _)| !view.is_multi_master() || stream.epoch < view.epoch)
                .collect();
            self.during(group.flush()).await?;
            let mut log = LogSource::after(self.store, group.id(), &view, &sent);
            let is_due = |change: &ChangeSet| change.position <= applied.get(change.stream);
            let mut has_more = true;
            while has_more && !sent.covers(&applied) {
                let mut reached = sent.clone();
                let Some((changes, is_end)) = log.read(self.store, (group.id(), &view), &mut reached, is_due)
                else {
                    break;
                };
                for batch in changes.chunk_by(|_, next| next.writes.run().is_none()) {
                    self.send_run(batch[0].writes.run()).await?;
                    self.send(Page::Changes(batch.iter().map(encode).collect())).await?;
                }
                self.send(Page::Blank).await?;
                (sent, has_more) = (reached, !is_end);
            }
            if sent.covers(&applied) {
                return Ok(());
            }
        }
        tracing::info!(group = group.id().0, "sending {} the whole database", node.roster().name(asker));
        let partial = self.partial_run.map(|(run, _)| run);
        let export = self
            .during(
                seat.exports.take(group, asker, view.epoch, |export| export.rebase.writes.run() == partial),
            )
            .await?;
        self.send_run(export.rebase().writes.run()).await?;
        self.send(Page::Reload(Reload::of(export.rebase()))).await
    }

    async fn send_run(&mut self, run: Option<RunId>) -> Result<()> {
        let Some(run) = run else { return Ok(()) };
        let offset =
            self.partial_run.take_if(|(partial, _)| *partial == run).map_or(0, |(_, received)| received);
        let mut outgoing = OutgoingRun::open(self.store, run, offset)?;
        while let Some(chunk) = outgoing.next_chunk()? {
            self.send(Page::Chunk(chunk)).await?;
        }
        Ok(())
    }
}
