//! The last two minutes of each member in each database, so that the page opens with its plots drawn.

use std::collections::{BTreeMap, VecDeque};

use quire_replication::NodeInfo;
use quire_storage::{GroupId, Totals};
use serde::Serialize;

use crate::node::Report;

const SAMPLES: usize = 120;

#[derive(Default)]
pub struct History(BTreeMap<(GroupId, String), Series>);

#[derive(Default)]
struct Series {
    /// The newest is last. There is none for a second in which the member was down.
    samples: VecDeque<Option<Sample>>,
    /// What it had counted at the last, and its clock then.
    counted: Option<(Totals, i64)>,
}

/// Rates are by the second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sample {
    pub commits: f32,
    /// The mean of those commits.
    latency_ms: Option<f32>,
    lag: Option<u64>,
    conflicts: f32,
    /// Those of them that a merge met, as every other peer does too.
    clashes: f32,
}

impl History {
    pub fn add(&mut self, report: &Report) {
        let mut old = std::mem::take(&mut self.0);
        for database in &report.databases {
            for member in &database.members {
                let key = (database.group, member.name.clone());
                let mut series = old.remove(&key).unwrap_or_default();
                series.add(member);
                self.0.insert(key, series);
            }
        }
    }

    pub fn of(&self, group: GroupId, member: &str) -> impl DoubleEndedIterator<Item = Option<Sample>> {
        self.0.get(&(group, member.to_owned())).into_iter().flat_map(|series| series.samples.iter().copied())
    }
}

impl Series {
    fn add(&mut self, member: &NodeInfo) {
        let now = member.tidings.as_ref().map(|tidings| (tidings.totals, tidings.clock_micros));
        let before = std::mem::replace(&mut self.counted, now);
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(before.zip(now).and_then(|(before, now)| between(before, now, member.lag)));
    }
}

/// `None` if the member has restarted meanwhile, or its clock has not moved on.
fn between((old, then): (Totals, i64), (new, now): (Totals, i64), lag: Option<u64>) -> Option<Sample> {
    let seconds = now.checked_sub(then).filter(|micros| *micros > 0)? as f32 / 1e6;
    let gain = |count: fn(&Totals) -> u64| count(&new).checked_sub(count(&old)).map(|gain| gain as f32);
    let (commits, micros) = (gain(|totals| totals.commits)?, gain(|totals| totals.commit_micros)?);
    Some(Sample {
        commits: commits / seconds,
        latency_ms: (commits > 0.0).then(|| micros / commits / 1e3),
        lag,
        conflicts: gain(|totals| totals.aborts.saturating_add(totals.clashes))? / seconds,
        clashes: gain(|totals| totals.clashes)? / seconds,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_go_by_the_members_own_clock_and_a_restart_leaves_a_gap() {
        let old = Totals { commits: 10, commit_micros: 1_000, aborts: 1, clashes: 0 };
        let new = Totals { commits: 30, commit_micros: 61_000, aborts: 3, clashes: 4 };
        let sample =
            Sample { commits: 10.0, latency_ms: Some(3.0), lag: Some(7), conflicts: 3.0, clashes: 2.0 };
        assert_eq!(between((old, 0), (new, 2_000_000), Some(7)), Some(sample));
        assert_eq!(between((new, 0), (old, 2_000_000), None), None);
        assert_eq!(between((old, 5), (old, 5), None), None);
    }
}
