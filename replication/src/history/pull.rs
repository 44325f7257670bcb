//! The asking side: fetches history, or one run, from a peer.

use quire_storage::{ChangeSet, Error, NodeId, Positions, Rebase, Result, RunId};
use tokio::sync::MutexGuard;

use super::{Page, SILENCE_LIMIT, Wanted};
use crate::message::Request;
use crate::node::Node;
use crate::runs::ArrivingRun;
use crate::seat::Seat;
use crate::transport::Wire;

/// Any run that it names has arrived.
pub enum Piece {
    Changes(Vec<ChangeSet>),
    Reload(Rebase),
}

/// One transfer. A group has one at a time, so that two never write the same run.
pub struct Pull<'a> {
    node: &'a Node,
    seat: &'a Seat,
    wire: Wire,
    run: MutexGuard<'a, ArrivingRun>,
}

impl<'a> Pull<'a> {
    /// Asks for all that `source` shows beyond `after` or, given `None`, for an export.
    pub async fn start(
        node: &'a Node,
        seat: &'a Seat,
        source: NodeId,
        epoch: u64,
        after: Option<Positions>,
    ) -> Result<Self> {
        let run = seat.arriving.lock().await;
        let wanted = Wanted { group: seat.group.id(), epoch, after, partial_run: run.progress() };
        Self::open(node, seat, source, run, Request::History(wanted)).await
    }

    async fn open(
        node: &'a Node,
        seat: &'a Seat,
        source: NodeId,
        run: MutexGuard<'a, ArrivingRun>,
        request: Request,
    ) -> Result<Self> {
        let mut wire = node.dialer.connect(source).await?;
        wire.writer.send(&request).await?;
        Ok(Self { node, seat, wire, run })
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Piece>> {
        let group = &self.seat.group;
        loop {
            match self.wire.reader.receive::<Result<Page>>(SILENCE_LIMIT).await?? {
                Page::Blank => {}
                Page::Chunk(chunk)
                    if self.run.progress().is_none() && self.node.store.read_run(chunk.run).is_ok() => {}
                Page::Chunk(chunk) => self.run.take_in(&self.node.store, chunk).await?,
                Page::Changes(encoded) => {
                    let changes: Vec<_> = encoded.iter().map(ChangeSet::decode).collect::<Result<_>>()?;
                    if changes.iter().any(|change| change.stream.group != group.id()) {
                        return Err(Error::Refused("a peer sent a change set of another database".into()));
                    }
                    return Ok(Some(Piece::Changes(changes)));
                }
                Page::Reload(reload) => {
                    return reload.into_rebase(group.id()).map(|rebase| Some(Piece::Reload(rebase)));
                }
                Page::End => return Ok(None),
            }
        }
    }
}

/// Makes sure that this node has a run.
pub async fn fetch_run(node: &Node, seat: &Seat, source: NodeId, run: RunId) -> Result<()> {
    let arriving = seat.arriving.lock().await;
    if node.store.read_run(run).is_ok() {
        return Ok(());
    }
    let offset =
        arriving.progress().filter(|(partial, _)| *partial == run).map_or(0, |(_, received)| received);
    Pull::open(node, seat, source, arriving, Request::Run(run, offset)).await?.next().await.map(drop)
}
