//! The export that each peer is being sent. It outlives its connection, so that the next can resume it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{Export, Group, NodeId, Rebase, Result};
use tokio::time::Instant;

const KEPT_FOR: Duration = Duration::from_secs(60);

/// An export, the epoch in which it was made, and when it was last in use.
type Kept = (Arc<Export>, u64, Instant);

#[derive(Default)]
pub struct Exports(Mutex<BTreeMap<NodeId, Kept>>);

/// An export in use. It is kept for a while afterwards, since its transfer may not have ended well.
pub struct Lent<'a> {
    exports: &'a Exports,
    peer: NodeId,
    epoch: u64,
    export: Arc<Export>,
}

impl Exports {
    /// The peer's last export, if that is of this epoch and `is_resumed`, or else a fresh one.
    pub async fn take(
        &self,
        group: &Group,
        peer: NodeId,
        epoch: u64,
        is_resumed: impl FnOnce(&Export) -> bool,
    ) -> Result<Lent<'_>> {
        let earlier = self
            .0
            .lock()
            .remove(&peer)
            .filter(|(export, made_in, _)| *made_in == epoch && is_resumed(export));
        let export = match earlier {
            Some((export, ..)) => {
                tracing::info!(group = group.id().0, "resuming an interrupted transfer");
                export
            }
            None => Arc::new(group.export().await?),
        };
        Ok(Lent { exports: self, peer, epoch, export })
    }

    pub fn expire(&self) {
        self.0.lock().retain(|_, (.., used)| used.elapsed() < KEPT_FOR);
    }
}

impl Lent<'_> {
    pub fn rebase(&self) -> &Rebase {
        &self.export.rebase
    }
}

impl Drop for Lent<'_> {
    fn drop(&mut self) {
        self.exports.0.lock().insert(self.peer, (self.export.clone(), self.epoch, Instant::now()));
    }
}
