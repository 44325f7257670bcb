//! The master's end of one replica's link.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use quire_storage::{Error, NodeId, Point, Reply, Result};
use tokio::time::{Instant, timeout};

use super::Master;
use super::feed::Feed;
use super::remote::Remote;
use crate::message::{Answer, CallId, Feedback, Follow};
use crate::node::Node;
use crate::replica::LINK_SILENCE_LIMIT;
use crate::seat::Role;
use crate::transport::{Reader, Wire};

pub struct Link {
    pub master: Arc<Master>,
    pub replica: NodeId,
    pub number: u64,
    pub outbox: Mutex<Outbox>,
    /// The runs that came from this replica, and need not be sent back.
    pub uploaded: Mutex<BTreeSet<u64>>,
}

/// What the replica's transactions are waiting to hear.
#[derive(Default)]
pub struct Outbox {
    pub logged: Vec<(CallId, Point)>,
    pub replies: Vec<(CallId, Result<Answer>)>,
}

impl Link {
    pub fn reply(&self, call: CallId, outcome: Result<Point>) {
        self.answer(call, outcome.map(|point| (point, Reply::Done)));
    }

    pub fn answer(&self, call: CallId, outcome: Result<(Point, Reply)>) {
        let has_closed_door = self.master.group().grantor().locks().has_closed_door();
        let outcome = outcome.map(|(point, reply)| Answer { point, reply, has_closed_door });
        self.outbox.lock().replies.push((call, outcome));
        self.master.group().progress().raise();
    }

    async fn listen(self: &Arc<Self>, reader: &mut Reader) -> Result<()> {
        // Dropped with the link, which frees the locks of the replica's transactions.
        let mut remote = Remote::new(self.clone());
        loop {
            let Feedback { progress, calls } = reader.receive(LINK_SILENCE_LIMIT).await?;
            self.master
                .edit(|copies| copies.note_progress(self.replica, self.number, progress, Instant::now()));
            self.master.heard.raise();
            calls.into_iter().for_each(|(id, call)| remote.serve(id, call));
        }
    }

    /// Returns when the epoch is over, or the replica is down, gone, or has linked again.
    async fn obsolescence(&self) {
        let (master, node) = (&self.master, &self.master.node);
        let is_obsolete = || {
            let is_gone = node.detector.is_down(self.replica) || node.roster().was_removed(self.replica);
            master.is_retired() || is_gone || !master.copies.lock().is_current_link(self.replica, self.number)
        };
        master.reviewed.until(|| is_obsolete().then_some(())).await;
    }
}

/// Serves a request to follow, until the link ends.
pub async fn serve_link(node: &Node, replica: NodeId, follow: Follow, mut wire: Wire) -> Result<()> {
    // The replica may have heard of the epoch before this node has.
    let seat = node.seat(follow.group);
    let in_epoch = |role: Role| match role {
        Role::Master(master) if master.view.epoch >= follow.epoch => Some(master),
        _ => None,
    };
    let master = timeout(LINK_SILENCE_LIMIT / 2, seat.until_role(in_epoch)).await.ok();
    let Some(master) = master.filter(|master| master.view.epoch == follow.epoch) else {
        let stale = Error::Unavailable(format!("this node is not the master in epoch {}", follow.epoch));
        return wire.writer.send(&Err::<(), _>(stale)).await;
    };
    wire.writer.send(&Ok::<_, Error>(())).await?;

    let number = master.links.fetch_add(1, Ordering::Relaxed);
    master.edit(|copies| copies.link(follow.from, number, Instant::now()));
    master.reviewed.raise();
    let link =
        Arc::new(Link { master, replica, number, outbox: Mutex::default(), uploaded: Mutex::default() });
    let outcome = tokio::select! {
        biased;
        () = link.obsolescence() => Ok(()),
        outcome = link.listen(&mut wire.reader) => outcome,
        outcome = Feed::run(&link, follow, &mut wire.writer) => outcome,
    };
    link.master.edit(|copies| copies.unlink(replica, number, Instant::now()));
    outcome
}
