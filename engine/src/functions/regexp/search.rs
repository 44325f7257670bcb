//! Finds the match that PostgreSQL would, in steps short enough to cancel.
//!
//! The `regex` crate is fast, but it cannot be interrupted, and of the matches that start at one place it takes
//! the one that Perl would, where PostgreSQL takes the longest or the shortest. So a search that could be long,
//! or in which that could matter, runs the crate's automaton here, by Pike's algorithm: all threads advance
//! together a byte at a time, in order of preference.

use std::cell::OnceCell;
use std::ops::Range;
use std::rc::Rc;

use regex::Regex;
use regex_automata::nfa::thompson::{NFA, State};
use regex_automata::util::primitives::StateID;
use smallvec::SmallVec;

use super::backtrack::Backtracker;
use super::syntax::{self, Translation, too_complex};
use crate::error::Result;
use crate::functions::CallContext;

/// Bytes of input times states: the most that a search may come to without a tick.
const MAX_UNBROKEN_STEPS: usize = 200_000_000;
/// No automaton is large enough for an input this short to take that many steps.
const SHORT_INPUT_BYTES: usize = 256;

pub struct Pattern {
    translation: Translation,
    regex: Regex,
    automaton: OnceCell<NFA>,
    backtracker: Option<Backtracker>,
}

/// Where a match is, and then where each of its groups is.
pub struct Found(SmallVec<[Option<Range<usize>>; 4]>);

impl Found {
    pub(super) fn new(ends: &Ends, groups: impl Iterator<Item = usize>) -> Found {
        Found(groups.map(|group| Some(ends[2 * group]?..ends[2 * group + 1]?)).collect())
    }

    pub fn whole(&self) -> Range<usize> {
        self.group(0).unwrap_or_default()
    }

    pub fn group(&self, number: usize) -> Option<Range<usize>> {
        self.0.get(number)?.clone()
    }

    /// The numbers of the groups or, if there are none, 0 for the whole match.
    pub fn numbers(&self) -> Range<usize> {
        usize::from(self.0.len() > 1)..self.0.len()
    }
}

impl Pattern {
    pub fn new(pattern: &str, flags: &str) -> Result<Pattern> {
        let translation = syntax::translate(pattern, flags)?;
        let regex = Regex::new(&translation.text).map_err(syntax::refusal)?;
        let backtracker =
            (!translation.markers.is_empty()).then(|| Backtracker::new(&translation)).transpose()?;
        Ok(Pattern { translation, regex, automaton: OnceCell::new(), backtracker })
    }

    fn automaton(&self) -> Result<&NFA> {
        if let Some(known) = self.automaton.get() {
            return Ok(known);
        }
        let built = NFA::new(&self.translation.text).map_err(|_| too_complex())?;
        Ok(self.automaton.get_or_init(|| built))
    }

    fn is_quick(&self, input_bytes: usize) -> Result<bool> {
        Ok(input_bytes <= SHORT_INPUT_BYTES
            || input_bytes.saturating_mul(self.automaton()?.states().len()) <= MAX_UNBROKEN_STEPS)
    }

    pub fn is_match(&self, input: &str, context: &mut dyn CallContext) -> Result<bool> {
        if let Some(backtracker) = &self.backtracker {
            return Ok(backtracker.find(input, 0, context)?.is_some());
        } else if self.is_quick(input.len())? {
            return Ok(self.regex.is_match(input));
        }
        Ok(Search::new(self.automaton()?, input).run(0, true, context)?.is_some())
    }

    /// The first match from a byte offset on.
    pub fn find(
        &self,
        input: &str,
        mut start: usize,
        context: &mut dyn CallContext,
    ) -> Result<Option<Found>> {
        context.tick()?;
        if let Some(backtracker) = &self.backtracker {
            return backtracker.find(input, start, context);
        } else if self.is_quick(input.len() - start)? {
            if !self.translation.is_ambiguous {
                let found = self.regex.captures_at(input, start);
                return Ok(found.map(|found| Found(found.iter().map(|group| Some(group?.range())).collect())));
            }
            let Some(first) = self.regex.find_at(input, start) else { return Ok(None) };
            start = first.start();
        }
        Search::new(self.automaton()?, input).run(start, self.translation.prefers_shortest, context)
    }
}

/// The two ends of each group.
pub(super) type Ends = Rc<[Option<usize>]>;
/// A state, and the groups on the way to it.
type Thread = (StateID, Ends);

struct Search<'a> {
    automaton: &'a NFA,
    input: &'a str,
    /// For each state, one more than the last offset at which a thread reached it.
    reached: Vec<usize>,
    pending: Vec<Thread>,
}

impl<'a> Search<'a> {
    fn new(automaton: &'a NFA, input: &'a str) -> Self {
        Search { automaton, input, reached: vec![0; automaton.states().len()], pending: Vec::new() }
    }

    fn run(mut self, start: usize, shortest: bool, context: &mut dyn CallContext) -> Result<Option<Found>> {
        let unset: Rc<[_]> = vec![None; self.automaton.group_info().slot_len()].into();
        let (mut threads, mut next, mut best) = (Vec::new(), Vec::new(), None::<Rc<[_]>>);
        for offset in start..=self.input.len() {
            context.tick()?;
            if best.is_none() && self.input.is_char_boundary(offset) {
                self.spread((self.automaton.start_anchored(), unset.clone()), offset, &mut threads);
            } else if best.is_some() && threads.is_empty() {
                break;
            }
            let byte = self.input.as_bytes().get(offset).copied();
            for (state, ends) in threads.drain(..) {
                // Threads are in the order of their starts, and an earlier start beats any length.
                if best.as_ref().is_some_and(|best| ends[0] > best[0] || shortest && ends[0] == best[0]) {
                    continue;
                }
                let state = self.automaton.state(state);
                if matches!(state, State::Match { .. }) {
                    best = Some(ends);
                } else if let Some(target) = byte.and_then(|byte| after_byte(state, byte)) {
                    self.spread((target, ends), offset + 1, &mut next);
                }
            }
            std::mem::swap(&mut threads, &mut next);
        }
        Ok(best.map(|ends| Found::new(&ends, 0..ends.len() / 2)))
    }

    /// Adds the threads that one leads to without reading a byte.
    fn spread(&mut self, thread: Thread, offset: usize, threads: &mut Vec<Thread>) {
        self.pending.push(thread);
        while let Some(thread @ (state, _)) = self.pending.pop() {
            if std::mem::replace(&mut self.reached[state.as_usize()], offset + 1) != offset + 1 {
                let waiting =
                    follow_empty(self.automaton, thread, self.input, offset, |next| self.pending.push(next));
                threads.extend(waiting.map(|ends| (state, ends)));
            }
        }
    }
}

pub(super) fn after_byte(state: &State, byte: u8) -> Option<StateID> {
    match state {
        State::ByteRange { trans } => trans.matches_byte(byte).then_some(trans.next),
        State::Sparse(transitions) => transitions.matches_byte(byte),
        State::Dense(transitions) => transitions.matches_byte(byte),
        _ => None,
    }
}

/// Gives `push` what comes next without reading a byte, the least preferred first. If the thread must read one, or
/// has ended, returns its groups.
pub(super) fn follow_empty(
    automaton: &NFA,
    (state, mut ends): Thread,
    input: &str,
    offset: usize,
    mut push: impl FnMut(Thread),
) -> Option<Ends> {
    match automaton.state(state) {
        State::Look { look, next } => {
            if automaton.look_matcher().matches(*look, input.as_bytes(), offset) {
                push((*next, ends));
            }
        }
        State::Union { alternates } => alternates.iter().rev().for_each(|next| push((*next, ends.clone()))),
        State::BinaryUnion { alt1, alt2 } => {
            [(*alt2, ends.clone()), (*alt1, ends)].into_iter().for_each(push)
        }
        State::Capture { next, slot, .. } => {
            Rc::make_mut(&mut ends)[slot.as_usize()] = Some(offset);
            push((*next, ends));
        }
        _ => return Some(ends),
    }
    None
}
