//! A replica of one group, for one epoch.
//!
//! It logs what the master sends, says how much it has flushed, and shows a change set only once the
//! master has. Its own transactions reach the master through a [`Session`] on the same link.

mod rewind;
mod session;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{ChangeSet, Error, Result};
pub use rewind::{Alignment, align};
pub use session::Session;
use tokio::time::{sleep, timeout};

use crate::message::{Batch, Feedback, Follow, Progress, Request, Wants};
use crate::node::Node;
use crate::runs::ArrivingRun;
use crate::seat::{Role, Seat};
use crate::transport::{Reader, Writer};
use crate::view::View;
use crate::{Bug, repair};

/// Each end of a link speaks at least this often, and hangs up on a silence of the limit.
pub const KEEPALIVE: Duration = Duration::from_millis(500);
pub const LINK_SILENCE_LIMIT: Duration = Duration::from_secs(3);
const RELINK_AFTER: Duration = Duration::from_millis(50);

struct Replica<'a> {
    node: &'a Arc<Node>,
    seat: &'a Arc<Seat>,
    view: &'a View,
    state: Mutex<State>,
}

struct State {
    alignment: Alignment,
    /// The last round that the master announced on the present link.
    round: u64,
}

/// Follows the view's master, over one link after another, until the future is dropped.
pub async fn follow(node: &Arc<Node>, seat: &Arc<Seat>, view: &View, alignment: Alignment) {
    let replica = Replica { node, seat, view, state: State { alignment, round: 0 }.into() };
    let (master, mut run, mut last_complaint) = (view.master.node, ArrivingRun::default(), String::new());
    loop {
        let master_is_down = node.changed().until(|| node.detector.is_down(master).then_some(()));
        let why = tokio::select! {
            biased;
            () = master_is_down => Error::Unavailable("it is down".into()),
            () = repair::damage(seat), if replica.has_state() => {
                replica.state.lock().alignment = Alignment::NeedsReload;
                Error::Damaged("its copy is damaged, and will be reloaded".into())
            }
            Err(why) = replica.link(&mut run) => why,
        };
        let complaint =
            format!("this node cannot follow the database's master, {}: {why}", node.roster().name(master));
        seat.vacate(&complaint);
        if !matches!(why, Error::Unavailable(_) | Error::Closed) && complaint != last_complaint {
            tracing::warn!(group = seat.group.id().0, "{complaint}");
        }
        if matches!(why, Error::DiskFull(_) | Error::Io(_)) {
            seat.is_stuck.store(true, Ordering::Relaxed);
        }
        last_complaint = complaint;
        sleep(RELINK_AFTER).await;
    }
}

/// Ends a session however its link does.
struct Close<'a>(&'a Seat, Arc<Session>);

impl Drop for Close<'_> {
    fn drop(&mut self) {
        self.0.vacate("this node has lost the database's master");
        self.1.close();
    }
}

impl Replica<'_> {
    fn has_state(&self) -> bool {
        !self.node.config.witness && self.state.lock().alignment == Alignment::Aligned
    }

    /// Returns only when the link has failed.
    async fn link(&self, run: &mut ArrivingRun) -> Result<()> {
        let group = &self.seat.group;
        self.node.store.stopped().map_or(Ok(()), Err)?;
        let mut wire = self.node.dialer.connect(self.view.master.node).await?;
        let wants = match self.has_state() {
            true => Wants::ChangesAfter(group.logged()),
            false if self.node.config.witness => Wants::Nothing,
            false => Wants::Reload,
        };
        let follow = Follow {
            from: self.node.incarnation,
            group: group.id(),
            epoch: self.view.epoch,
            wants,
            partial_run: run.progress(),
        };
        wire.ask::<()>(&Request::Follow(follow), LINK_SILENCE_LIMIT).await??;

        let session = Arc::new(Session::new(self.node.clone(), group.clone(), self.view.epoch));
        let _close = Close(self.seat, session.clone());
        self.seat.fill(Role::Replica(session.clone()), None);
        tokio::select! {
            biased;
            outcome = self.listen(&mut wire.reader, &session, run) => outcome,
            outcome = self.report(&mut wire.writer, &session) => outcome,
        }
    }

    async fn listen(&self, reader: &mut Reader, session: &Session, run: &mut ArrivingRun) -> Result<()> {
        let group = &self.seat.group;
        loop {
            let Batch { logged, chunk, reload, changes, decided, round, replies } =
                reader.receive(LINK_SILENCE_LIMIT).await?;
            session.note_logged(logged);
            if std::mem::replace(&mut self.state.lock().round, round) != round {
                group.progress().raise();
            }
            if let Some(chunk) = chunk {
                run.take_in(&self.node.store, chunk).await?;
            }
            if let Some(reload) = reload {
                group.rebase(reload.into_rebase(group.id())?).await?;
                self.seat.note_reload();
                self.seat.is_stuck.store(false, Ordering::Relaxed);
                self.state.lock().alignment = Alignment::Aligned;
            }
            for encoded in changes {
                let change = ChangeSet::decode(&encoded)?;
                if change.stream.group != group.id() || change.stream.epoch > self.view.epoch {
                    return Err(Error::Refused(
                        "the master sent a change set of another database or epoch".into(),
                    ));
                }
                group.receive(change).await?;
                self.seat.is_stuck.store(false, Ordering::Relaxed);
            }
            if self.has_state() {
                group.decide(decided);
            }
            if self.has_state() || self.node.config.witness {
                session.note_master_at(if self.node.config.witness { group.applied() } else { decided });
            }
            session.deliver(replies);
            // The other half of the link shares this task, and a busy socket would starve it.
            tokio::task::consume_budget().await;
        }
    }

    fn progress(&self) -> Progress {
        let group = &self.seat.group;
        let durable = if self.node.has_bug(Bug::AcknowledgeBeforeFlush) {
            group.logged().latest()
        } else {
            group.durable()
        };
        let durable = self.has_state().then_some(durable);
        Progress {
            durable,
            round: self.state.lock().round,
            voters_version: self.node.roster().voters_version,
        }
    }

    async fn report(&self, writer: &mut Writer, session: &Session) -> Result<()> {
        loop {
            self.node.store.stopped().map_or(Ok(()), Err)?;
            let progress = self.progress();
            writer.send(&Feedback { progress, calls: session.take_calls() }).await?;
            let has_news = || (session.has_calls() || self.progress() != progress).then_some(());
            let _ = timeout(KEEPALIVE, self.seat.group.progress().until(has_news)).await;
        }
    }
}
