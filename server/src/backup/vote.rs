//! Says which replicas are at fault, given the digests of all.

use std::collections::{BTreeMap, BTreeSet};

use quire_replication::Comparison;
use quire_storage::backup::Event;
use quire_storage::{GroupId, SpaceId};

/// `name` says what a space is to a user.
pub fn judge(comparison: &Comparison, name: &dyn Fn(GroupId, SpaceId) -> String) -> Vec<Event> {
    let down =
        comparison.down.iter().map(|node| Event::Note(format!("{node} is down, and was not compared")));
    let (mut events, mut voters): (Vec<_>, _) = (down.collect(), Vec::new());
    for (node, answer) in &comparison.answers {
        match answer {
            Ok(holdings) => voters.push((node.as_str(), holdings)),
            Err(why) => events.push(Event::Finding(format!("{node} could not be compared: {why}"))),
        }
    }
    let groups = voters.iter().flat_map(|(_, holdings)| holdings.iter());
    let spaces: BTreeSet<_> =
        groups.flat_map(|(group, digests)| digests.keys().map(|space| (*group, *space))).collect();
    for (group, space) in spaces {
        let mut camps = BTreeMap::<_, Vec<_>>::new();
        for (node, digests) in
            voters.iter().filter_map(|(node, holdings)| Some((*node, holdings.get(&group)?)))
        {
            camps.entry(digests.get(&space)).or_default().push(node);
        }
        let verdict = verdict(camps.into_values().collect());
        events.extend(verdict.map(|verdict| Event::Finding(format!("{}: {verdict}", name(group, space)))));
    }
    let compared: Vec<_> = voters.iter().map(|(node, _)| *node).collect();
    events.push(Event::Note(format!("Replicas compared: {}", compared.join(", "))));
    events
}

/// Each camp is the nodes that have one digest. `None` if all agree.
fn verdict(mut camps: Vec<Vec<&str>>) -> Option<String> {
    camps.sort_by_key(|camp| (std::cmp::Reverse(camp.len()), camp.first().copied()));
    let (largest, others) = camps.split_first().filter(|(_, others)| !others.is_empty())?;
    let outvoted = others.concat();
    if largest.len() <= outvoted.len() {
        let camps: Vec<_> = camps.iter().map(|camp| camp.join(", ")).collect();
        return Some(format!("the replicas differ, and none has a majority: {}", camps.join(" against ")));
    }
    let verb = if outvoted.len() == 1 { "is" } else { "are" };
    Some(format!("{} {verb} outvoted by {}", outvoted.join(", "), largest.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_majority_outvotes() {
        assert_eq!(verdict(vec![vec!["a", "b"]]), None);
        assert_eq!(verdict(vec![vec!["b"], vec!["a", "c"]]).unwrap(), "b is outvoted by a, c");
        assert!(verdict(vec![vec!["b"], vec!["a"]]).unwrap().ends_with("none has a majority: a against b"));
        assert!(verdict(vec![vec!["a", "b"], vec!["c"], vec!["d"]]).unwrap().contains("none has a majority"));
    }
}
