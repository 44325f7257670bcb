//! Merges archived change sets during a restore, where nothing else writes and nothing is locked.

use super::parcel::Label;
use super::workspace::ROOMY_BYTES;
use super::{Merger, Workspace};
use crate::{ChangeSet, Error, Group, Result, Writes};

/// One group's.
#[derive(Default)]
pub struct Replayer(Option<Workspace>);

impl Replayer {
    /// What to apply for the group's next change set. The caller has logged and decided all the earlier ones.
    pub async fn effects_of(
        &mut self,
        group: &Group,
        merger: Option<&dyn Merger>,
        change: ChangeSet,
    ) -> Result<Writes> {
        let mut kept = self.0.take();
        if !change.writes.needs_merging() {
            return Ok(change.writes);
        }
        let merger =
            merger.ok_or_else(|| Error::Refused("the archive has commits that need merging".into()))?;
        let space = Label::of(&change.writes)?.space;
        loop {
            let mut work = match kept
                .take()
                .filter(|work| work.space() == space && work.bytes_in_memory() < ROOMY_BYTES)
            {
                Some(work) => work,
                None => group.flush().await.map(|()| Workspace::new(group, group.snapshot(), space))?,
            };
            work.merge(merger, &change)?;
            let effects = match work.effects() {
                Some(effects) => {
                    self.0 = Some(work);
                    effects
                }
                None if work.has_earlier_effects() => continue,
                None => work.into_effects().await?,
            };
            group.core().ledger.runs.discard_quietly(change.writes.run());
            return Ok(effects);
        }
    }
}
