//! The walk over the tree of relations, and the plans of the simpler operators.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::condition::{self, substitute};
use super::estimate::{self, Estimator};
use super::node::{self, Branch, JoinSide, Keeps, Node, Step};
use super::{Program, Subplan, access, combine, grouping, join, locking, lookup};
use crate::bind::{Definitions, Limit, Projection, Relation, SetCall, SortKey, TableReference};
use crate::catalog::Names;
use crate::error::Result;
use crate::expr::{self, Expr, Operation, Slot, Slots, Test};
use crate::parse::too_deep;
use crate::table::Indexer;
use crate::types::Value;

/// Some relations are planned in more than one way, which nesting could otherwise make exponential.
const MAX_STEPS: usize = 500_000;

/// What is wanted of a relation.
#[derive(Clone, Default)]
pub struct Request {
    /// Folded conditions that every row must meet.
    pub filters: Vec<Expr>,
    /// The slots that will be read from its rows. Others may be among them.
    pub needed: Slots,
    /// An order that would be useful. The node says whether it has it.
    pub order: Vec<SortKey>,
    /// Whether that order would save only a hash table, and not a sort.
    pub is_grouping: bool,
    /// How many rows are likely to be read, if not all.
    pub limit: Option<f64>,
}

impl Request {
    pub fn need<'e>(&mut self, expressions: impl IntoIterator<Item = &'e Expr>) {
        self.needed.extend(expressions.into_iter().flat_map(Expr::slots));
    }

    /// Takes out the filters that must be applied above an operator, and notes what they read.
    pub fn hold_back(&mut self, stays: impl FnMut(&mut Expr) -> bool) -> Vec<Expr> {
        let held: Vec<Expr> = self.filters.extract_if(.., stays).collect();
        self.need(&held);
        held
    }

    /// For an operator that reads all its input, in any order.
    pub fn unordered(self) -> Self {
        Self { order: Vec::new(), is_grouping: false, limit: None, ..self }
    }
}

pub struct Planner<'a> {
    pub names: &'a Names<'a>,
    pub definitions: &'a Definitions,
    pub estimator: Estimator<'a>,
    /// The first slot of the table whose rows are to be changed, and so must be located.
    pub located: Option<Slot>,
    /// The expressions of the sort keys that are computed, in case an index has them.
    pub sort_keys: BTreeMap<Slot, Expr>,
    pub wants_values: bool,
    /// For the tables that have partial or expression indexes.
    indexers: BTreeMap<Slot, Indexer>,
    labels: Vec<(String, String)>,
    subqueries: Vec<Option<Subplan>>,
    common_tables: Vec<Option<(String, Branch)>>,
    steps: usize,
}

impl<'a> Planner<'a> {
    pub fn new(names: &'a Names<'a>, definitions: &'a Definitions) -> Self {
        Self {
            names,
            definitions,
            estimator: Estimator::new(names),
            located: None,
            sort_keys: BTreeMap::new(),
            wants_values: false,
            indexers: BTreeMap::new(),
            labels: definitions.labels.clone(),
            subqueries: definitions.subqueries.iter().map(|_| None).collect(),
            common_tables: vec![None; definitions.common_tables.len()],
            steps: 0,
        }
    }

    pub fn finish(self, main: Branch) -> Program {
        Program {
            main,
            subqueries: self.subqueries,
            common_tables: self.common_tables,
            labels: self.labels,
            wants_values: self.wants_values,
            uses_statistics: self.estimator.uses_statistics(),
        }
    }

    pub fn add_slot(&mut self) -> Slot {
        self.labels.push((String::new(), "key".into()));
        Slot(self.labels.len() - 1)
    }

    /// The expressions among an index's keys, and the conditions that a row must meet to be in it.
    pub fn index_formulas(
        &mut self,
        table: &TableReference,
        number: usize,
    ) -> Option<(Vec<Expr>, Vec<Expr>)> {
        if table.table.indexes[number].is_plain() {
            return Some(Default::default());
        } else if !self.indexers.contains_key(&table.first) {
            self.indexers.insert(table.first, Indexer::new(self.names.catalog(), &table.table).ok()?);
        }
        let formulas = self.indexers[&table.first].formulas(number);
        let moved = |formula: &Expr| {
            let mut formula = formula.clone();
            formula
                .replace(&mut |part| part.as_slot().map(|Slot(position)| Expr::Slot(table.slot(position))));
            formula
        };
        let conditions = formulas.predicate.iter().map(moved).flat_map(condition::conjuncts).collect();
        Some((formulas.keys.iter().map(moved).collect(), conditions))
    }

    pub fn locates(&self, table: &TableReference) -> bool {
        self.located == Some(table.first)
    }

    /// Whether a prepared expression runs a subquery each time that it is evaluated.
    pub fn runs_per_row(&self, expression: &Expr) -> bool {
        expression.nodes().any(|part| match part {
            Expr::Apply(Operation::Subquery(subquery), _) => {
                self.subqueries[subquery.id].as_ref().is_some_and(|plan| plan.correlated)
            }
            _ => false,
        })
    }

    pub fn note_joined(&mut self, subquery: usize) {
        self.subqueries[subquery].iter_mut().for_each(|plan| plan.is_joined = true);
    }

    /// Prepares a condition, and splits it into those that must all hold.
    pub fn conditions(&mut self, condition: &Expr) -> Result<Vec<Expr>> {
        self.prepare(condition).map(condition::conjuncts)
    }

    /// Folds an expression, and plans the subqueries that remain in it.
    pub fn prepare(&mut self, expression: &Expr) -> Result<Expr> {
        let folded = expr::fold(expression, &self.definitions.known_parameters, self.names)?;
        for part in folded.nodes() {
            if let Expr::Apply(Operation::Subquery(subquery), _) = part
                && self.subqueries[subquery.id].is_none()
            {
                let projection = &self.definitions.subqueries[subquery.id];
                let branch = self.branch(projection, (subquery.test == Test::Exists).then_some(1.0))?;
                let correlated = !projection.outer_slots().is_empty();
                self.subqueries[subquery.id] = Some(Subplan { branch, correlated, is_joined: false });
            }
        }
        Ok(folded)
    }

    pub fn prepare_all(&mut self, expressions: &[Expr]) -> Result<Vec<Expr>> {
        expressions.iter().map(|expression| self.prepare(expression)).collect()
    }

    pub fn branch(&mut self, projection: &Projection, limit: Option<f64>) -> Result<Branch> {
        let columns = self.prepare_all(&projection.columns)?;
        let mut request = Request { limit, ..Request::default() };
        request.need(&columns);
        Ok(Branch { node: self.plan(&projection.relation, request)?, columns })
    }

    pub fn plan(&mut self, relation: &Relation, request: Request) -> Result<Node> {
        self.names.poll()?;
        self.steps += 1;
        match relation {
            _ if self.steps > MAX_STEPS => Err(too_deep()),
            Relation::Join(_) => join::plan(self, relation, request),
            Relation::Filter { .. } => self.operator(relation, request),
            _ if request.filters.iter().any(Expr::has_subquery) => join::plan(self, relation, request),
            _ => self.operator(relation, request),
        }
    }

    /// Plans a relation that is to be no part of a larger join.
    pub fn operator(&mut self, relation: &Relation, mut request: Request) -> Result<Node> {
        if request.filters.iter().any(|filter| filter.as_constant().is_some()) {
            return Ok(Node::nothing());
        }
        match relation {
            Relation::Table(table) => Ok(access::scan(self, table, request)),
            Relation::Virtual { table, alias, slots } => {
                let scan = node::Virtual { table: table.clone(), alias: alias.clone(), slots: slots.clone() };
                Ok(self.filter(Node::new(Step::Virtual(Arc::new(scan)), 100.0, 100.0), request.filters))
            }
            Relation::Values { rows, slots } => {
                let rows = rows.iter().map(|row| self.prepare_all(row)).collect::<Result<Vec<_>>>()?;
                let count = rows.len() as f64;
                let values = Step::Values(Arc::new(node::Values { rows, slots: slots.clone() }));
                Ok(self.filter(Node::new(values, count, count * 0.1), request.filters))
            }
            Relation::Common { id, alias, slots, outer: _, volatile: _ } => {
                self.common(*id, alias, slots, request)
            }
            Relation::Stage { number, alias, slots } => {
                let scan = node::Common { id: *number, alias: alias.clone(), slots: slots.clone() };
                Ok(self.filter(Node::new(Step::Stage(Arc::new(scan)), 10.0, 2.0), request.filters))
            }
            Relation::With { input, ids } => {
                let with = |input| Step::With(Arc::new(node::With { input, ids: ids.clone() }));
                Ok(Node::over(self.plan(input, request)?, 1.0, with))
            }
            Relation::Filter { input, condition } => {
                request.filters.splice(..0, self.conditions(condition)?);
                // Moved, a volatile condition would be evaluated for other rows, and as often as they are.
                let held = request.hold_back(|filter| filter.is_volatile());
                let direct = self.plan(input, request.clone())?;
                let input = lookup::rows(self, input, &request, direct)?;
                Ok(self.filter(input, held))
            }
            Relation::Compute { input, columns } => {
                self.compute(input, columns.iter().map(|(slot, column)| (*slot, column)), request)
            }
            Relation::Expand { input, calls, ordinal, keeps_empty } => {
                self.expand(input, calls, *ordinal, *keeps_empty, request)
            }
            Relation::Join(tree) => join::full(self, tree, request),
            Relation::Aggregate { input, keys, calls, sets } => {
                grouping::aggregate(self, input, keys, calls, sets.as_ref(), request)
            }
            Relation::Distinct { input, keys } => grouping::distinct(self, input, keys, request),
            Relation::Window { input, partition, order, calls } => {
                grouping::window(self, input, partition, order, calls, request)
            }
            Relation::Recursion(recursion) => combine::recursion(self, recursion, request),
            Relation::WorkTable { round, alias, slots } => {
                let scan = node::WorkTable { round: *round, alias: alias.clone(), slots: slots.clone() };
                Ok(self.filter(Node::new(Step::WorkTable(Arc::new(scan)), 10.0, 2.0), request.filters))
            }
            Relation::Sort { input, keys } => self.sort(input, keys, request),
            Relation::Lock { input, tables } => locking::plan(self, input, tables, request),
            Relation::Limit { input, limit } => self.limit(input, limit, request),
            Relation::Combine { operator, all, inputs, slots } => {
                combine::plan(self, *operator, *all, inputs, slots, request)
            }
        }
    }

    /// Applies conditions above a node.
    pub fn filter(&self, input: Node, filters: Vec<Expr>) -> Node {
        let fraction = self.estimator.selectivity(&filters);
        filtered(input, filters, fraction)
    }

    /// The same, for conditions that the node's estimate takes into account already.
    pub fn filter_counted(&self, input: Node, filters: Vec<Expr>) -> Node {
        filtered(input, filters, 1.0)
    }

    /// Describes one side of a hash join, whose keys it computes into slots.
    pub fn join_side(&mut self, node: Node, keys: Vec<Expr>, carry: Vec<Slot>, keeps: Keeps) -> JoinSide {
        let mut columns = Vec::new();
        let mut slot_of = |key: Expr| {
            key.as_slot().unwrap_or_else(|| {
                columns.push((self.add_slot(), key));
                columns[columns.len() - 1].0
            })
        };
        let keys = keys.into_iter().map(&mut slot_of).collect();
        JoinSide { node: computing(node, columns), keys, carry, keeps }
    }

    fn common(&mut self, id: usize, alias: &str, slots: &[Slot], request: Request) -> Result<Node> {
        let (table, readers) = &self.definitions.common_tables[id];
        if *readers == 1 && !table.materialized {
            return self.compute(
                &table.query.relation,
                slots.iter().copied().zip(&table.query.columns),
                request,
            );
        }
        if self.common_tables[id].is_none() {
            self.common_tables[id] = Some((table.name.clone(), self.branch(&table.query, None)?));
        }
        let rows = self.common_tables[id].as_ref().map_or(1.0, |(_, branch)| branch.node.rows);
        slots
            .iter()
            .zip(&table.query.columns)
            .for_each(|(slot, column)| self.estimator.equate(*slot, column));
        let scan = Step::Common(Arc::new(node::Common { id, alias: alias.into(), slots: slots.into() }));
        Ok(self.filter(Node::new(scan, rows, rows * 0.2), request.filters))
    }

    /// Rewrites a filter in terms of the expressions that fill some slots, if that is safe.
    pub fn push_through(&mut self, filter: &Expr, columns: &[(Slot, Expr)]) -> Option<Vec<Expr>> {
        // An error here may be in a part that no row reaches, so the filter just stays where it was.
        let folded = expr::fold(&substitute(filter, columns)?, &[], self.names).ok()?;
        Some(condition::conjuncts(folded))
    }

    fn compute<'e>(
        &mut self,
        input: &Relation,
        all_columns: impl Iterator<Item = (Slot, &'e Expr)>,
        mut request: Request,
    ) -> Result<Node> {
        let filtered: Slots = request.filters.iter().flat_map(Expr::slots).collect();
        let mut columns = Vec::new();
        for (slot, column) in all_columns {
            if request.needed.contains(&slot) || filtered.contains(&slot) || column.is_volatile() {
                columns.push((slot, self.prepare(column)?));
            }
        }
        let mut pushed = Vec::new();
        let held = request.hold_back(|filter| {
            self.push_through(filter, &columns).map(|below| pushed.extend(below)).is_none()
        });
        request.filters = pushed;
        for key in &mut request.order {
            match columns.iter().find(|(slot, _)| *slot == key.slot) {
                Some((_, Expr::Slot(source))) => key.slot = *source,
                computed => self.sort_keys.extend(computed.cloned()),
            }
        }
        columns.retain(|(slot, column)| request.needed.contains(slot) || column.is_volatile());
        request.need(columns.iter().map(|(_, column)| column));
        let node = self.plan(input, request)?;
        columns.iter().for_each(|(slot, column)| self.estimator.equate(*slot, column));
        Ok(self.filter(computing(node, columns), held))
    }

    fn expand(
        &mut self,
        input: &Relation,
        calls: &[SetCall],
        ordinal: Option<Slot>,
        keeps_empty: bool,
        mut request: Request,
    ) -> Result<Node> {
        let results = calls.iter().map(|call| call.slot).chain(ordinal).collect();
        let held = request.hold_back(|filter| filter.reads_any(&results));
        let prepare = |call: &SetCall| Ok(SetCall { arguments: self.prepare_all(&call.arguments)?, ..*call });
        let calls = calls.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        request.need(calls.iter().flat_map(|call| &call.arguments));
        let input = self.plan(input, request.unordered())?;
        let rows = input.rows * estimate::set_rows(&calls);
        let cost = input.cost + rows * 0.2;
        let expand = Step::Expand(Arc::new(node::Expand { input, calls, ordinal, keeps_empty }));
        Ok(self.filter(Node::new(expand, rows, cost), held))
    }

    fn sort(&mut self, input: &Relation, keys: &[SortKey], mut request: Request) -> Result<Node> {
        let ordered = keys.starts_with(&request.order);
        let carry = request.needed.intersection(&input.defined_slots()).copied().collect();
        request.needed.extend(keys.iter().map(|key| key.slot));
        let input = self.plan(input, Request { order: keys.into(), is_grouping: false, ..request })?;
        if input.ordered {
            return Ok(input.in_order(ordered));
        }
        let (rows, cost) = (input.rows, input.cost + estimate::sort_cost(input.rows));
        let sort = Step::Sort(Arc::new(node::Sort { input, keys: keys.into(), carry, top: None }));
        Ok(Node::new(sort, rows, cost).in_order(ordered))
    }

    fn limit(&mut self, input: &Relation, limit: &Limit, mut request: Request) -> Result<Node> {
        let held = request.hold_back(|_| true);
        let limit = Limit {
            offset: self.prepare(&limit.offset)?,
            count: self.prepare(&limit.count)?,
            ties: limit.ties.clone(),
        };
        request.needed.extend(&limit.ties);
        // The order that is wanted above must not decide which rows there are.
        let below = Request { limit: estimate::limit_rows(&limit), ..request.unordered() };
        let fraction = below.limit;
        let mut input = self.plan(input, below)?;
        if let Step::Sort(sort) = &mut input.step
            && limit.ties.is_empty()
            && !limit.count.is_volatile()
            && !limit.offset.is_volatile()
        {
            Arc::make_mut(sort).top = Some(limit.clone());
        }
        let fraction = fraction.map_or(1.0, |rows| (rows / input.rows).min(1.0));
        Ok(self.filter(limited(input, limit, fraction), held))
    }
}

fn filtered(input: Node, mut filters: Vec<Expr>, fraction: f64) -> Node {
    if filters.is_empty() {
        return input;
    }
    filters.sort_by_key(Expr::has_subquery);
    Node::over(input, fraction, |input| Step::Filter(Arc::new(node::Filter { input, filters })))
}

fn computing(input: Node, columns: Vec<(Slot, Expr)>) -> Node {
    if columns.is_empty() {
        return input;
    }
    Node::over(input, 1.0, |input| Step::Compute(Arc::new(node::Compute { input, columns })))
}

pub fn first_row(input: Node) -> Node {
    let fraction = 1.0 / input.rows;
    limited(
        input,
        Limit { offset: Expr::NULL, count: Expr::Constant(Value::Int(1)), ties: Vec::new() },
        fraction,
    )
}

fn limited(input: Node, limit: Limit, fraction: f64) -> Node {
    let (rows, cost) =
        (input.rows * fraction, input.cost * if input.is_streaming() { fraction } else { 1.0 });
    Node::new(Step::Limit(Arc::new(node::Limit { input, limit })), rows, cost)
}
