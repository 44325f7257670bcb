//! A node's part in a `lazy-multi-master` epoch: it commits on its own, and merges what the others commit.
//!
//! Each node keeps a `link` to every other, and is sent by that one's `feed` whatever it lacks, from any origin.
//! Only flushed change sets are sent, so a position never names two. Changes of `schema` take their order from
//! Raft. The `sweeper` finds out what every member has seen, so that merge state can go.
//!
//! A node's log is kept until every member has what is in it, however long that takes: a node that has commits of
//! its own cannot simply be given another's state. One that has none, or whose commits its peer holds, can be
//! `seed`ed.

mod clerk;
mod clocks;
pub mod feed;
mod link;
mod schema;
mod seed;
mod sweeper;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use clocks::leads_micros;
use futures::future::try_join_all;
use parking_lot::Mutex;
use quire_storage::{
    Asker, ChangeSet, Error, Group, GroupId, HeldLocks, NodeId, Point, Positions, Reconciler, Reply, Request,
    Result, Share, SpaceId, Writes,
};
pub use schema::{Enactment, SchemaOrder};
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};
use tokio::time::timeout;

use self::clerk::Clerk;
use crate::coordinator::master_changed;
use crate::detector::HEARTBEAT;
use crate::election::Report;
use crate::listener::APPLIED_LIMIT;
use crate::message;
use crate::node::Node;
use crate::replica::Alignment;
use crate::seat::{Need, PATIENCE, Role, Seat};
use crate::transport::Wire;
use crate::view::View;

/// What one peer asks of another.
#[derive(Serialize, Deserialize)]
pub enum Errand {
    /// Packets, without end. The asker gets the change sets of the `skipped` origins elsewhere.
    Feed { after: Positions, skipped: BTreeSet<NodeId> },
    /// A [`sweeper::Voucher`].
    Vouch,
}

pub struct Gossip {
    node: Arc<Node>,
    seat: Arc<Seat>,
    pub epoch: u64,
    space: SpaceId,
    reconciler: Arc<Reconciler>,
    clerk: Clerk,
    state: Mutex<State>,
    has_ended: Arc<AtomicBool>,
    /// Shared by all that adds a change set to the epoch from here.
    commits: Arc<RwLock<()>>,
    /// Held while this node has a change of schema under way.
    altering: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    peers: BTreeMap<NodeId, Acquaintance>,
    /// Every peer knows to wait for this node, or it has caught up with one that does.
    is_established: bool,
    /// It has been sealed, or this node has left it.
    is_closed: bool,
}

/// What this node knows of a peer.
#[derive(Default)]
struct Acquaintance {
    /// What it had when it last said.
    applied: Positions,
    /// What it had when the present link began.
    goal: Option<Positions>,
    /// Its link has failed, so its change sets must come through others.
    is_lost: bool,
}

/// Leaves nothing of the role behind, however it ends.
struct End(Arc<Gossip>);

impl Drop for End {
    fn drop(&mut self) {
        let gossip = &self.0;
        gossip.close();
        gossip.has_ended.store(true, Ordering::SeqCst);
        gossip.seat.vacate("this node is between two modes, or is being reloaded");
        gossip.group().grantor().revoke_all();
        gossip.group().keep_log_after(None);
        gossip.group().clock().hold_back(0);
    }
}

pub fn merge_space(node: &Node, group: GroupId, epoch: u64) -> SpaceId {
    SpaceId::for_merging(node.identity.cluster, group, epoch)
}

/// Plays this node's part until the future is dropped. Returns only if that has to start afresh.
pub async fn serve(node: &Arc<Node>, seat: &Arc<Seat>, view: &View, alignment: Alignment) -> Result<()> {
    seed::reach_base(node, seat, view, alignment).await?;
    let (group, space) = (&seat.group, merge_space(node, seat.group.id(), view.epoch));
    let reconciler = Arc::new(Reconciler::new(group.clone(), view.epoch, space, node.merger.clone()));
    let is_established =
        node.roster().voters.contains(&node.id()) || group.logged().get(reconciler.stream(node.id())) > 0;
    let gossip = Arc::new(Gossip {
        node: node.clone(),
        seat: seat.clone(),
        epoch: view.epoch,
        space,
        reconciler,
        clerk: Clerk::start(node.store.env())?,
        state: State { is_established, ..State::default() }.into(),
        has_ended: Arc::default(),
        commits: Arc::default(),
        altering: Default::default(),
    });
    let end = End(gossip.clone());
    seat.fill(Role::Gossip(gossip.clone()), gossip.trouble());
    let source = tokio::select! {
        biased;
        failure = gossip.keep_house() => return failure,
        source = link::keep_all(&gossip) => source,
        source = seed::await_damage(&gossip) => source,
        () = schema::follow(&gossip) => return Ok(()),
        () = sweeper::run(&gossip) => return Ok(()),
    };
    // The source must have every commit of this node's, and can fetch them only while the role lasts.
    let held = gossip.hold_commits().await?;
    if !seed::holds_all(node, seat, source).await {
        return Err(Error::Unavailable("this node must be reloaded, and no peer has all its commits".into()));
    }
    drop((end, held));
    gossip.settle().await?;
    seed::reload(node, seat, view, source).await
}

/// Answers a peer, for as long as the errand lasts.
pub async fn answer(
    node: &Node,
    caller: NodeId,
    (group, epoch): (GroupId, u64),
    errand: Errand,
    mut wire: Wire,
) -> Result<()> {
    let seat = node.seat(group);
    let is_known = node.changed().until(|| node.roster().members.contains_key(&caller).then_some(()));
    let role = seat.until(|| seat.gossip().filter(|gossip| gossip.epoch == epoch));
    let Ok((gossip, ())) = timeout(APPLIED_LIMIT, futures::future::join(role, is_known)).await else {
        return wire
            .writer
            .send(&Err::<(), _>(Error::Unavailable("the peer is not in this epoch".into())))
            .await;
    };
    match errand {
        Errand::Feed { after, skipped } => feed::run(&gossip, caller, after, skipped, &mut wire.writer).await,
        Errand::Vouch => wire.writer.send(&sweeper::vouch(&gossip).await).await,
    }
}

/// Waits until this node has all that `leaver` has committed by now, if it can be reached.
pub async fn drain(gossip: &Gossip, leaver: NodeId) -> Result<()> {
    let wanted = sweeper::voucher_of(gossip, leaver).await?.applied;
    let behind = |_| Error::Unavailable("the node has commits that this one has not got yet".into());
    timeout(PATIENCE, gossip.reach(&wanted)).await.map_err(behind)
}

impl Gossip {
    fn group(&self) -> &Group {
        &self.seat.group
    }

    /// The view as it is by now, while the epoch lasts.
    fn view(&self) -> Result<Arc<View>> {
        self.node.view(self.group().id()).filter(|view| view.epoch == self.epoch).ok_or_else(master_changed)
    }

    fn request(&self, errand: Errand) -> message::Request {
        message::Request::Gossip { group: self.group().id(), epoch: self.epoch, errand }
    }

    fn peers(&self) -> Vec<NodeId> {
        self.node.roster().full_members().filter(|member| *member != self.node.id()).collect()
    }

    fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::SeqCst)
    }

    /// Waits until all that is under way is visible.
    async fn settle(&self) -> Result<()> {
        let reconciler = self.reconciler.clone();
        self.clerk.run(async move { reconciler.settle().await }).await
    }

    /// Merges change sets from a member for as long as each can come next, and returns the rest. Nothing more is
    /// taken from a node that is known to be removed, which the sweeper relies on.
    async fn merge(&self, mut changes: VecDeque<ChangeSet>, source: NodeId) -> Result<VecDeque<ChangeSet>> {
        let (reconciler, agreed, has_ended) =
            (self.reconciler.clone(), self.node.consensus.agreed.clone(), self.has_ended.clone());
        let is_wanted = move || !has_ended.load(Ordering::SeqCst) && !agreed.roster().was_removed(source);
        self.clerk
            .run(async move { reconciler.merge(&mut changes, None, is_wanted).await.map(|()| changes) })
            .await
    }

    async fn reach(&self, wanted: &Positions) {
        self.group().progress().until(|| self.group().published().covers(wanted).then_some(())).await;
    }

    pub fn is_established(&self) -> bool {
        self.state.lock().is_established
    }

    /// Whether it takes commits, and has caught up with each peer that it has reached.
    pub fn is_ready(&self) -> bool {
        let (logged, state) = (self.group().logged(), self.state.lock());
        state.is_established
            && state.peers.values().all(|peer| peer.goal.as_ref().is_none_or(|goal| logged.covers(goal)))
    }

    fn trouble(&self) -> Option<(Need, String)> {
        let why = match &*self.state.lock() {
            State { is_closed: true, .. } => "the database's mode is changing, which needs every member",
            State { is_established: false, .. } => "this node has joined, and has not caught up yet",
            _ => return None,
        };
        Some((Need::Write, why.into()))
    }

    fn close(&self) {
        self.state.lock().is_closed = true;
        self.seat.set_trouble(self.trouble());
        self.reconciler.close();
    }

    fn check_open(&self) -> Result<()> {
        if self.state.lock().is_closed { Err(master_changed()) } else { Ok(()) }
    }

    /// Keeps the seat, the log's floor and the clock up to date, and reports once the epoch is sealed.
    async fn keep_house(&self) -> Result<()> {
        let (mut clocks, mut is_concluded) = (clocks::Watch::default(), false);
        loop {
            let changed = self.node.changed().next();
            self.node.store.stopped().map_or(Ok(()), Err)?;
            let view = self.view()?;
            if view.sealed {
                self.close();
            }
            let applied = self.group().published();
            self.group().keep_log_after(Some(self.held_by_all(applied.clone())));
            self.note_standing(&applied);
            clocks.look(&self.node, self.group());
            // A change of schema that Raft has ordered is part of the epoch, whether or not any node has merged it.
            let has_schema = applied.get(self.reconciler.stream(NodeId::SCHEMA)) >= view.schema.position;
            is_concluded =
                is_concluded || (view.sealed && has_schema && sweeper::conclude(self).await.is_ok());
            if is_concluded {
                self.settle().await?;
                let (from, positions) = (self.node.incarnation, self.group().published());
                self.seat.set_report(
                    self.epoch,
                    Ok(Report { from, positions, can_lead: true, has_prepared: false }),
                );
            }
            let _ = timeout(if view.sealed { HEARTBEAT / 10 } else { HEARTBEAT }, changed).await;
        }
    }

    fn note_standing(&self, applied: &Positions) {
        let mut state = self.state.lock();
        state.is_established |=
            state.peers.values().any(|peer| peer.goal.as_ref().is_some_and(|goal| applied.covers(goal)));
        drop(state);
        self.seat.set_trouble(self.trouble());
    }

    /// The part of `own` that every member is known to have.
    fn held_by_all(&self, own: Positions) -> Positions {
        let (peers, state) = (self.peers(), self.state.lock());
        let held =
            |peer, stream| state.peers.get(peer).map_or(0, |peer: &Acquaintance| peer.applied.get(stream));
        own.iter()
            .map(|(stream, own)| (stream, peers.iter().map(|peer| held(peer, stream)).fold(own, u64::min)))
            .collect()
    }

    /// Keeps this node from adding to the epoch, until the guard is dropped. It goes on merging.
    pub async fn hold_commits(&self) -> Result<OwnedRwLockWriteGuard<()>> {
        let busy = |_| Error::Unavailable("a long commit is under way".into());
        timeout(PATIENCE / 2, self.commits.clone().write_owned()).await.map_err(busy)
    }

    /// Waits until this node has all that was acknowledged, anywhere, before now. That needs every member.
    pub async fn barrier(&self) -> Result<()> {
        let gather = async {
            let vouchers =
                try_join_all(self.peers().into_iter().map(|peer| sweeper::voucher_of(self, peer))).await?;
            for voucher in vouchers {
                self.reach(&voucher.applied).await;
            }
            Ok(())
        };
        let missing = Error::Unavailable(
            "a linearizable read needs every member in this mode, and some do not answer".into(),
        );
        match timeout(PATIENCE, gather).await {
            Ok(Ok(())) => Ok(()),
            _ if self.has_ended() => Err(master_changed()),
            Ok(Err::<_, Error>(_)) | Err(_) => Err(missing),
        }
    }

    pub async fn ask(&self, asker: Asker, request: Request<'_>) -> Result<Reply> {
        self.check_open()?;
        let reply = self.reconciler.serve(asker, request).await;
        // The role may have ended meanwhile, and the answer have come from an emptied table.
        self.check_open().and(reply)
    }

    pub async fn commit(&self, writes: Writes, locks: HeldLocks) -> Result<Point> {
        // The transaction began under another mode, which has these.
        if writes.touches(SpaceId::PREPARED) {
            return Err(master_changed());
        }
        let _shared = self.commits.read().await;
        if self.reconciler.changes_schema(&writes)? {
            return schema::commit(self, writes, locks).await;
        }
        self.reconciler.commit(writes, locks).await
    }

    pub fn share(&self) -> Result<Share> {
        let why = || format!("at most {} nodes can draw on sequences in this mode", Share::COUNT);
        self.node.roster().shares.get(&self.node.id()).copied().ok_or_else(|| Error::TooLarge(why()))
    }
}
