//! Both commit protocols, explored exhaustively for three nodes by `stateright`.
//!
//! A message may arrive at any time or never, which covers every loss, delay and partition. A question may also
//! arrive again. A node may crash or time out at any point, whether or not anything is wrong, a bounded number of
//! times. A flush is one step with the word that causes it, since to crash between them is never to have heard that.

use std::collections::BTreeSet;

use quire_storage::{NodeId, Timestamp};
use stateright::{Checker, Model, Property};

use super::protocol::{Effect, Outcome, Participant, Rules, Stable, Word};
use crate::settings::CommitProtocol;
use crate::weights::Quorums;
use crate::weights::tests::quorums;

const NODES: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];
const COORDINATOR: NodeId = NODES[0];

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Machine {
    participant: Participant,
    flushed: Stable,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    machines: [Machine; 3],
    /// From, to and what.
    network: BTreeSet<(NodeId, NodeId, Word)>,
    /// Every decision that any node has ever made.
    decisions: BTreeSet<Outcome>,
    crashes: u8,
    timeouts: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Vote(NodeId, bool),
    Deliver(NodeId, NodeId, Word),

    TimeOut(NodeId),
    Crash(NodeId),
}

struct Commit {
    protocol: CommitProtocol,
    quorums: Quorums,
    crashes: u8,
    timeouts: u8,
    ignores_counters: bool,
    removed: BTreeSet<NodeId>,
}

impl State {
    fn at(&mut self, node: NodeId) -> &mut Machine {
        &mut self.machines[node.0 as usize - 1]
    }
}

impl Commit {
    fn rules(&self, me: NodeId) -> Rules<'_> {
        let Self { protocol, ref quorums, ref removed, ignores_counters, .. } = *self;
        Rules { me, coordinator: COORDINATOR, protocol, quorums, removed, ignores_counters }
    }

    fn apply(&self, state: &mut State, action: Action) {
        let (Action::Vote(me, _) | Action::Deliver(_, me, _) | Action::TimeOut(me) | Action::Crash(me)) =
            action;
        let (rules, machine, mut effects) = (self.rules(me), state.at(me), Vec::new());
        match action {
            Action::Vote(_, yes) => {
                machine.participant.vote(rules, yes.then_some(Timestamp(me.0.into())), &mut effects)
            }
            Action::Deliver(from, _, word) => machine.participant.hear(rules, from, word, &mut effects),
            Action::TimeOut(_) => machine.participant.time_out(rules, &mut effects),
            Action::Crash(_) => {
                machine.participant = Participant::recovered(machine.flushed, rules, &mut effects)
            }
        }
        if effects.iter().any(|effect| matches!(effect, Effect::SaveAndSend(..))) {
            machine.flushed = machine.participant.stable;
        }
        for effect in effects {
            match effect {
                Effect::Send(to, word) | Effect::SaveAndSend(to, word) => self.send(state, me, to, word),
                Effect::Broadcast(word) => NODES.into_iter().for_each(|to| self.send(state, me, to, word)),

                // The others learn of it when they ask, which is no different from its arriving late.
                Effect::Decide(outcome) => drop(state.decisions.insert(outcome)),
            }
        }
    }

    fn send(&self, state: &mut State, from: NodeId, to: NodeId, word: Word) {
        if from == to {
            self.apply(state, Action::Deliver(from, to, word))
        } else {
            state.network.extend([(from, to, word)])
        }
    }

    /// Whether `nodes` all decide if, from here on, they hear each other and nobody else, and nothing fails.
    fn finish(&self, state: &State, nodes: &[NodeId]) -> bool {
        let mut state = State { network: BTreeSet::new(), ..state.clone() };
        for leader in nodes.iter().chain(nodes).flat_map(|node| [*node; 2]) {
            self.apply(&mut state, Action::TimeOut(leader));
            while !state.network.is_empty() {
                for (from, to, word) in
                    std::mem::take(&mut state.network).into_iter().filter(|(_, to, _)| nodes.contains(to))
                {
                    self.apply(&mut state, Action::Deliver(from, to, word));
                }
            }
        }
        nodes.iter().all(|node| state.at(*node).participant.outcome.is_some())
    }

    fn every_write_quorum_finishes(&self, state: &State) -> bool {
        let pairs = NODES.map(|absent| NODES.into_iter().filter(|node| *node != absent).collect::<Vec<_>>());
        pairs
            .iter()
            .filter(|nodes| self.quorums.is_write(|node| nodes.contains(&node)))
            .all(|nodes| self.finish(state, nodes))
    }
}

impl Model for Commit {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut state = State::default();
        state.at(COORDINATOR).participant = Participant::coordinating();
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        actions.extend(state.network.iter().map(|(from, to, word)| Action::Deliver(*from, *to, *word)));
        for node in NODES {
            actions.extend([Action::Vote(node, true), Action::Vote(node, false)]);

            actions.extend((state.timeouts < self.timeouts).then_some(Action::TimeOut(node)));
            actions.extend((state.crashes < self.crashes).then_some(Action::Crash(node)));
        }
    }

    fn next_state(&self, last: &State, action: Action) -> Option<State> {
        let mut state = last.clone();
        self.apply(&mut state, action);
        // An answer that would change nothing has been counted, or has come too late, and is forgotten.
        let mut network = std::mem::take(&mut state.network);
        network.retain(|&(from, to, word)| {
            let before = &state.machines[to.0 as usize - 1].participant;
            let mut after = before.clone();
            after.hear(self.rules(to), from, word, &mut Vec::new());
            word.is_question() || after != *before
        });
        state.network = network;
        (state != *last).then(|| {
            state.timeouts += u8::from(matches!(action, Action::TimeOut(_)));
            state.crashes += u8::from(matches!(action, Action::Crash(_)));
            state
        })
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("all decide alike, and no decision changes", |_, state| {
                state.decisions.len() <= 1
            }),
            Property::<Self>::always("a commit has a write quorum's flushed yes", |model, state| {
                let has_voted = |node: NodeId| state.machines[node.0 as usize - 1].flushed.has_voted_yes;
                state.decisions.iter().all(Option::is_none) || model.quorums.is_write(has_voted)
            }),
            Property::<Self>::always("all finish once faults stop", |model, state| {
                model.finish(state, &NODES)
            }),
            Property::<Self>::sometimes("it commits", |_, state| state.decisions.iter().any(Option::is_some)),
            Property::<Self>::sometimes("it aborts", |_, state| state.decisions.contains(&None)),
        ];
        properties.push(match self.protocol {
            CommitProtocol::ThreePhase => {
                Property::always("any write quorum finishes", Self::every_write_quorum_finishes)
            }
            CommitProtocol::TwoPhase => {
                Property::<Self>::sometimes("it blocks without its coordinator", |model, state| {
                    !model.finish(state, &NODES[1..])
                })
            }
        });
        properties
    }
}

fn model(protocol: CommitProtocol, weights: &[u64], rule: &str, (crashes, timeouts): (u8, u8)) -> Commit {
    let quorums = quorums(weights, rule).unwrap();
    Commit { protocol, quorums, crashes, timeouts, ignores_counters: false, removed: BTreeSet::new() }
}

fn explore(model: Commit) {
    let name = format!(
        "{:?}, {:?}, {} crashes, {} timeouts",
        model.protocol, model.quorums, model.crashes, model.timeouts
    );
    let checker = model.checker().threads(2).spawn_dfs().join();
    checker.assert_properties();
    println!("{name}: {} states", checker.unique_state_count());
}

#[test]
fn both_protocols_are_safe_and_finish() {
    explore(model(CommitProtocol::TwoPhase, &[1, 1, 1], "majority", (1, 2)));
    explore(model(CommitProtocol::ThreePhase, &[1, 1, 1], "majority", (0, 1)));
}

#[test]
fn without_its_counters_three_phase_commit_decides_both_ways() {
    let careless = Commit {
        ignores_counters: true,
        ..model(CommitProtocol::ThreePhase, &[1, 1, 1], "majority", (0, 1))
    };
    let stop = stateright::HasDiscoveries::AnyFailures;
    careless
        .checker()
        .finish_when(stop)
        .spawn_dfs()
        .join()
        .assert_any_discovery("all decide alike, and no decision changes");
}

#[test]
#[ignore = "it takes minutes: run it with --release and --ignored"]
fn both_protocols_are_safe_and_finish_through_more_faults() {
    for (weights, rule) in
        [([1, 1, 1], "majority"), ([1, 1, 2], "majority"), ([1, 1, 1], "read-one-write-all")]
    {
        explore(model(CommitProtocol::TwoPhase, &weights, rule, (2, 2)));
        explore(model(CommitProtocol::ThreePhase, &weights, rule, (1, 1)));
    }
    explore(model(CommitProtocol::ThreePhase, &[1, 1, 1], "majority", (0, 2)));
}
