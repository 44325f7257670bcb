//! One node's part in the atomic commit of one transaction: two-phase commit with presumed abort, or Keidar and
//! Dolev's enhanced three-phase commit. It is a pure state machine: words and timeouts in, effects out.
//!
//! Both begin alike. Each node that hears of the transaction votes, and a yes proposes a timestamp. With a write
//! quorum's yes the coordinator takes the highest proposal. Under two-phase commit it flushes that as the decision,
//! which nobody else can make, and acts on it once another node has flushed it too. Under three-phase commit it has a write quorum flush it as a *pre-commit* first, so
//! that any later write quorum can find out whether it may have been decided.
//!
//! Such a recovery is an *attempt*. `last_elected` keeps a node from heeding an attempt that has been overtaken,
//! and `last_attempt` tells whose pre-commit or pre-abort is the latest, and so the one to go on from.

use std::collections::{BTreeMap, BTreeSet};

use quire_storage::{NodeId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::settings::CommitProtocol;
use crate::weights::Quorums;

/// A commit's timestamp, or `None` for an abort.
pub type Outcome = Option<Timestamp>;

/// Attempts are ordered by count. The leader's id keeps two apart that have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Attempt {
    count: u32,
    leader: NodeId,
}

impl Attempt {
    /// The coordinator's own.
    const FIRST: Self = Self { count: 1, leader: NodeId(0) };
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Unasked,
    /// It has voted no, and never will vote yes.
    Refused,
    /// It has voted yes, and is uncertain.
    Prepared,
    PreCommitted(Timestamp),
    PreAborted,
    /// A two-phase coordinator has decided to commit.
    Committing(Timestamp),
}

/// What must outlive a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stable {
    pub phase: Phase,
    pub has_voted_yes: bool,
    last_elected: Attempt,
    last_attempt: Attempt,
}

impl Default for Stable {
    fn default() -> Self {
        let (last_elected, last_attempt) = (Attempt::FIRST, Attempt::default());
        Self { phase: Phase::Unasked, has_voted_yes: false, last_elected, last_attempt }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Word {
    /// To the coordinator: yes, with a proposal, or no.
    Vote(Option<Timestamp>),
    /// Pre-commit at this timestamp, or pre-abort.
    Propose(Attempt, Outcome),
    Acknowledge(Attempt),
    /// The sender leads this attempt, and asks for each node's state.
    Elect(Attempt),
    State {
        attempt: Attempt,
        last_attempt: Attempt,
        phase: Phase,
    },
    /// The attempt that was heard of has been overtaken by this one.
    Overtaken(Attempt),
    /// A two-phase coordinator has flushed this decision.
    Commit(Timestamp),
    /// From an uncertain participant of a two-phase commit.
    Inquire,
    /// To that: the sender has durably voted no.
    Refusal,
    Decided(Outcome),
}

impl Word {
    /// Whether a node that knows the outcome answers it with that.
    pub fn is_question(self) -> bool {
        matches!(self, Self::Propose(..) | Self::Elect(_) | Self::Commit(_) | Self::Inquire)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Send(NodeId, Word),
    /// To every node, this one included.
    Broadcast(Word),
    /// Flush the transaction and [`Participant::stable`], and only then send.
    SaveAndSend(NodeId, Word),
    /// Act on the outcome, and tell the others.
    Decide(Outcome),
}

/// What is the same for all of a transaction's steps at one node.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub me: NodeId,
    pub coordinator: NodeId,
    pub protocol: CommitProtocol,
    pub quorums: &'a Quorums,
    pub removed: &'a BTreeSet<NodeId>,
    /// A planted bug.
    pub ignores_counters: bool,
}

impl Rules<'_> {
    /// Whether only the coordinator can commit. Once it has been removed for good, the others abort together.
    pub fn may_block(&self) -> bool {
        self.protocol == CommitProtocol::TwoPhase && !self.removed.contains(&self.coordinator)
    }

    /// Whether these nodes are enough for an attempt.
    pub fn is_enough(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        match self.protocol {
            CommitProtocol::ThreePhase => self.quorums.can_settle(self.removed, counts),
            CommitProtocol::TwoPhase => {
                self.quorums.weight(|node| !counts(node) && !self.removed.contains(&node)) == 0
            }
        }
    }

    fn rules_out_commit(&self, refusers: &BTreeSet<NodeId>) -> bool {
        !self.quorums.is_write(|node| !refusers.contains(&node))
    }
}

/// What this node is collecting answers for. It is lost in a crash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
enum Task {
    #[default]
    None,
    Votes {
        yes: BTreeMap<NodeId, Timestamp>,
        no: BTreeSet<NodeId>,
    },
    States(Attempt, BTreeMap<NodeId, (Attempt, Phase)>),
    Acknowledgements(Attempt, Outcome, BTreeSet<NodeId>),
    Refusals(BTreeSet<NodeId>),
    /// Word that a participant has flushed the decision.
    Copy(Timestamp),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Participant {
    pub stable: Stable,
    task: Task,
    /// The latest attempt that it has heard of.
    latest: Attempt,
    /// The timestamp that it has proposed.
    proposed: Option<Timestamp>,
    pub outcome: Option<Outcome>,
}

impl Participant {
    pub fn coordinating() -> Self {
        Self { task: Task::Votes { yes: BTreeMap::new(), no: BTreeSet::new() }, ..Self::default() }
    }

    /// After a restart: from what was flushed or, at the coordinator, from the lack of it.
    pub fn recovered(stable: Stable, rules: Rules, effects: &mut Vec<Effect>) -> Self {
        let mut participant = Self { stable, ..Self::default() };
        match stable.phase {
            Phase::Committing(timestamp) if rules.me == rules.coordinator => {
                participant.announce(rules, timestamp, effects)
            }
            Phase::Committing(timestamp) => participant.decide(Some(timestamp), effects),
            _ if rules.me == rules.coordinator && rules.may_block() => participant.decide(None, effects),
            _ => {}
        }
        participant
    }

    /// Whether it is the coordinator, and may still abort on its own.
    pub fn is_counting_votes(&self) -> bool {
        matches!(self.task, Task::Votes { .. })
    }

    /// Whether an abort must be remembered, since this node has promised something to a recovery.
    pub fn has_been_elected(&self) -> bool {
        self.stable.last_elected > Attempt::FIRST
    }

    /// The timestamp that the transaction has, should it commit, if this node knows it.
    pub fn timestamp(&self) -> Option<Timestamp> {
        match (self.outcome, self.stable.phase) {
            (Some(outcome), _) => outcome,
            (_, Phase::PreCommitted(timestamp) | Phase::Committing(timestamp)) => Some(timestamp),
            _ => self.proposed,
        }
    }

    /// Votes yes with a proposal, or no, unless it is too late for that.
    pub fn vote(&mut self, rules: Rules, proposal: Option<Timestamp>, effects: &mut Vec<Effect>) {
        if self.stable.phase != Phase::Unasked || self.outcome.is_some() {
            return;
        }
        self.stable.has_voted_yes = proposal.is_some();
        let (phase, effect): (_, fn(NodeId, Word) -> Effect) = match proposal {
            Some(_) => (Phase::Prepared, Effect::SaveAndSend),
            None => (Phase::Refused, Effect::Send),
        };
        self.stable.phase = phase;
        effects.push(effect(rules.coordinator, Word::Vote(proposal)));
    }

    /// The action for whatever it has waited for too long.
    pub fn time_out(&mut self, rules: Rules, effects: &mut Vec<Effect>) {
        if let Task::Copy(timestamp) = self.task {
            self.announce(rules, timestamp, effects);
        } else if self.outcome.is_some() || matches!(self.stable.phase, Phase::Committing(_)) {
            // It waits only for its own flush.
        } else if self.is_counting_votes() {
            self.decide(None, effects);
        } else if !rules.may_block() {
            let count = self.latest.max(self.stable.last_elected).count + 1;
            self.latest = Attempt { count, leader: rules.me };
            self.task = Task::States(self.latest, BTreeMap::new());
            effects.push(Effect::Broadcast(Word::Elect(self.latest)));
        } else if matches!(self.task, Task::Refusals(_)) {
            effects.push(Effect::Broadcast(Word::Inquire));
        } else {
            self.task = Task::Refusals(BTreeSet::new());
            effects.push(Effect::Send(rules.coordinator, Word::Inquire));
        }
    }

    pub fn hear(&mut self, rules: Rules, from: NodeId, word: Word, effects: &mut Vec<Effect>) {
        let is_question = word.is_question();
        match (self.outcome, word) {
            (Some(outcome), _) if is_question => effects.push(Effect::Send(from, Word::Decided(outcome))),
            (Some(_), _) => {}
            (None, Word::Decided(outcome)) => self.decide(outcome, effects),
            (None, Word::Commit(_)) if matches!(self.task, Task::Copy(_)) => {}
            (None, Word::Commit(timestamp)) if from == rules.me => self.announce(rules, timestamp, effects),
            (None, _) if is_question => self.answer(rules, from, word, effects),
            (None, Word::Overtaken(attempt)) => self.latest = self.latest.max(attempt),
            (None, _) => self.count(rules, from, word, effects),
        }
    }

    fn answer(&mut self, rules: Rules, from: NodeId, word: Word, effects: &mut Vec<Effect>) {
        if let Task::Copy(timestamp) = self.task {
            return effects.push(Effect::Send(from, Word::Commit(timestamp)));
        }
        let stable = &mut self.stable;
        let answer = match word {
            _ if rules.quorums.weight_of(rules.me) == 0 => return,
            Word::Commit(timestamp) => {
                stable.phase = Phase::Committing(timestamp);
                return effects.push(Effect::SaveAndSend(rules.me, Word::Decided(Some(timestamp))));
            }
            Word::Inquire if matches!(stable.phase, Phase::Unasked | Phase::Refused) => {
                stable.phase = Phase::Refused;
                Word::Refusal
            }
            _ if rules.may_block() || matches!(stable.phase, Phase::Committing(_)) => return,
            Word::Propose(attempt, _) | Word::Elect(attempt)
                if attempt < stable.last_elected && !rules.ignores_counters =>
            {
                return effects.push(Effect::Send(from, Word::Overtaken(stable.last_elected)));
            }
            Word::Elect(attempt) => {
                stable.last_elected = attempt;
                Word::State { attempt, last_attempt: stable.last_attempt, phase: stable.phase }
            }
            Word::Propose(attempt, outcome) => {
                (stable.last_elected, stable.last_attempt) = (attempt, attempt);
                stable.phase = outcome.map_or(Phase::PreAborted, Phase::PreCommitted);
                Word::Acknowledge(attempt)
            }
            _ => return,
        };
        effects.push(Effect::SaveAndSend(from, answer));
    }

    /// Takes an answer towards the task in hand.
    fn count(&mut self, rules: Rules, from: NodeId, word: Word, effects: &mut Vec<Effect>) {
        match (&mut self.task, word) {
            (Task::Votes { yes, .. }, Word::Vote(Some(proposal))) => {
                yes.insert(from, proposal);
                if rules.quorums.is_write(|node| yes.contains_key(&node)) {
                    let timestamp = yes.values().copied().fold(proposal, Timestamp::max);
                    self.conclude(rules, timestamp, effects);
                }
            }
            (Task::Votes { yes, .. }, Word::Vote(None)) if yes.contains_key(&from) => {}
            (Task::Votes { no, .. }, Word::Vote(None)) | (Task::Refusals(no), Word::Refusal) => {
                no.insert(from);
                if rules.rules_out_commit(no) {
                    self.decide(None, effects);
                }
            }
            (Task::States(own, states), Word::State { attempt, last_attempt, phase }) if *own == attempt => {
                states.insert(from, (last_attempt, phase));
                if rules.is_enough(|node| states.contains_key(&node)) {
                    let is_heeded = |(_, phase): &&(Attempt, Phase)| {
                        !rules.ignores_counters || *phase != Phase::PreAborted
                    };
                    let outcome = match states.values().filter(is_heeded).max() {
                        Some((_, Phase::PreCommitted(timestamp))) => Some(*timestamp),
                        _ => None,
                    };
                    self.propose(attempt, outcome, effects);
                }
            }
            (Task::Acknowledgements(own, outcome, nodes), Word::Acknowledge(attempt)) if *own == attempt => {
                nodes.insert(from);
                if rules.is_enough(|node| nodes.contains(&node)) {
                    let outcome = *outcome;
                    self.decide(outcome, effects);
                }
            }
            _ => {}
        }
    }

    /// A write quorum has voted yes.
    fn conclude(&mut self, rules: Rules, timestamp: Timestamp, effects: &mut Vec<Effect>) {
        match rules.protocol {
            CommitProtocol::ThreePhase => self.propose(Attempt::FIRST, Some(timestamp), effects),
            CommitProtocol::TwoPhase => {
                (self.stable.phase, self.task) = (Phase::Committing(timestamp), Task::None);
                effects.push(Effect::SaveAndSend(rules.me, Word::Commit(timestamp)));
            }
        }
    }

    /// A two-phase decision is on the coordinator's disk. Should that be lost, the rest would abort, so it is not
    /// acted on until a participant has it too, unless the coordinator is a write quorum, or all have been removed.
    fn announce(&mut self, rules: Rules, timestamp: Timestamp, effects: &mut Vec<Effect>) {
        let could_copy = |node| node != rules.me && !rules.removed.contains(&node);
        if rules.quorums.is_write(|node| node == rules.me) || rules.quorums.weight(could_copy) == 0 {
            return self.decide(Some(timestamp), effects);
        }
        self.task = Task::Copy(timestamp);
        effects.push(Effect::Broadcast(Word::Commit(timestamp)));
    }

    fn propose(&mut self, attempt: Attempt, outcome: Outcome, effects: &mut Vec<Effect>) {
        (self.task, self.proposed) =
            (Task::Acknowledgements(attempt, outcome, BTreeSet::new()), outcome.or(self.proposed));
        effects.push(Effect::Broadcast(Word::Propose(attempt, outcome)));
    }

    fn decide(&mut self, outcome: Outcome, effects: &mut Vec<Effect>) {
        (self.outcome, self.task) = (Some(outcome), Task::None);
        effects.push(Effect::Decide(outcome));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weights::QuorumRule;

    #[test]
    fn a_two_phase_decision_waits_for_a_second_copy_only_while_some_node_could_make_one() {
        let (me, other, timestamp, mut effects) = (NodeId(1), NodeId(2), Timestamp(7), Vec::new());
        let quorums = &Quorums::new([(me, 1), (other, 1)].into(), QuorumRule::Majority).unwrap();
        let (protocol, removed) = (CommitProtocol::TwoPhase, &BTreeSet::new());
        let rules = Rules { me, coordinator: me, protocol, quorums, removed, ignores_counters: false };
        let stable = Stable { phase: Phase::Committing(timestamp), ..Stable::default() };
        let mut coordinator = Participant::recovered(stable, rules, &mut effects);
        coordinator.time_out(rules, &mut effects);
        assert_eq!(coordinator.outcome, None);
        coordinator.time_out(Rules { removed: &[other].into(), ..rules }, &mut effects);
        assert_eq!(coordinator.outcome, Some(Some(timestamp)));
    }
}
