//! EXPLAIN: a plan as a tree of text, with PostgreSQL's layout and names.
//!
//! Steps that PostgreSQL does inside another node (filtering and computing) have no line of their own.

use quire_storage::Direction;

use super::Program;
use super::node::{self, Branch, Node, Step};
use super::show::{Printer, subplan_name};
use crate::bind::{SetOperator, SortKey};
use crate::expr::{Expr, Operation};
use crate::functions::{Comparison, quote_identifier};
use crate::parse::on_large_stack;

#[derive(Default)]
struct Entry {
    title: String,
    details: Vec<String>,
    inputs: Vec<Entry>,
}

pub fn lines(program: &Program, heading: Option<&str>, costs: bool) -> Vec<String> {
    // A plan may be as deep as the statement was.
    on_large_stack(|| {
        let mut explainer = Explainer { printer: Printer::new(program), costs };
        let mut lines = Vec::new();
        let mut named: Vec<(String, Entry)> = Vec::new();
        for (name, branch) in program.common_tables.iter().flatten() {
            named.push((format!("CTE {}", quote_identifier(name)), explainer.entry(&branch.node)));
        }
        let mut root = explainer.entry(&program.main.node);
        if let Some(heading) = heading {
            root = Entry { title: heading.into(), details: Vec::new(), inputs: vec![root] };
        }
        for (id, plan) in program.subqueries.iter().enumerate() {
            named.extend(
                plan.iter().map(|plan| (subplan_name(program, id), explainer.entry(&plan.branch.node))),
            );
        }
        root.write(0, "", &mut lines);
        for (name, entry) in named {
            lines.push(format!("  {name}"));
            entry.write(4, "->  ", &mut lines);
        }
        lines
    })
}

impl Entry {
    fn new(title: impl Into<String>, inputs: Vec<Entry>) -> Self {
        Self { title: title.into(), details: Vec::new(), inputs }
    }

    fn with(mut self, label: &str, detail: Option<String>) -> Self {
        self.details.extend(detail.map(|detail| format!("{label}: {detail}")));
        self
    }

    fn write(&self, indent: usize, arrow: &str, lines: &mut Vec<String>) {
        lines.push(format!("{:indent$}{arrow}{}", "", self.title));
        let indent = indent + arrow.len() + 2;
        lines.extend(self.details.iter().map(|detail| format!("{:indent$}{detail}", "")));
        self.inputs.iter().for_each(|input| input.write(indent, "->  ", lines));
    }
}

struct Explainer<'a> {
    printer: Printer<'a>,
    costs: bool,
}

impl<'a> Explainer<'a> {
    fn entry(&mut self, node: &'a Node) -> Entry {
        let entry = self.uncosted(node);
        self.costed(entry, node)
    }

    fn costed(&self, mut entry: Entry, node: &Node) -> Entry {
        if self.costs {
            entry.title += &format!("  (cost=0.00..{:.2} rows={:.0})", node.cost, node.rows);
        }
        entry
    }

    fn conditions(&self, conditions: &[Expr]) -> Option<String> {
        (!conditions.is_empty()).then(|| self.printer.conjunction(conditions))
    }

    fn branches(&mut self, branches: impl IntoIterator<Item = &'a Branch>) -> Vec<Entry> {
        branches.into_iter().map(|branch| self.entry(&branch.node)).collect()
    }

    fn uncosted(&mut self, node: &'a Node) -> Entry {
        let leaf = |title: String| Entry::new(title, Vec::new());
        match &node.step {
            Step::Nothing => leaf("Result".into()).with("One-Time Filter", Some("false".into())),
            Step::Scan(scan) => self.scan(scan),
            Step::Virtual(scan) => {
                leaf(format!("Function Scan on {}", aliased(&scan.table.name, &scan.alias)))
            }
            Step::Values(values) if values.rows.len() == 1 => leaf("Result".into()),
            Step::Values(_) => leaf("Values Scan on \"*VALUES*\"".into()),
            Step::Common(scan) => leaf(format!("CTE Scan on {}", quote_identifier(&scan.alias))),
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
                _ => Entry::new("ProjectSet", vec![self.entry(&expand.input)]),
            },
            Step::LoopJoin(join) => {
                let title = if join.nulled.is_some() { "Nested Loop Left Join" } else { "Nested Loop" };
                Entry::new(title, vec![self.entry(&join.outer), self.entry(&join.inner)])
            }
            Step::Lock(lock) => Entry::new("LockRows", vec![self.entry(&lock.input)]),
            Step::HashJoin(join) => self.hash_join(join),
            Step::Aggregate(aggregate) => self.aggregate(aggregate),
            Step::Distinct(distinct) => {
                let inputs = vec![self.entry(&distinct.input)];
                let keys: Vec<_> = distinct.keys.iter().map(|slot| self.printer.slot(*slot)).collect();
                Entry::new("HashAggregate", inputs).with("Group Key", Some(keys.join(", ")))
            }
            Step::Sort(sort) => {
                let inputs = vec![self.entry(&sort.input)];
                let keys: Vec<_> = sort.keys.iter().map(|key| self.sort_key(key)).collect();
                let method = sort.top.as_ref().map(|_| "top-N heapsort".into());
                Entry::new("Sort", inputs).with("Sort Key", Some(keys.join(", "))).with("Sort Method", method)
            }
            Step::Limit(limit) => Entry::new("Limit", vec![self.entry(&limit.input)]),
            Step::Append(append) => Entry::new("Append", self.branches(&append.inputs)),
            Step::SetOperation(operation) => {
                let name = if operation.operator == SetOperator::Except { "Except" } else { "Intersect" };
                let title = format!("HashSetOp {name}{}", if operation.all { " All" } else { "" });
                Entry::new(title, self.branches([&operation.left, &operation.right]))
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
        let entry = Entry::new(format!("{method} on {}", aliased(&table.name, &scan.alias)), Vec::new())
            .with("One-Time Filter", self.conditions(&scan.guards))
            .with("Index Cond", self.conditions(conditions))
            .with("Filter", self.conditions(&filters));
        self.printer.local = None;
        entry
    }

    fn hash_join(&mut self, join: &'a node::HashJoin) -> Entry {
        let kind = match (join.probe.preserved, join.build.preserved) {
            (false, false) => "",
            (true, false) => " Left",
            (false, true) => " Right",
            (true, true) => " Full",
        };
        let (title, store) = match (join.build.keys.is_empty(), kind) {
            (true, "") => ("Nested Loop".into(), "Materialize"),
            (true, _) => (format!("Nested Loop{kind} Join"), "Materialize"),
            (false, _) => (format!("Hash{kind} Join"), "Hash"),
        };
        let (probe, build) = (self.entry(&join.probe.node), self.entry(&join.build.node));
        let equal = |(probe, build): (&Expr, &Expr)| {
            Operation::Compare(Comparison::Equal).of([probe.clone(), build.clone()])
        };
        let equalities: Vec<Expr> = join.probe.keys.iter().zip(&join.build.keys).map(equal).collect();
        Entry::new(title, vec![probe, self.costed(Entry::new(store, vec![build]), &join.build.node)])
            .with("Hash Cond", self.conditions(&equalities))
            .with("Join Filter", self.conditions(&join.filters))
    }

    fn aggregate(&mut self, aggregate: &'a node::Aggregate) -> Entry {
        let inputs = vec![self.entry(&aggregate.input)];
        aggregate
            .keys
            .iter()
            .for_each(|(slot, key)| self.printer.define(*slot, self.printer.expression(key)));
        aggregate.calls.iter().for_each(|call| self.printer.define(call.slot, self.printer.aggregate(call)));
        let keys: Vec<_> = aggregate.keys.iter().map(|(slot, _)| self.printer.slot(*slot)).collect();
        match keys.is_empty() {
            true => Entry::new("Aggregate", inputs),
            false => Entry::new("HashAggregate", inputs).with("Group Key", Some(keys.join(", "))),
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

fn aliased(name: &str, alias: &str) -> String {
    let quoted = quote_identifier(name);
    if name == alias { quoted.into() } else { format!("{quoted} {}", quote_identifier(alias)) }
}
