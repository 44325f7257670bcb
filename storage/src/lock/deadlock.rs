//! Finds a cycle in a wait-for graph.

use std::collections::BTreeSet;

/// A cycle through `start`, as the list of its members from `start` on: each waits for the next,
/// and the last for the first. Depth-first, on a stack of its own, since chains can be long.
pub fn cycle_through<Owner: Copy + Ord>(
    start: Owner,
    waits_for: impl Fn(Owner) -> Vec<Owner>,
) -> Option<Vec<Owner>> {
    let mut visited = BTreeSet::new();
    let mut path = vec![(start, waits_for(start))];
    while let Some((_, untried)) = path.last_mut() {
        match untried.pop() {
            Some(next) if next == start => return Some(path.into_iter().map(|(owner, _)| owner).collect()),
            Some(next) if visited.insert(next) => path.push((next, waits_for(next))),
            Some(_) => {}
            None => drop(path.pop()),
        }
    }
    None
}
