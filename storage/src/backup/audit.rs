//! Reads a store's files again, and reports all that is unsound in them. Commits may go on meanwhile.

use super::{Event, Listener};
use crate::run::RunId;
use crate::tree::Survey;
use crate::{Error, GroupId, Result, SpaceId, Store};

/// Checks the page file, the runs and the log. `name` says what a space is to a user.
pub fn audit(store: &Store, name: &dyn Fn(GroupId, SpaceId) -> String, listener: Listener<'_>) -> Result<()> {
    let ledger = &store.core().ledger;
    let forest = ledger.visible.snapshot(GroupId::SYSTEM).layers.forest.afresh();
    let mut survey = Survey::new(&forest);
    listener(Event::Stage { name: "Checking pages".into(), total: survey.pages() })?;
    for tree @ (group, space) in forest.trees() {
        for fault in survey.check_tree(tree, &mut |pages| listener(Event::Reached(pages)))? {
            listener(Event::Finding(format!("{}: {fault}", name(group, space))))?;
        }
    }
    if let Some(fault) = survey.check_file(&store.env().directory()) {
        listener(Event::Finding(fault.to_string()))?;
    }

    let runs = ledger.runs.logged();
    listener(Event::Stage { name: "Checking runs and the log".into(), total: runs.len() as u64 + 1 })?;
    for (done, (&number, run)) in (1..).zip(&runs) {
        if let Err(fault) = check_run(store, RunId { number, bytes: run.bytes }) {
            listener(Event::Finding(fault.to_string()))?;
        }
        listener(Event::Reached(done))?;
    }
    check_log(store).or_else(|fault| listener(Event::Finding(fault.to_string())))
}

fn check_run(store: &Store, id: RunId) -> Result<()> {
    let runs = &store.core().ledger.runs;
    match runs.open(Some(id)).and_then(|run| run.map_or(Ok(()), |run| run.visit(|_| Ok(())))) {
        // A checkpoint has taken it in. Recovery refuses to start without one that it needs.
        Err(_) if !runs.is_present(id.number)? => Ok(()),
        outcome => outcome,
    }
}

fn check_log(store: &Store) -> Result<()> {
    let (end, mut log) = (store.core().ledger.log.durable(), store.read_log(|_, _| true));
    while log.place() < end {
        match log.read() {
            // It was trimmed while it was read.
            Err(Error::Refused(_)) => log = store.read_log(|_, _| true),
            outcome => drop(outcome?),
        }
    }
    Ok(())
}
