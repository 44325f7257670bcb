//! Brings this node's copy of a group into line with a view, by undoing what that has made void.
//!
//! After an eager epoch, void change sets are all still pending, and are simply dropped. After a
//! lazy one they may have been seen: their rows are set aside as lost, and put back as they were.

use quire_storage::{ChangeSet, Error, Point, Positions, Rebase, Result};

use crate::lost;
use crate::node::Node;
use crate::seat::Seat;
use crate::view::View;

/// Undoing more than this would take too much memory, so the node reloads instead.
const LARGEST_UNDO_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alignment {
    /// All that this node has logged is durable, and part of the group's history.
    Aligned,
    /// It shows void commits that before-images cannot undo.
    NeedsReload,
}

pub async fn align(node: &Node, seat: &Seat, view: &View) -> Result<Alignment> {
    let group = &seat.group;
    group.flush().await?;
    let logged = group.logged();
    let kept = view.clamp(&logged);
    if kept == logged || group.is_dropped() {
        return Ok(Alignment::Aligned);
    }
    tracing::warn!(group = group.id().0, "a failover has voided what this node had after {}", kept.latest());
    let undone = if group.applied() > kept.latest() {
        set_aside(node, seat, &kept, &logged).await?
    } else {
        Some(Vec::new())
    };
    match undone.and_then(|undone| Rebase::rewind(group.id(), kept, &undone)) {
        Some(rewind) => group.rebase(rewind).await.map(|()| Alignment::Aligned),
        None => Ok(Alignment::NeedsReload),
    }
}

/// Durably lists the visible change sets beyond `kept` as lost. Returns them if the log still has
/// them all, and they are few enough.
async fn set_aside(
    node: &Node,
    seat: &Seat,
    kept: &Positions,
    logged: &Positions,
) -> Result<Option<Vec<ChangeSet>>> {
    let (group, applied): (_, Point) = (seat.group.id(), seat.group.applied());
    // The log may also hold change sets that an earlier rewind undid.
    let mut log = node
        .store
        .read_log(|stream, last| stream.group == group && last.min(logged.get(stream)) > kept.get(stream));
    let is_lost = |change: &ChangeSet| {
        (kept.get(change.stream) + 1..=logged.get(change.stream)).contains(&change.position)
            && change.point() <= applied
    };
    let (mut stash, mut reached) = (lost::Stash::new(node, seat), kept.clone());
    let (mut undone, mut bytes) = (Some(Vec::new()), 0);
    while let Some(changes) = log.read()? {
        for change in changes.into_iter().filter(is_lost) {
            match stash.add(&change) {
                Err(Error::Damaged(why)) => tracing::error!(
                    "the rows of the lost commit {} cannot all be listed: {why}",
                    change.point()
                ),
                outcome => outcome?,
            }
            bytes += change.writes.encoded().len();
            undone = undone.filter(|_| change.follows(&reached) && bytes <= LARGEST_UNDO_BYTES);
            reached.advance(change.stream, change.position);
            undone.iter_mut().for_each(|undone| undone.push(change.clone()));
        }
        tokio::task::consume_budget().await;
    }
    stash.save().await?;
    Ok(undone.filter(|_| reached.latest() == applied))
}
