//! Whether a candidate row may be shown, given the rows that are.
//!
//! A verdict depends only on rows of earlier strata, and on rows of its own table that rank higher. So there is
//! exactly one state in which every row has its verdict. Foreign keys that run in a circle would break that, and
//! are left for afterwards: see `settle`.

use quire_storage::{KeyRange, SpaceId, Workspace};

use super::history::{History, Hook};
use super::layout::{Entry, Layout, Need};
use super::{RowId, state};
use crate::error::Result;

pub enum Flaw {
    /// It breaks this constraint, or cannot be indexed for this reason.
    Invalid(String),
    /// It has no parent for this one of its table's references.
    Orphan(usize),
    /// This row has its value in the unique index with this space.
    Duplicate(SpaceId, Box<History>),
}

pub struct Verdict {
    pub flaw: Option<Flaw>,
    pub entries: Vec<Entry>,
    /// One for each of its table's references.
    pub needs: Vec<Need>,
    /// The rows that must give up a unique value if it is shown.
    pub outranked: Vec<RowId>,
}

impl Verdict {
    pub fn on(work: &Workspace, layout: &Layout, history: &History, row: &[u8]) -> Result<Verdict> {
        let values = layout.values(row)?;
        let needs = layout.references.iter().map(|reference| reference.need(&values)).collect();
        let mut verdict = Verdict { flaw: None, entries: Vec::new(), needs, outranked: Vec::new() };
        let is_suspect = history.versions.iter().any(|version| version.is_suspect);
        verdict.flaw = match (
            layout.violation(&values, is_suspect),
            layout.entries(&history.id.1, row, &values, |_| true),
        ) {
            (Some(constraint), _) => Some(Flaw::Invalid(constraint)),
            (None, Err(error)) => Some(Flaw::Invalid(error.message.clone())),
            (None, Ok(entries)) => {
                verdict.entries = entries;
                match verdict.missing_parent(work, layout, false)? {
                    None => verdict.meet_rivals(work, layout, history)?,
                    orphan => orphan,
                }
            }
        };
        Ok(verdict)
    }

    pub fn missing_parent(&self, work: &Workspace, layout: &Layout, is_cyclic: bool) -> Result<Option<Flaw>> {
        for (number, (reference, need)) in layout.references.iter().zip(&self.needs).enumerate() {
            if reference.is_cyclic == is_cyclic && !reference.is_met(work, need)? {
                return Ok(Some(Flaw::Orphan(number)));
            }
        }
        Ok(None)
    }

    fn meet_rivals(&mut self, work: &Workspace, layout: &Layout, history: &History) -> Result<Option<Flaw>> {
        for entry in &self.entries {
            let Some(rival) = holder(work, layout, entry)?.filter(|holder| *holder != history.id) else {
                continue;
            };
            let rival = state::history(work, &rival, true)?;
            if rival.rank() > history.rank() {
                return Ok(Some(Flaw::Duplicate(entry.space, Box::new(rival))));
            }
            self.outranked.push(rival.id);
        }
        Ok(None)
    }

    /// Every key whose coming or going could change it.
    pub fn hooks(&self, layout: &Layout, holds: bool) -> Vec<Hook> {
        let parents = layout.references.iter().zip(&self.needs).filter_map(|(reference, need)| match need {
            Need::Key(key) => Some(Hook { space: reference.parent_space(), key: key.clone(), holds: false }),
            Need::Nothing | Need::Impossible => None,
        });
        let claims = self
            .entries
            .iter()
            .filter_map(|entry| Some(Hook { space: entry.space, key: entry.claim.clone()?, holds }));
        // A row that refers to itself has one key twice, and the later hook is the one that is kept.
        parents.chain(claims).collect()
    }
}

/// The row that has an entry's unique value.
fn holder(work: &Workspace, layout: &Layout, entry: &Entry) -> Result<Option<RowId>> {
    let Some(claim) = &entry.claim else { return Ok(None) };
    let shown = if *claim == entry.key {
        work.get(entry.space, claim)?.map(|key| key[..].into())
    } else {
        work.scan(entry.space, KeyRange::prefix(claim))
            .next(work.transaction())?
            .map(|entry| entry.value.into())
    };
    match shown {
        None if layout.references.iter().any(|reference| reference.is_cyclic) => {
            state::stranded_holder(work, entry.space, claim)
        }
        shown => Ok(shown.map(|key| (layout.table.space, key))),
    }
}
