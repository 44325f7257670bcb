//! How much of its database's history a connection has seen, and the tokens that carry that to another.
//!
//! A lazy failover may cut the end off that history. A connection that saw any of the lost part is closed
//! before it reads again, so all that one connection sees is a single history, going forwards.

use std::time::Duration;

use quire_storage::{Freshness, GroupId, NodeId, Point, Positions, Snapshot, StreamId, Summary};

use super::PATIENCE;
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::host::Host;
use crate::session::Connection;

/// A failover that loses a point need not change anything in the store, so a wait asks this often.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// The furthest point that a connection has read or written.
pub struct Seen {
    group: GroupId,
    point: Point,
}

impl Seen {
    pub fn nothing_of(group: GroupId) -> Seen {
        Seen { group, point: Point::default() }
    }

    /// Whether what has been seen still stands. `state` is one that this node has already reached: a
    /// node learns of a loss before it rewinds, so the host then knows of any that the state reflects.
    #[inline]
    pub fn stands(&self, host: &dyn Host, state: Point) -> bool {
        // An epoch has a single history, which spares the usual case the question.
        let is_included = state.epoch == self.point.epoch && state.position >= self.point.position;
        is_included || self.point == Point::default() || !host.is_lost(self.group, self.point)
    }

    /// Moves on to `state`, unless what has been seen no longer stands. Returns whether it does.
    #[inline]
    pub fn advance(&mut self, host: &dyn Host, state: Point) -> bool {
        let stands = self.stands(host, state);
        if stands {
            self.point = self.point.max(state);
        }
        stands
    }

    pub fn point(&self) -> Point {
        self.point
    }
}

/// `quire.position()`. Where nodes commit on their own a count names no state, and a version vector follows it.
pub fn token(connection: &Connection) -> String {
    let group = &connection.group;
    if !connection.is_multi_master() {
        return format!("{}:{}", group.id().0, connection.seen.point);
    }
    let applied = group.applied_positions();
    let streams = applied.iter().filter(|(stream, _)| stream.epoch == applied.latest().epoch);
    let vector: String = streams.map(|(stream, position)| format!("+{}.{position}", stream.origin)).collect();
    format!("{}:{}{vector}", group.id().0, applied.latest())
}

fn parse_token(token: &str) -> Option<(GroupId, Point, Positions)> {
    let mut parts = token.split('+');
    let (group, point) = parts.next()?.split_once(':')?;
    let (epoch, position) = point.split_once('/')?;
    let (group, epoch) = (GroupId(group.parse().ok()?), epoch.parse().ok()?);
    let stream = |part: &str| {
        let (origin, position) = part.split_once('.')?;
        Some((StreamId { group, epoch, origin: NodeId(origin.parse().ok()?) }, position.parse().ok()?))
    };
    Some((
        group,
        Point { epoch, position: position.parse().ok()? },
        parts.map(stream).collect::<Option<_>>()?,
    ))
}

/// Whether a snapshot of this node's includes what a token names.
fn includes(connection: &Connection, snapshot: &Snapshot, point: Point, vector: &Positions) -> Result<bool> {
    let space = connection.engine.host().merge_space(snapshot.group());
    let summary = space.map(|space| Summary::of(snapshot, space)).transpose()?;
    let covers = |summary: Summary| {
        vector.iter().all(|(stream, last)| summary.vector.get(&stream.origin) >= Some(&last))
    };
    Ok(snapshot.point() >= point && (snapshot.point().epoch > point.epoch || summary.is_none_or(covers)))
}

/// `quire.wait_for(token)`.
pub fn wait_for(cx: &mut Context, token: &str) -> Result<()> {
    let (engine, group) = (&cx.connection.engine, &cx.connection.group);
    let (owner, point, vector) = parse_token(token).ok_or_else(|| {
        Error::invalid_parameter(format!("invalid position: \"{token}\""))
            .with_hint("Pass a result of quire.position().")
    })?;
    if owner != group.id() {
        return Err(Error::invalid_parameter(format!("position \"{token}\" belongs to another database")));
    }
    let stands = || {
        // In this order, for the reason given at `Seen::stands`.
        let (applied, is_lost) = (group.applied(), engine.host().is_lost(owner, point));
        (is_lost || (applied >= point && group.applied_positions().covers(&vector))).then_some(!is_lost)
    };
    let env = engine.env();
    let fate = async {
        loop {
            if let Some(stands) = env.within(LOOK_EVERY, group.progress().until(stands)).await {
                return stands;
            }
        }
    };
    match cx.wait(env.within(PATIENCE, fate))? {
        Some(true) => cx.connection.see(point)?,
        Some(false) => {
            let message = format!("a failover has undone commits that position \"{token}\" includes");
            return Err(Error::new(SqlState::SERIALIZATION_FAILURE, message).with_hint(WHERE_TO_LOOK));
        }
        None => {
            let message = format!("this node has not reached position \"{token}\"");
            return Err(Error::new(SqlState::CANNOT_CONNECT_NOW, message).with_detail(format!(
                "It has reached \"{}:{}\".",
                owner.0,
                group.applied()
            )));
        }
    }
    // Quorums may show a commit before it has a position, but it is always in a linearizable snapshot.
    if cx.connection.engine.host().setting(owner, "quire.mode").is_some_and(|mode| mode == "eager-quorum") {
        cx.wait(cx.transaction.storage.snapshot(Freshness::Linearizable))??;
    }
    if let Some(pinned) = &cx.transaction.pinned
        && !includes(cx.connection, pinned, point, &vector)?
    {
        let message = format!("this transaction's snapshot is older than position \"{token}\"");
        return Err(Error::new(SqlState::SERIALIZATION_FAILURE, message)
            .with_hint("Call quire.wait_for before the transaction begins."));
    }
    Ok(())
}

const WHERE_TO_LOOK: &str = "What was undone is listed in quire.lost_transactions.";

/// What ends a connection whose [`Seen`] no longer stands.
pub fn saw_lost_commit() -> Error {
    let message = "terminating connection because a failover has undone a commit that it saw";
    Error::new(SqlState::SERIALIZATION_FAILURE, message).with_hint(WHERE_TO_LOOK)
}
