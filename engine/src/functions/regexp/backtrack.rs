//! Runs a pattern that has back references or lookaround, which no finite automaton can.
//!
//! Each of those is an empty named group in the automaton, and is acted on when a path comes to it. Paths are
//! tried in order of preference, and none goes on from where another has been with the same future before it.

use std::collections::HashSet;
use std::rc::Rc;

use foldhash::fast::FixedState;
use regex_automata::PatternID;
use regex_automata::nfa::thompson::{NFA, State};
use regex_automata::util::primitives::StateID;

use super::search::{Ends, Found, after_byte, follow_empty};
use super::syntax::{Marker, Translation, too_complex};
use crate::error::Result;
use crate::functions::{CallContext, string};

pub struct Backtracker {
    main: NFA,
    /// For each marker, the automaton of its lookaround, if it is one.
    markers: Vec<(Marker, Option<NFA>)>,
    /// The numbers in `main` of the groups that were written, and of those among them that are referred to.
    groups: Vec<usize>,
    referred: Vec<usize>,
    prefers_shortest: bool,
}

type Visited = HashSet<(StateID, usize, Vec<Option<usize>>), FixedState>;

impl Backtracker {
    pub fn new(translation: &Translation) -> Result<Backtracker> {
        let compile = |text: &str| NFA::new(text).map_err(|_| too_complex());
        let (main, mut markers, mut referred) = (compile(&translation.text)?, Vec::new(), Vec::new());
        let names = main.group_info().pattern_names(PatternID::ZERO);
        let groups: Vec<_> =
            names.enumerate().filter_map(|(number, name)| name.is_none().then_some(number)).collect();
        for marker in &translation.markers {
            let automaton = match marker {
                Marker::Look { text, .. } => Some(compile(text)?),
                Marker::Reference { group, .. } => {
                    referred.extend(groups.get(*group));
                    None
                }
            };
            markers.push((marker.clone(), automaton));
        }
        Ok(Backtracker { main, markers, groups, referred, prefers_shortest: translation.prefers_shortest })
    }

    pub fn find(&self, input: &str, from: usize, context: &mut dyn CallContext) -> Result<Option<Found>> {
        let mut visited = Visited::default();
        for start in (from..=input.len()).filter(|start| input.is_char_boundary(*start)) {
            let mut best = None::<Ends>;
            let mut note = |ends: Ends| {
                if best
                    .as_ref()
                    .is_none_or(|best| ends[1] != best[1] && (ends[1] < best[1]) == self.prefers_shortest)
                {
                    best = Some(ends);
                }
                false
            };
            self.explore(&self.main, input, start, &mut visited, context, &mut note)?;
            if let Some(ends) = best {
                return Ok(Some(Found::new(&ends, self.groups.iter().copied())));
            } else if !self.referred.is_empty() {
                // Hardly any later path has the same groups.
                visited.clear();
            }
        }
        Ok(None)
    }

    /// Shows each match that starts at `start` to `accept`, until that returns true. Says whether it did.
    fn explore(
        &self,
        automaton: &NFA,
        input: &str,
        start: usize,
        visited: &mut Visited,
        context: &mut dyn CallContext,
        accept: &mut dyn FnMut(Ends) -> bool,
    ) -> Result<bool> {
        let unset: Ends = Rc::from(vec![None; automaton.group_info().slot_len()]);
        let referred = if std::ptr::eq(automaton, &self.main) { &self.referred[..] } else { &[] };
        let mut pending = vec![(automaton.start_anchored(), unset, start)];
        while let Some((id, ends, mut offset)) = pending.pop() {
            context.tick()?;
            let state = automaton.state(id);
            if matches!(state, State::Union { .. } | State::BinaryUnion { .. }) {
                let groups = referred.iter().flat_map(|group| [ends[2 * group], ends[2 * group + 1]]);
                if !visited.insert((id, offset, groups.collect())) {
                    continue;
                }
            } else if let State::Capture { group_index, slot, .. } = state
                && slot.as_usize() % 2 == 0
                && let Some(name) = automaton.group_info().to_name(PatternID::ZERO, group_index.as_usize())
                && let Some(marker) =
                    name[1..].parse().ok().and_then(|number: usize| self.markers.get(number))
            {
                let Some(end) = self.pass(marker, input, offset, &ends, context)? else { continue };
                offset = end;
            }
            if let Some(next) = input.as_bytes().get(offset).and_then(|byte| after_byte(state, *byte)) {
                pending.push((next, ends, offset + 1));
            } else if let Some(ends) = follow_empty(automaton, (id, ends), input, offset, |(next, ends)| {
                pending.push((next, ends, offset))
            }) && matches!(state, State::Match { .. })
                && accept(ends)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Where a path is once it has passed a marker, if it can.
    fn pass(
        &self,
        marker: &(Marker, Option<NFA>),
        input: &str,
        offset: usize,
        ends: &Ends,
        context: &mut dyn CallContext,
    ) -> Result<Option<usize>> {
        match marker {
            (Marker::Look { is_behind, is_negated, text }, Some(automaton)) => {
                // Without repetition, a match has no more characters than its pattern has.
                let reach_bytes = if text.contains(['*', '+', '{']) { offset } else { 4 * text.len() };
                let earliest = if *is_behind { offset.saturating_sub(reach_bytes) } else { offset };
                let (mut visited, mut is_found) = (Visited::default(), false);
                let mut starts = (earliest..=offset).rev().filter(|start| input.is_char_boundary(*start));
                while !is_found && let Some(start) = starts.next() {
                    let accept = &mut |ends: Ends| !is_behind || ends[1] == Some(offset);
                    is_found = self.explore(automaton, input, start, &mut visited, context, accept)?;
                }
                Ok((is_found != *is_negated).then_some(offset))
            }
            (Marker::Reference { group, ignores_case }, _) => {
                let earlier = self
                    .groups
                    .get(*group)
                    .and_then(|group| input.get(ends[2 * group]?..ends[2 * group + 1]?));
                let (fold, mut rest) =
                    (|own| if *ignores_case { string::lower(own) } else { own }, input[offset..].chars());
                let repeats = earlier
                    .is_some_and(|text| text.chars().all(|own| rest.next().map(fold) == Some(fold(own))));
                Ok(repeats.then_some(input.len() - rest.as_str().len()))
            }
            _ => Ok(None),
        }
    }
}
