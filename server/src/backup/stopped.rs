//! A data directory that no node is running on, opened only to be read.
//!
//! Opening it recovers it, as starting a node would. Nothing is committed or decided in it, and none
//! of its log is trimmed, so it can still rejoin its cluster afterwards.

use std::path::Path;

use quire_replication::Survivor;
use quire_storage::backup::{Event, Lineage, Listener, Moment, undecided, write_backup};
use quire_storage::{Env, Error, GroupId, Options, Point, Result, Store};

use super::as_amendments;

pub struct Stopped {
    store: Store,
    member: Option<Survivor>,
}

impl Stopped {
    pub fn open(path: &Path) -> Result<Self> {
        let env = Env::system(path);
        if !Store::exists(&env)? {
            return Err(Error::Refused(format!("\"{}\" is not a Quire data directory", path.display())));
        }
        let store = Store::open(env, Options { keep_log: true, ..Options::default() })?;
        Ok(Self { member: Survivor::read(store.env())?, store })
    }

    pub fn verify(&self, listener: Listener<'_>) -> Result<()> {
        quire_engine::verify(&self.store, listener)
    }

    fn may_stand(&self, group: GroupId, point: Point) -> bool {
        self.member.as_ref().is_none_or(|member| member.may_stand(group, point))
    }

    /// What the person should know before trusting a backup of this directory, or why there can be
    /// none. A member may hold commits that only its cluster could decide, and some of those may have
    /// been acknowledged.
    pub fn caveats(&self, includes_undecided: bool) -> Result<Vec<Event>> {
        let Some(member) = &self.member else { return Ok(Vec::new()) };
        let path = self.store.env().directory().path("");
        if !member.stores_tables() {
            return Err(Error::Refused(format!(
                "\"{path}\" is a witness's, or not yet or no longer a member's: it holds no tables to rely on"
            )));
        }
        let count = undecided(&self.store)
            .into_iter()
            .filter(|(group, point)| self.may_stand(*group, *point))
            .count();
        if count > 0 && !includes_undecided {
            return Err(Error::Refused(format!(
                "\"{path}\" has undecided commits ({count}), some of which may have been acknowledged. If its cluster \
                 still works, back up a running node. If the cluster is gone for good, give --include-undecided"
            )));
        }
        let included = (count > 0).then(|| format!("Undecided commits included: {count}."));
        let lagging = member.lagging().map(|group| {
            format!(
                "This node was not in sync in database {}, and may lack commits that were acknowledged.",
                group.0
            )
        });
        Ok(included.into_iter().chain(lagging).map(Event::Note).collect())
    }

    /// Gives `sink` a backup, a frame at a time, with any undecided commits: see [`Stopped::caveats`].
    pub fn back_up(&self, sink: &mut dyn FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
        let moment = Moment::deciding(&self.store, |group, point| self.may_stand(group, point));
        let lineage = Lineage::of(&self.store, self.member.as_ref().map(|member| member.cluster))?;
        let amendments = as_amendments(&self.member.as_ref().map(Survivor::settings).unwrap_or_default());
        write_backup(self.store.env(), &moment, lineage, &amendments, sink)
    }
}
