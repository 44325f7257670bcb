//! The coordinator of a group in a cluster. It sends each request to whatever role is in the seat.
//!
//! A transaction's locks are all from one grantor. When that is gone, so are they, and the
//! transaction can only fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use quire_storage::{
    Asker, Coordinator, Durability, Error, Freshness, Grant, GrantRequest, Group, HeldLocks, LockOwner,
    LockStep, Point, Reply, Request, Result, Sequence, Share, Snapshot, Writes,
};

use crate::gossip::Gossip;
use crate::node::Node;
use crate::quorum::Peer;
use crate::replica::Session;
use crate::seat::{Need, Role, Seat};
use crate::{Bug, quorum};

pub struct ByRole {
    node: Arc<Node>,
    seat: Arc<Seat>,
    grantors: Mutex<BTreeMap<LockOwner, Grantor>>,
}

#[derive(Clone)]
enum Grantor {
    Here { reign: u64 },
    There(Arc<Session>),
    Quorum(Arc<Peer>),
    Alone(Arc<Gossip>),
}

impl Grantor {
    fn of(role: &Role) -> Result<Self> {
        match role {
            Role::Master(master) => Ok(Self::Here { reign: master.view.reign }),
            Role::Replica(session) => Ok(Self::There(session.clone())),
            Role::Peer(peer) => Ok(Self::Quorum(peer.clone())),
            Role::Gossip(gossip) => Ok(Self::Alone(gossip.clone())),
            Role::Bystander(_) => Err(at_witness()),
        }
    }
}

fn at_witness() -> Error {
    Error::Unavailable("this node is a witness, and stores no tables: connect to another".into())
}

pub fn master_changed() -> Error {
    Error::Conflict(
        "could not serialize access: the database's master or mode has changed, or could not be reached"
            .into(),
    )
}

impl ByRole {
    pub fn new(node: Arc<Node>, seat: Arc<Seat>) -> Self {
        Self { node, seat, grantors: Mutex::default() }
    }

    fn refuse_at_witness(&self) -> Result<()> {
        if self.node.config.witness { Err(at_witness()) } else { Ok(()) }
    }

    /// The role that serves `owner`, which must be the one that granted its locks, if it has any.
    async fn role_for(&self, owner: LockOwner, is_wanted: impl Fn(&Role) -> bool) -> Result<Role> {
        let grantor = self.grantors.lock().get(&owner).cloned();
        match &grantor {
            Some(Grantor::There(session)) => return Ok(Role::Replica(session.clone())),
            Some(Grantor::Quorum(peer)) => return Ok(Role::Peer(peer.clone())),
            Some(Grantor::Alone(gossip)) => return Ok(Role::Gossip(gossip.clone())),
            _ => {}
        }
        // A master grants no lock unless it can commit. A read quorum is enough for some.
        let role = match self.seat.role_where(Need::Read, &is_wanted).await? {
            role @ Role::Peer(_) => role,
            _ => self.seat.role_where(Need::Write, is_wanted).await?,
        };
        match (grantor, Grantor::of(&role)?) {
            (None, current) => drop(self.grantors.lock().insert(owner, current)),
            (Some(Grantor::Here { reign }), Grantor::Here { reign: current }) if reign == current => {}
            _ => return Err(master_changed()),
        }
        Ok(role)
    }

    /// Whether a snapshot is a past state of the group, and more than that of a node that is yet to be filled.
    fn is_presentable(&self, snapshot: &Snapshot) -> bool {
        let is_established = || {
            self.node.roster().voters.contains(&self.node.id())
                || self.seat.gossip().is_some_and(|gossip| gossip.is_established())
        };
        self.node.view(self.group().id()).is_some_and(|view| {
            view.keeps(snapshot.point())
                && (!view.is_multi_master() || is_established())
                && (snapshot.point() > Point::default() || view.base.latest() == Point::default())
        })
    }
}

#[async_trait]
impl Coordinator for ByRole {
    fn group(&self) -> &Group {
        &self.seat.group
    }

    async fn snapshot(&self, freshness: Freshness) -> Result<Snapshot> {
        self.refuse_at_witness()?;
        if freshness == Freshness::Sequential
            || self.group().is_dropped()
            || self.node.has_bug(Bug::SkipReadBarrier)
        {
            let snapshot = self.group().snapshot_with_doubts();
            if self.is_presentable(&snapshot) || self.group().is_dropped() {
                return Ok(snapshot);
            }
        }
        loop {
            let confirmed = match self.seat.role(Need::Read).await? {
                Role::Master(master) => master.barrier().await.map(drop),
                Role::Replica(session) => session.barrier().await,
                Role::Peer(peer) => peer.barrier().await,
                Role::Gossip(gossip) => gossip.barrier().await,
                Role::Bystander(_) => Err(at_witness()),
            };
            // A conflict means that the role ended meanwhile, and its successor can be asked.
            if !matches!(confirmed, Err(Error::Conflict(_))) {
                return confirmed.map(|()| self.group().snapshot_with_doubts());
            }
        }
    }

    async fn ask(&self, asker: Asker, request: Request<'_>) -> Result<Reply> {
        self.refuse_at_witness()?;
        if self.group().is_dropped() {
            return Err(Error::dropped_group());
        }
        if matches!(&request, Request::Lock { locks, .. } if locks.is_empty()) {
            return Ok(Reply::Done);
        }
        let owner = asker.owner;
        let holds_none = !self.grantors.lock().contains_key(&owner);
        loop {
            let outcome = match self.role_for(owner, |_| true).await? {
                Role::Master(master) => {
                    let reply = self
                        .seat
                        .unless_stuck(Need::Write, self.group().serve(asker, request.clone()))
                        .await?;
                    // The reign may have ended just before, and the answer have come from an emptied table.
                    let reigns =
                        self.node.view(self.group().id()).is_some_and(|view| view.reign == master.view.reign);
                    if reigns { reply } else { Err(master_changed()) }
                }
                Role::Replica(session) => session.ask(asker, request.clone()).await,
                Role::Peer(peer) => quorum::ask(&peer, asker, request.clone()).await,
                Role::Gossip(gossip) => gossip.ask(asker, request.clone()).await,
                Role::Bystander(_) => Err(at_witness()),
            };
            if !(holds_none && matches!(outcome, Err(Error::Conflict(_)))) {
                return outcome;
            }
            self.unlock(owner, LockStep::FIRST);
        }
    }

    fn unlock(&self, owner: LockOwner, from: LockStep) {
        let mut grantors = self.grantors.lock();
        let grantor =
            if from == LockStep::FIRST { grantors.remove(&owner) } else { grantors.get(&owner).cloned() };
        drop(grantors);
        match grantor {
            Some(Grantor::Here { .. } | Grantor::Alone(_)) => self.group().grantor().unlock(owner, from),
            Some(Grantor::There(session)) => session.unlock(owner, from),
            Some(Grantor::Quorum(peer)) => quorum::unlock(&peer, owner, from),
            None => {}
        }
    }

    async fn commit(&self, writes: Writes, mut locks: HeldLocks, durability: Durability) -> Result<Point> {
        self.refuse_at_witness()?;
        // Even a transaction that took no lock gets a grantor below, which must be forgotten.
        locks.lock(&[]).await?;
        let is_open = |role: &Role| !matches!(role, Role::Master(master) if master.is_retired());
        loop {
            match self.role_for(locks.owner(), is_open).await? {
                Role::Replica(session) => return session.commit(locks.owner(), writes, durability).await,
                Role::Peer(peer) => return quorum::commit(&peer, locks.owner(), writes).await,
                Role::Gossip(gossip) => return gossip.commit(writes, locks).await,
                Role::Bystander(_) => return Err(at_witness()),
                Role::Master(master) => {
                    // A master that was handing over may be succeeded by itself, with its locks intact.
                    let Some(pass) = master.enter().await else { continue };
                    return master.await_commit(pass.append(writes, locks).await?, durability).await;
                }
            }
        }
    }

    fn share(&self) -> Result<Option<Share>> {
        self.seat.gossip().map(|gossip| gossip.share()).transpose()
    }

    async fn grant(self: Arc<Self>, sequence: &Sequence, request: GrantRequest) -> Result<Option<Grant>> {
        sequence.grant(self, request).await
    }
}
