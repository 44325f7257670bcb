//! Describes each step of a plan for EXPLAIN, by PostgreSQL's names where it has the same step.
//!
//! Steps that PostgreSQL does inside another node (filtering and computing) have no line of their own.

use quire_storage::Direction;

use super::Program;
use super::explanation::Entry;
use super::node::{self, Branch, Keeps, Node, Step};
use super::show::{Printer, subplan_name};
use crate::bind::{SetOperator, SortKey};
use crate::expr::{Expr, Operation, Slot};
use crate::functions::{Comparison, quote_identifier};

pub fn describe(program: &Program) -> Entry {
    let (mut explainer, mut named) = (Explainer { printer: Printer::new(program) }, Vec::new());
    for (name, branch) in program.common_tables.iter().flatten() {
        named.push((format!("CTE {}", quote_identifier(name)), explainer.entry(&branch.node)));
    }
    let root = explainer.entry(&program.main.node);
    for (id, plan) in program.subqueries.iter().enumerate() {
        let plan = plan.as_ref().filter(|plan| !plan.is_joined);
        named.extend(plan.map(|plan| (subplan_name(program, id), explainer.entry(&plan.branch.node))));
    }
    Entry { named, ..root }
}

fn step(title: impl Into<String>, inputs: Vec<Entry>) -> Entry {
    Entry { title: title.into(), inputs, ..Entry::default() }
}

impl Entry {
    fn with(mut self, label: &'static str, detail: Option<String>) -> Self {
        self.details.extend(detail.map(|detail| (label, detail)));
        self
    }

    fn of(self, node: &Node) -> Self {
        Self { node: Some((node.id(), node.cost, node.rows)), ..self }
    }
}

struct Explainer<'a> {
    printer: Printer<'a>,
}

impl<'a> Explainer<'a> {
    fn entry(&mut self, node: &'a Node) -> Entry {
        self.uncosted(node).of(node)
    }

    fn slots(&self, slots: impl IntoIterator<Item = Slot>) -> Option<String> {
        Some(slots.into_iter().map(|slot| self.printer.slot(slot)).collect::<Vec<_>>().join(", "))
            .filter(|list| !list.is_empty())
    }

    fn equalities(&self, left: impl IntoIterator<Item = Expr>, right: &[Slot]) -> Option<String> {
        let equal = |(left, right): (Expr, &Slot)| {
            Operation::Compare(Comparison::Equal).of([left, Expr::Slot(*right)])
        };
        self.conditions(&left.into_iter().zip(right).map(equal).collect::<Vec<_>>())
    }

    fn conditions(&self, conditions: &[Expr]) -> Option<String> {
        (!conditions.is_empty()).then(|| self.printer.conjunction(conditions))
    }

    fn branches(&mut self, branches: impl IntoIterator<Item = &'a Branch>) -> Vec<Entry> {
        branches.into_iter().map(|branch| self.entry(&branch.node)).collect()
    }

    fn uncosted(&mut self, node: &'a Node) -> Entry {
        let leaf = |title: String| step(title, Vec::new());
        match &node.step {
            Step::Nothing => leaf("Result".into()).with("One-Time Filter", Some("false".into())),
            Step::Scan(scan) => self.scan(scan),
            Step::Virtual(scan) => {
                leaf(format!("Function Scan on {}", aliased(&scan.table.name, &scan.alias)))
            }
            Step::Values(values) if values.rows.len() == 1 => leaf("Result".into()),
            Step::Values(_) => leaf("Values Scan on \"*VALUES*\"".into()),
            Step::WorkTable(scan) => leaf(format!("WorkTable Scan on {}", quote_identifier(&scan.alias))),
            Step::Recursion(recursion) => {
                step("Recursive Union", self.branches([&recursion.initial, &recursion.step]))
            }
            Step::Window(window) => step("WindowAgg", vec![self.entry(&window.input)]),
            Step::Lookup(lookup) => {
                let (direct, stored) = (self.entry(&lookup.direct), self.entry(&lookup.stored.node));
                step("Hash Lookup", vec![direct, step("Hash", vec![stored]).of(&lookup.stored.node)])
                    .with("Hash Cond", self.equalities(lookup.keys.iter().cloned(), &lookup.stored.keys))
                    .with("Direct Runs", Some(lookup.patience.to_string()))
            }
            Step::Common(scan) | Step::Stage(scan) => {
                leaf(format!("CTE Scan on {}", quote_identifier(&scan.alias)))
            }
            Step::With(with) => self.uncosted(&with.input),
            Step::Filter(filter) => {
                self.uncosted(&filter.input).with("Filter", self.conditions(&filter.filters))
            }
            Step::Compute(compute) => {
                let entry = self.uncosted(&compute.input);
                compute
                    .columns
                    .iter()
                    .for_each(|(slot, column)| self.printer.define(*slot, self.printer.expression(column)));
                entry
            }
            Step::Expand(expand) => match (&expand.input.step, &expand.calls[..]) {
                (Step::Values(values), [call]) if values.slots.is_empty() => {
                    leaf(format!("Function Scan on {}", call.function.name))
                }
                _ => step("ProjectSet", vec![self.entry(&expand.input)]),
            },
            Step::LoopJoin(join) => {
                let title = loop_title(join_kind(join.keeps, Keeps::Pairs));
                step(title, vec![self.entry(&join.outer), self.entry(&join.inner)])
            }
            Step::Lock(lock) => step("LockRows", vec![self.entry(&lock.input)]),
            Step::HashJoin(join) => self.hash_join(join),
            Step::Aggregate(aggregate) => self.aggregate(aggregate),
            Step::Distinct(distinct) => {
                let inputs = vec![self.entry(&distinct.input)];
                match distinct.is_sorted {
                    true => step("Unique", inputs),
                    false => step("HashAggregate", inputs)
                        .with("Group Key", self.slots(distinct.keys.iter().copied())),
                }
            }
            Step::Sort(sort) => {
                let inputs = vec![self.entry(&sort.input)];
                let keys: Vec<_> = sort.keys.iter().map(|key| self.sort_key(key)).collect();
                let method = sort.top.as_ref().map(|_| "top-N heapsort".into());
                step("Sort", inputs).with("Sort Key", Some(keys.join(", "))).with("Sort Method", method)
            }
            Step::Limit(limit) => step("Limit", vec![self.entry(&limit.input)]),
            Step::Append(append) => step("Append", self.branches(&append.inputs)),
            Step::SetOperation(operation) => {
                let name = if operation.operator == SetOperator::Except { "Except" } else { "Intersect" };
                let title = format!("HashSetOp {name}{}", if operation.all { " All" } else { "" });
                step(title, self.branches([&operation.left, &operation.right]))
            }
        }
    }

    fn scan(&mut self, scan: &'a node::Scan) -> Entry {
        let table = scan.reader.table();
        let method = match &scan.probe {
            None => "Seq Scan".into(),
            Some(probe) => {
                let backward = if scan.direction == Direction::Backward { " Backward" } else { "" };
                format!("Index Scan{backward} using {}", quote_identifier(&table.indexes[probe.index].name))
            }
        };
        let conditions = scan.probe.as_ref().map_or(&[][..], |probe| &probe.conditions);
        let filters: Vec<Expr> =
            scan.filters.iter().filter(|filter| !conditions.contains(filter)).cloned().collect();
        self.printer.local = Some(&scan.alias);
        let entry = step(format!("{method} on {}", aliased(&table.name, &scan.alias)), Vec::new())
            .with("One-Time Filter", self.conditions(&scan.guards))
            .with("Index Cond", self.conditions(conditions))
            .with("Filter", self.conditions(&filters));
        self.printer.local = None;
        entry
    }

    fn hash_join(&mut self, join: &'a node::HashJoin) -> Entry {
        let kind = join_kind(join.probe.keeps, join.build.keeps);
        let (title, store) = match join.build.keys.is_empty() {
            true => (loop_title(kind), "Materialize"),
            false => (format!("Hash{kind} Join"), "Hash"),
        };
        let (probe, build) = (self.entry(&join.probe.node), self.entry(&join.build.node));
        step(title, vec![probe, step(store, vec![build]).of(&join.build.node)])
            .with(
                "Hash Cond",
                self.equalities(join.probe.keys.iter().copied().map(Expr::Slot), &join.build.keys),
            )
            .with("Join Filter", self.conditions(&join.filters))
    }

    fn aggregate(&mut self, aggregate: &'a node::Aggregate) -> Entry {
        let inputs = vec![self.entry(&aggregate.input)];
        aggregate
            .keys
            .iter()
            .for_each(|(slot, key)| self.printer.define(*slot, self.printer.expression(key)));
        aggregate.calls.iter().for_each(|call| self.printer.define(call.slot, self.printer.aggregate(call)));
        let keys = || aggregate.keys.iter().map(|(slot, _)| *slot);
        match (&aggregate.sets, aggregate.is_sorted) {
            (Some(sets), _) => sets.members.iter().fold(step("HashAggregate", inputs), |entry, set| {
                let members = keys().zip(set).filter_map(|(key, has)| has.then_some(key));
                entry.with("Hash Key", self.slots(members).or(Some("()".into())))
            }),
            (None, _) if aggregate.keys.is_empty() => step("Aggregate", inputs),
            (None, true) => step("GroupAggregate", inputs).with("Group Key", self.slots(keys())),
            (None, false) => step("HashAggregate", inputs).with("Group Key", self.slots(keys())),
        }
    }

    fn sort_key(&self, key: &SortKey) -> String {
        let order = match (key.order.descending, key.order.nulls_first) {
            (false, false) => "",
            (false, true) => " NULLS FIRST",
            (true, true) => " DESC",
            (true, false) => " DESC NULLS LAST",
        };
        format!("{}{order}", self.printer.slot(key.slot))
    }
}

fn join_kind(outer: Keeps, inner: Keeps) -> &'static str {
    match (outer, inner) {
        (Keeps::Pairs, Keeps::Pairs) => "",
        (Keeps::All, Keeps::All) => " Full",
        (Keeps::All, _) => " Left",
        (Keeps::Matched, _) => " Semi",
        (Keeps::Unmatched, _) => " Anti",
        (_, Keeps::All) => " Right",
        (_, Keeps::Matched) => " Right Semi",
        (_, Keeps::Unmatched) => " Right Anti",
    }
}

fn loop_title(kind: &str) -> String {
    if kind.is_empty() { "Nested Loop".into() } else { format!("Nested Loop{kind} Join") }
}

fn aliased(name: &str, alias: &str) -> String {
    let quoted = quote_identifier(name);
    if name == alias { quoted.into() } else { format!("{quoted} {}", quote_identifier(alias)) }
}
