//! Holds a history to a promise.
//!
//! The final lists give the order of every write that stands. Each write and each read is first
//! compared with them, and then the transactions that stand must fit in one order.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::graph::{Graph, Reason};
use crate::history::{Element, History, Key, Lists, Operation, Outcome, Promise};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Divergence,
    LostWrite,
    DuplicateWrite,
    AbortedWrite,
    PartialTransaction,
    BadRead,
    Cycle,
}

#[derive(Clone, Debug)]
pub struct Anomaly {
    pub kind: Kind,
    pub explanation: String,
}

impl fmt::Display for Anomaly {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = match self.kind {
            Kind::Divergence => "Nodes disagree",
            Kind::LostWrite => "Lost write",
            Kind::DuplicateWrite => "Duplicate write",
            Kind::AbortedWrite => "Aborted write is visible",
            Kind::PartialTransaction => "Half a transaction",
            Kind::BadRead => "Impossible read",
            Kind::Cycle => "No order explains these transactions",
        };
        write!(formatter, "{title}: {}", self.explanation)
    }
}

pub fn check(history: &History, promise: Promise) -> Vec<Anomaly> {
    let nothing = Lists::new();
    let lists = history.last.values().next().unwrap_or(&nothing);
    let appends = history
        .transactions
        .iter()
        .enumerate()
        .flat_map(|(number, one)| one.appends().map(move |append| (append, number)));
    let present = lists.iter().flat_map(|(key, list)| list.iter().map(|element| (*key, *element))).collect();
    let graph = Graph::new(history.transactions.len(), promise.serializable);
    let mut checker =
        Checker { history, promise, lists, writers: appends.collect(), present, graph, found: Vec::new() };
    checker.check_lists();
    let standing: Vec<_> =
        (0..history.transactions.len()).filter(|number| checker.check_transaction(*number)).collect();
    checker.order_in_time(&standing);
    checker.check_cycles();
    checker.found
}

struct Checker<'a> {
    history: &'a History,
    promise: Promise,
    lists: &'a Lists,
    writers: BTreeMap<(Key, Element), usize>,
    present: BTreeSet<(Key, Element)>,
    graph: Graph,
    found: Vec<Anomaly>,
}

impl<'a> Checker<'a> {
    fn report(&mut self, kind: Kind, explanation: String) {
        self.found.push(Anomaly { kind, explanation });
    }

    fn name(&self, number: usize) -> String {
        format!("T{number} (at {})", self.history.transactions[number].node)
    }

    fn list(&self, key: Key) -> &'a [Element] {
        self.lists.get(&key).map_or(&[], Vec::as_slice)
    }

    fn check_lists(&mut self) {
        for ((first, ours), (second, theirs)) in
            self.history.last.iter().zip(self.history.last.iter().skip(1))
        {
            if let Some(key) = ours.keys().chain(theirs.keys()).find(|key| ours.get(key) != theirs.get(key)) {
                self.report(
                    Kind::Divergence,
                    format!(
                        "list {key} is {:?} at {first}, and {:?} at {second}",
                        ours.get(key),
                        theirs.get(key)
                    ),
                );
            }
        }
        for (&key, list) in self.lists {
            let mut seen = BTreeSet::new();
            for &element in list {
                if !seen.insert(element) {
                    self.report(Kind::DuplicateWrite, format!("list {key} has {element} more than once"));
                } else if !self.writers.contains_key(&(key, element)) {
                    self.report(
                        Kind::AbortedWrite,
                        format!("list {key} has {element}, which nobody appended to it"),
                    );
                }
            }
            for (&first, &second) in list.iter().zip(list.iter().skip(1)) {
                if let (Some(earlier), Some(later)) =
                    (self.writers.get(&(key, first)), self.writers.get(&(key, second)))
                {
                    self.graph.add(*earlier, *later, Reason::WriteWrite { key, first, second });
                }
            }
        }
    }

    /// Checks one transaction's writes and reads, and says whether it is part of what stands.
    fn check_transaction(&mut self, number: usize) -> bool {
        let (transaction, name) = (&self.history.transactions[number], self.name(number));
        let (kept, gone): (Vec<_>, Vec<_>) =
            transaction.appends().partition(|append| self.present.contains(append));
        let (may_lose, set_aside) = (self.promise.may_lose, &self.history.set_aside);
        let is_excused = |(_, element): &(Key, Element)| may_lose && set_aside.contains(element);
        match (
            transaction.outcome,
            kept.first(),
            gone.iter().find(|append| !kept.is_empty() || !is_excused(append)),
        ) {
            (Outcome::Failed, Some((key, element)), _) => {
                self.report(Kind::AbortedWrite, format!("{name} failed, but list {key} has its {element}"))
            }
            (_, Some((_, kept)), Some((_, gone))) => self.report(
                Kind::PartialTransaction,
                format!("{name} appended {kept}, which is there, and {gone}, which is not"),
            ),
            (Outcome::Committed, None, Some((key, element))) => {
                self.report(Kind::LostWrite, format!("{name} committed, but list {key} lacks its {element}"))
            }
            _ => {}
        }

        let (mut own, mut reads, mut saw_lost) = (Lists::new(), Vec::new(), false);
        for operation in &transaction.operations {
            let (key, seen) = match operation {
                Operation::Append(key, element) => {
                    own.entry(*key).or_default().push(*element);
                    continue;
                }
                Operation::Read(key, seen) => (*key, seen),
            };
            let Some(others) = seen.strip_suffix(own.get(&key).map_or(&[][..], Vec::as_slice)) else {
                self.report(
                    Kind::BadRead,
                    format!("{name} read list {key} as {seen:?}, which does not end with its own appends"),
                );
                continue;
            };
            let common = others.iter().zip(self.list(key)).take_while(|(seen, last)| seen == last).count();
            match others[common..].iter().find(|element| !kept.is_empty() || !is_excused(&(key, **element))) {
                None if common == others.len() => reads.push((key, common)),
                None => saw_lost = true,
                Some(element) => self.report_stray(&name, key, *element),
            }
        }
        let stands =
            !kept.is_empty() || (transaction.outcome == Outcome::Committed && gone.is_empty() && !saw_lost);
        for (key, length) in reads.into_iter().filter(|_| stands) {
            self.add_read(number, key, length);
        }
        stands
    }

    fn report_stray(&mut self, reader: &str, key: Key, element: Element) {
        match self
            .writers
            .get(&(key, element))
            .copied()
            .filter(|writer| self.history.transactions[*writer].outcome == Outcome::Failed)
        {
            Some(writer) => self.report(
                Kind::AbortedWrite,
                format!("{reader} saw {element} in list {key}, though {} failed", self.name(writer)),
            ),
            None => self.report(
                Kind::BadRead,
                format!("{reader} saw {element} in list {key}, where the list does not finally have it"),
            ),
        }
    }

    fn add_read(&mut self, reader: usize, key: Key, length: usize) {
        let list = self.list(key);
        let written = |element: &Element| Some((*element, *self.writers.get(&(key, *element))?));
        let (last_seen, first_unseen) =
            (list[..length].last().and_then(written), list.get(length).and_then(written));
        if let Some((element, writer)) = last_seen {
            self.graph.add(writer, reader, Reason::WriteRead { key, element });
        }
        if let Some((unseen, writer)) = first_unseen {
            self.graph.add(reader, writer, Reason::ReadWrite { key, unseen });
        }
    }

    /// Adds the edges of real time, or else of each connection's own order. Only the latest to
    /// have ended get an edge, since the earlier ones already lead to those.
    fn order_in_time(&mut self, standing: &[usize]) {
        let transactions = &self.history.transactions;
        let mut moments: Vec<_> =
            standing.iter().map(|number| (transactions[*number].began, true, *number)).collect();
        // A transaction of unknown outcome may have taken effect at any time after it began.
        let acknowledged =
            standing.iter().filter(|number| transactions[**number].outcome == Outcome::Committed);
        moments.extend(acknowledged.map(|number| (transactions[*number].ended, false, *number)));
        moments.sort_unstable();

        let reason = if self.promise.real_time { Reason::RealTime } else { Reason::SameConnection };
        let mut latest: BTreeMap<u64, Vec<usize>> = BTreeMap::new();
        for (_, is_beginning, number) in moments {
            let transaction = &transactions[number];
            let latest =
                latest.entry(if self.promise.real_time { 0 } else { transaction.connection }).or_default();
            if is_beginning {
                latest.iter().for_each(|earlier| self.graph.add(*earlier, number, reason));
            } else {
                latest.retain(|earlier| transactions[*earlier].ended > transaction.began);
                latest.push(number);
            }
        }
    }

    fn check_cycles(&mut self) {
        for cycle in self.graph.cycles() {
            let steps = cycle
                .iter()
                .map(|(earlier, later, reason)| reason.explain(&format!("T{earlier}"), &format!("T{later}")));
            let names: Vec<_> = cycle.iter().map(|(number, ..)| self.name(*number)).collect();
            self.report(
                Kind::Cycle,
                format!("{}\n  {}.", names.join(", "), steps.collect::<Vec<_>>().join(";\n  ")),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::Operation::{Append, Read};
    use crate::history::Outcome::{Committed, Failed, Unknown};
    use crate::history::Transaction;

    const STRICT: Promise = Promise { serializable: true, real_time: true, may_lose: false };
    const SNAPSHOT: Promise = Promise { serializable: false, ..STRICT };
    const LAZY: Promise = Promise { serializable: true, real_time: false, may_lose: true };

    /// Transactions that all overlap in time, and the final lists 0 and 1.
    fn history(transactions: Vec<(Outcome, Vec<Operation>)>, lists: [&[Element]; 2]) -> History {
        let transaction = |(connection, (outcome, operations))| Transaction {
            node: "n1".into(),
            connection,
            began: connection,
            ended: 100 + connection,
            operations,
            outcome,
        };
        let last = [("n1".into(), (0..).zip(lists.map(Vec::from)).collect())].into();
        History {
            transactions: (0..).zip(transactions).map(transaction).collect(),
            last,
            set_aside: BTreeSet::new(),
        }
    }

    fn kinds(history: &History, promise: Promise) -> Vec<Kind> {
        check(history, promise).into_iter().map(|anomaly| anomaly.kind).collect()
    }

    #[test]
    fn writes_must_be_there_once_whole_and_only_if_they_may_have_committed() {
        let judge = |outcome, lists| {
            kinds(&history(vec![(outcome, vec![Append(0, 1), Append(1, 2)])], lists), STRICT)
        };
        assert_eq!(judge(Committed, [&[1], &[2]]), []);
        assert_eq!(judge(Unknown, [&[], &[]]), []);
        assert_eq!(judge(Committed, [&[], &[]]), [Kind::LostWrite]);
        assert_eq!(judge(Unknown, [&[1], &[]]), [Kind::PartialTransaction]);
        assert_eq!(judge(Failed, [&[1], &[2]]), [Kind::AbortedWrite]);
        assert_eq!(judge(Committed, [&[1, 1], &[2]]), [Kind::DuplicateWrite]);
    }

    #[test]
    fn a_lazy_mode_may_lose_only_what_it_sets_aside() {
        let mut history =
            history(vec![(Committed, vec![Append(0, 1)]), (Committed, vec![Read(0, vec![1])])], [&[], &[]]);
        assert_eq!(kinds(&history, LAZY), [Kind::LostWrite, Kind::BadRead]);
        history.set_aside.insert(1);
        assert_eq!((kinds(&history, LAZY), kinds(&history, STRICT).len()), (vec![], 2));
    }

    #[test]
    fn write_skew_is_a_cycle_that_only_serializability_forbids() {
        let skew = vec![
            (Committed, vec![Read(0, vec![]), Append(1, 1)]),
            (Committed, vec![Read(1, vec![]), Append(0, 2)]),
        ];
        let history = history(skew, [&[2], &[1]]);
        assert_eq!(kinds(&history, SNAPSHOT), []);
        let expected = "No order explains these transactions: T0 (at n1), T1 (at n1)
  T0 comes before T1, because T0 read list 0 without the 2 that T1 appended;
  T1 comes before T0, because T1 read list 1 without the 1 that T0 appended.";
        assert_eq!(check(&history, STRICT)[0].to_string(), expected);
    }

    #[test]
    fn snapshot_isolation_forbids_a_lost_update_and_a_long_fork() {
        let lost_update =
            vec![(Committed, vec![Append(0, 1)]), (Committed, vec![Read(0, vec![]), Append(0, 2)])];
        assert_eq!(kinds(&history(lost_update, [&[1, 2], &[]]), SNAPSHOT), [Kind::Cycle]);
        let writers = [vec![Append(0, 1)], vec![Append(1, 2)]];
        let readers = [vec![Read(0, vec![1]), Read(1, vec![])], vec![Read(0, vec![]), Read(1, vec![2])]];
        let fork = writers.into_iter().chain(readers).map(|operations| (Committed, operations)).collect();
        assert_eq!(kinds(&history(fork, [&[1], &[2]]), SNAPSHOT), [Kind::Cycle]);
    }

    #[test]
    fn a_stale_read_breaks_real_time_or_a_connections_order() {
        let mut history =
            history(vec![(Committed, vec![Append(0, 1)]), (Committed, vec![Read(0, vec![])])], [&[1], &[]]);
        assert_eq!(kinds(&history, STRICT), []);
        (history.transactions[1].began, history.transactions[1].ended) = (200, 201);
        assert_eq!((kinds(&history, STRICT), kinds(&history, LAZY)), (vec![Kind::Cycle], vec![]));
        history.transactions[1].connection = 0;
        assert_eq!(kinds(&history, LAZY), [Kind::Cycle]);
    }

    #[test]
    fn nodes_must_agree_and_reads_must_make_sense() {
        let mut history = history(
            vec![(Failed, vec![Append(0, 1), Read(0, vec![])]), (Committed, vec![Read(0, vec![1])])],
            [&[], &[]],
        );
        history.last.insert("n2".into(), Lists::new());
        assert_eq!(kinds(&history, STRICT), [Kind::Divergence, Kind::BadRead, Kind::AbortedWrite]);
    }
}
