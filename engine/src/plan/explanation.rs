//! The output of EXPLAIN, as text in PostgreSQL's layout or as JSON. `explain` says what each step is called.

use std::collections::BTreeMap;

use serde_json::{Map, json};

use super::Plan;
use super::explain::describe;
use super::node::NodeId;
use crate::error::Result;
use crate::parse::{ExplainOptions, on_large_stack};
use crate::types::{Format, Type, Value, text};

/// What EXPLAIN ANALYZE saw of each node that ran.
pub type Measures = BTreeMap<NodeId, Measure>;

/// Summed over all the times that a node was started.
#[derive(Clone, Copy, Default)]
pub struct Measure {
    pub loops: u64,
    pub rows: u64,
    pub first_row_micros: i64,
    pub total_micros: i64,
}

/// One line of a plan, with all that is under it.
#[derive(Default)]
pub struct Entry {
    pub title: String,
    /// The node's id, cost and rows.
    pub node: Option<(NodeId, f64, f64)>,
    pub details: Vec<(&'static str, String)>,
    pub inputs: Vec<Entry>,
    /// Subqueries and WITH queries.
    pub named: Vec<(String, Entry)>,
}

pub struct Explanation<'a> {
    options: ExplainOptions,
    measures: &'a Measures,
    root: Entry,
}

/// A `heading` such as "Update on t" stands above the plan.
fn headed(heading: Option<String>, plan: Option<&Plan>) -> Entry {
    // A plan may be as deep as the statement was.
    let mut entry = plan.map(|plan| on_large_stack(|| describe(plan.program())));
    let Some(title) = heading else { return entry.unwrap_or_default() };
    let named = entry.as_mut().map(|entry| std::mem::take(&mut entry.named)).unwrap_or_default();
    Entry { title, named, inputs: entry.into_iter().collect(), ..Entry::default() }
}

impl<'a> Explanation<'a> {
    pub fn new(
        options: ExplainOptions,
        measures: &'a Measures,
        heading: Option<String>,
        plan: Option<&Plan>,
    ) -> Self {
        Self { options, measures, root: headed(heading, plan) }
    }

    pub fn add_stage(&mut self, name: &str, heading: Option<String>, plan: Option<&Plan>) {
        self.root.named.push((format!("CTE {name}"), headed(heading, plan)));
    }

    /// A value for each row of the output.
    pub fn finish(self, elapsed_micros: i64, format: &Format) -> Result<Vec<Value>> {
        let elapsed_ms =
            (self.options.analyze && self.options.summary).then_some(elapsed_micros as f64 / 1000.0);
        on_large_stack(move || {
            if self.options.json {
                let mut whole = Map::from_iter([("Plan".into(), self.object(&self.root).into())]);
                whole.extend(elapsed_ms.map(|elapsed_ms| ("Execution Time".into(), json!(elapsed_ms))));
                return Ok(vec![text::parse(Type::Json, &format!("{:#}", json!([whole])), format)?]);
            }
            let mut lines = Vec::new();
            self.write(&self.root, 0, "", &mut lines);
            lines.extend(elapsed_ms.map(|elapsed_ms| format!("Execution Time: {elapsed_ms:.3} ms")));
            Ok(lines.iter().map(Value::text).collect())
        })
    }

    /// For each start of a node: the milliseconds to its first row and to its last, and its rows. Then the starts.
    fn actual(&self, id: NodeId) -> Option<([f64; 3], u64)> {
        let Measure { loops, rows, first_row_micros, total_micros } = *self.measures.get(&id)?;
        let totals = [first_row_micros as f64 / 1000.0, total_micros as f64 / 1000.0, rows as f64];
        Some((totals.map(|total| total / loops as f64), loops))
    }

    fn write(&self, entry: &Entry, indent: usize, arrow: &str, lines: &mut Vec<String>) {
        let mut line = format!("{:indent$}{arrow}{}", "", entry.title);
        if let Some((id, cost, rows)) = entry.node {
            if self.options.costs {
                line += &format!("  (cost=0.00..{cost:.2} rows={rows:.0})");
            }
            line += &match self.actual(id) {
                Some(([first, last, rows], loops)) if self.options.timing => {
                    format!(" (actual time={first:.3}..{last:.3} rows={rows:.0} loops={loops})")
                }
                Some(([.., rows], loops)) => format!(" (actual rows={rows:.0} loops={loops})"),
                None if self.options.analyze => " (never executed)".into(),
                None => String::new(),
            };
        }
        lines.push(line);
        let indent = indent + arrow.len() + 2;
        lines.extend(entry.details.iter().map(|(label, detail)| format!("{:indent$}{label}: {detail}", "")));
        entry.inputs.iter().for_each(|input| self.write(input, indent, "->  ", lines));
        for (name, entry) in &entry.named {
            lines.push(format!("{:indent$}{name}", ""));
            self.write(entry, indent + 2, "->  ", lines);
        }
    }

    fn object(&self, entry: &Entry) -> Map<String, serde_json::Value> {
        let (method, relation) =
            entry.title.split_once(" on ").map_or((&*entry.title, None), |(a, b)| (a, Some(b)));
        let (kind, index) = method.split_once(" using ").map_or((method, None), |(a, b)| (a, Some(b)));
        let mut fields = vec![("Node Type", json!(kind))];
        fields.extend(index.map(|index| ("Index Name", json!(index))));
        fields.extend(relation.map(|relation| ("Relation Name", json!(relation.split(' ').next()))));
        if let Some((_, cost, rows)) = entry.node.filter(|_| self.options.costs) {
            fields.extend([("Total Cost", json!(cost)), ("Plan Rows", json!(rows.round() as u64))]);
        }
        if let Some(([first, last, rows], loops)) = entry.node.and_then(|(id, ..)| self.actual(id)) {
            let times = [("Actual Startup Time", json!(first)), ("Actual Total Time", json!(last))];
            fields.extend(times.into_iter().filter(|_| self.options.timing));
            fields.extend([("Actual Rows", json!(rows.round() as u64)), ("Actual Loops", json!(loops))]);
        }
        fields.extend(entry.details.iter().map(|(label, detail)| (*label, json!(detail))));
        let mut plans: Vec<_> = entry.inputs.iter().map(|input| self.object(input)).collect();
        for (name, entry) in &entry.named {
            plans
                .push(self.object(entry).into_iter().chain([("Subplan Name".into(), json!(name))]).collect());
        }
        fields.extend((!plans.is_empty()).then(|| ("Plans", plans.into())));
        fields.into_iter().map(|(label, value)| (label.into(), value)).collect()
    }
}
