//! The walk over the tree of relations, and the plans of all operators but scans and joins.

use std::sync::Arc;

use super::estimate::{self, Statistics};
use super::node::{self, Branch, Node, Step};
use super::pushdown::substitute;
use super::{Program, Subplan, access, join, locking};
use crate::bind::{AggregateCall, Definitions, Limit, Projection, Relation, SetCall, SetOperator, SortKey};
use crate::catalog::Names;
use crate::error::{Error, Result};
use crate::expr::{self, Expr, Operation, Slot, Slots, Test};
use crate::types::Value;

/// What is wanted of a relation.
#[derive(Clone, Default)]
pub struct Request {
    /// Folded conditions that every row must meet.
    pub filters: Vec<Expr>,
    /// The slots that will be read from its rows. Others may be among them.
    pub needed: Slots,
    /// An order that would be useful. The node says whether it has it.
    pub order: Vec<SortKey>,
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
        Self { order: Vec::new(), limit: None, ..self }
    }
}

pub struct Planner<'a> {
    names: &'a Names<'a>,
    definitions: &'a Definitions,
    pub statistics: Statistics<'a>,
    subqueries: Vec<Option<Subplan>>,
    common_tables: Vec<Option<(String, Branch)>>,
}

impl<'a> Planner<'a> {
    pub fn new(names: &'a Names<'a>, definitions: &'a Definitions) -> Self {
        let subqueries = definitions.subqueries.iter().map(|_| None).collect();
        let common_tables = vec![None; definitions.common_tables.len()];
        Self { names, definitions, statistics: Statistics::new(names), subqueries, common_tables }
    }

    pub fn finish(self, main: Branch) -> Program {
        let labels = self.definitions.labels.clone();
        Program { main, subqueries: self.subqueries, common_tables: self.common_tables, labels }
    }

    /// Folds an expression, and plans the subqueries that remain in it.
    pub fn prepare(&mut self, expression: &Expr) -> Result<Expr> {
        let folded = expr::fold(expression, self.names.format())?;
        for part in folded.nodes() {
            if let Expr::Apply(Operation::Subquery(subquery), _) = part
                && self.subqueries[subquery.id].is_none()
            {
                let projection = &self.definitions.subqueries[subquery.id];
                let branch = self.branch(projection, (subquery.test == Test::Exists).then_some(1.0))?;
                let correlated = !projection.outer_slots().is_empty();
                self.subqueries[subquery.id] = Some(Subplan { branch, correlated });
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

    pub fn plan(&mut self, relation: &Relation, mut request: Request) -> Result<Node> {
        if request.filters.iter().any(|filter| filter.as_constant().is_some()) {
            return Ok(Node { ordered: true, ..Node::new(Step::Nothing, 0.0, 0.0) });
        }
        match relation {
            Relation::Table(table) => Ok(access::scan(self, table, request, false)),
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
            Relation::With { input, ids } => {
                let with = |input| Step::With(Arc::new(node::With { input, ids: ids.clone() }));
                Ok(Node::over(self.plan(input, request)?, 1.0, with))
            }
            Relation::Filter { input, condition } => {
                request.filters.splice(..0, self.prepare(condition)?.into_conjuncts());
                // Moved, a volatile condition would be evaluated for other rows, and as often as they are.
                let held = request.hold_back(|filter| filter.is_volatile());
                let input = self.plan(input, request)?;
                Ok(self.filter(input, held))
            }
            Relation::Compute { input, columns } => {
                self.compute(input, columns.iter().map(|(slot, column)| (*slot, column)), request)
            }
            Relation::Expand { input, calls } => self.expand(input, calls, request),
            Relation::Join(tree) => join::plan(self, tree, request),
            Relation::Aggregate { input, keys, calls } => self.aggregate(input, keys, calls, request),
            Relation::Distinct { input, keys } => {
                let others = &input.defined_slots() - &keys.iter().copied().collect();
                let held = request.hold_back(|filter| filter.reads_any(&others));
                request.needed.extend(keys);
                let input = self.plan(input, Request { limit: None, ..request })?;
                Ok(self.filter(distinct(input, keys), held))
            }
            Relation::Sort { input, keys } => self.sort(input, keys, request),
            Relation::Lock { input, tables } => locking::plan(self, input, tables, request),
            Relation::Limit { input, limit } => self.limit(input, limit, request),
            Relation::Combine { operator, all, inputs, slots } => {
                self.combine(*operator, *all, inputs, slots, request)
            }
        }
    }

    /// Applies conditions above a node.
    pub fn filter(&self, input: Node, mut filters: Vec<Expr>) -> Node {
        if filters.is_empty() {
            return input;
        }
        filters.sort_by_key(Expr::has_subquery);
        let fraction = self.statistics.selectivity(&filters);
        Node::over(input, fraction, |input| Step::Filter(Arc::new(node::Filter { input, filters })))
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
        let scan = Step::Common(Arc::new(node::Common { id, alias: alias.into(), slots: slots.into() }));
        Ok(self.filter(Node::new(scan, rows, rows * 0.2), request.filters))
    }

    /// Rewrites a filter in terms of the expressions that fill some slots, if that is safe.
    fn push_through(&mut self, filter: &Expr, columns: &[(Slot, Expr)]) -> Option<Vec<Expr>> {
        // An error here may be in a part that no row reaches, so the filter just stays where it was.
        let folded = expr::fold(&substitute(filter, columns)?, self.names.format()).ok()?;
        Some(folded.into_conjuncts())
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
            let source =
                columns.iter().find(|(slot, _)| *slot == key.slot).and_then(|(_, column)| column.as_slot());
            key.slot = source.unwrap_or(key.slot);
        }
        columns.retain(|(slot, column)| request.needed.contains(slot) || column.is_volatile());
        request.need(columns.iter().map(|(_, column)| column));
        let mut node = self.plan(input, request)?;
        if !columns.is_empty() {
            node = Node::over(node, 1.0, |input| Step::Compute(Arc::new(node::Compute { input, columns })));
        }
        Ok(self.filter(node, held))
    }

    fn expand(&mut self, input: &Relation, calls: &[SetCall], mut request: Request) -> Result<Node> {
        let results = calls.iter().map(|call| call.slot).collect();
        let held = request.hold_back(|filter| filter.reads_any(&results));
        let prepare = |call: &SetCall| Ok(SetCall { arguments: self.prepare_all(&call.arguments)?, ..*call });
        let calls = calls.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        request.need(calls.iter().flat_map(|call| &call.arguments));
        let input = self.plan(input, request.unordered())?;
        let rows = input.rows * estimate::set_rows(&calls);
        let cost = input.cost + rows * 0.2;
        Ok(self.filter(Node::new(Step::Expand(Arc::new(node::Expand { input, calls })), rows, cost), held))
    }

    fn aggregate(
        &mut self,
        input: &Relation,
        keys: &[(Slot, Expr)],
        calls: &[AggregateCall],
        mut request: Request,
    ) -> Result<Node> {
        let computed_keys =
            keys.iter().filter(|(slot, key)| key.as_slot() != Some(*slot)).map(|(slot, _)| *slot);
        let results: Slots = computed_keys.chain(calls.iter().map(|call| call.slot)).collect();
        // Without keys there is a row even for no input, so no filter can go below.
        let held = request.hold_back(|filter| keys.is_empty() || filter.reads_any(&results));
        let keys =
            keys.iter().map(|(slot, key)| Ok((*slot, self.prepare(key)?))).collect::<Result<Vec<_>>>()?;
        let mut prepared = Vec::new();
        for call in calls {
            if request.needed.contains(&call.slot) || call.expressions().any(Expr::is_volatile) {
                let order = call
                    .order
                    .iter()
                    .map(|(key, order)| Ok((self.prepare(key)?, *order)))
                    .collect::<Result<_>>()?;
                let (arguments, filter) = (self.prepare_all(&call.arguments)?, self.prepare(&call.filter)?);
                prepared.push(AggregateCall { arguments, filter, order, ..*call });
            }
        }
        let mut below = Request { filters: request.filters, ..Request::default() };
        below.need(
            keys.iter().map(|(_, key)| key).chain(prepared.iter().flat_map(AggregateCall::expressions)),
        );
        let shortcut = match (keys.is_empty(), prepared.is_empty()) {
            // There is one group, and nothing is asked about it.
            (true, true) => Some(Node::new(Step::Nothing, 0.0, 0.0)),
            (true, false) => access::extremes(self, input, &prepared, &below.needed)?,
            (false, _) => None,
        };
        let input = shortcut.map_or_else(|| self.plan(input, below), Ok)?;
        let (rows, cost) = (estimate::groups(input.rows, keys.len()), input.cost + input.rows * 0.5);
        let aggregate = Step::Aggregate(Arc::new(node::Aggregate { input, keys, calls: prepared }));
        Ok(self.filter(Node::new(aggregate, rows, cost), held))
    }

    fn sort(&mut self, input: &Relation, keys: &[SortKey], mut request: Request) -> Result<Node> {
        let ordered = keys.starts_with(&request.order);
        let carry = request.needed.intersection(&input.defined_slots()).copied().collect();
        request.needed.extend(keys.iter().map(|key| key.slot));
        let input = self.plan(input, Request { order: keys.into(), ..request })?;
        if input.ordered {
            return Ok(Node { ordered, ..input });
        }
        let (rows, cost) = (input.rows, input.cost + estimate::sort_cost(input.rows));
        let sort = Step::Sort(Arc::new(node::Sort { input, keys: keys.into(), carry, top: None }));
        Ok(Node { ordered, ..Node::new(sort, rows, cost) })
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
        Ok(self.filter(Node { ordered: false, ..limited(input, limit, fraction) }, held))
    }

    fn combine(
        &mut self,
        operator: SetOperator,
        all: bool,
        inputs: &[Projection],
        slots: &[Slot],
        mut request: Request,
    ) -> Result<Node> {
        let mut filled = Vec::new();
        for input in inputs {
            filled.push(slots.iter().copied().zip(self.prepare_all(&input.columns)?).collect::<Vec<_>>());
        }
        let mut requests = vec![Request::default(); inputs.len()];
        let held = request.hold_back(|filter| {
            let pushed: Option<Vec<_>> =
                filled.iter().map(|columns| self.push_through(filter, columns)).collect();
            let stays = pushed.is_none();
            requests
                .iter_mut()
                .zip(pushed.into_iter().flatten())
                .for_each(|(below, pushed)| below.filters.extend(pushed));
            stays
        });
        // Only UNION ALL does not compare whole rows.
        let is_read = |index: &usize| {
            let is_volatile = || filled.iter().any(|columns| columns[*index].1.is_volatile());
            operator != SetOperator::Union || !all || request.needed.contains(&slots[*index]) || is_volatile()
        };
        let read: Vec<usize> = (0..slots.len()).filter(is_read).collect();
        let slots: Vec<Slot> = read.iter().map(|index| slots[*index]).collect();
        let mut branches = Vec::new();
        for ((input, columns), mut below) in inputs.iter().zip(filled).zip(requests) {
            let columns: Vec<Expr> = read.iter().map(|index| columns[*index].1.clone()).collect();
            below.need(&columns);
            branches.push(Branch { node: self.plan(&input.relation, below)?, columns });
        }
        let node = match operator {
            SetOperator::Union if all => append(branches, slots),
            SetOperator::Union => distinct(append(branches, slots.clone()), &slots),
            SetOperator::Intersect | SetOperator::Except => {
                let [left, right] =
                    branches.try_into().map_err(|_| Error::internal("a set operation needs two inputs"))?;
                let (rows, cost) =
                    (left.node.rows, left.node.cost + right.node.cost + left.node.rows + right.node.rows);
                Node::new(
                    Step::SetOperation(Arc::new(node::SetOperation { operator, all, left, right, slots })),
                    rows,
                    cost,
                )
            }
        };
        Ok(self.filter(node, held))
    }
}

pub fn append(inputs: Vec<Branch>, slots: Vec<Slot>) -> Node {
    let (rows, cost) = inputs
        .iter()
        .fold((0.0, 0.0), |(rows, cost), input| (rows + input.node.rows, cost + input.node.cost));
    Node::new(Step::Append(Arc::new(node::Append { inputs, slots })), rows, cost)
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
    Node::over(input, fraction, |input| Step::Limit(Arc::new(node::Limit { input, limit })))
}

fn distinct(input: Node, keys: &[Slot]) -> Node {
    let fraction = estimate::groups(input.rows, keys.len()) / input.rows;
    Node::over(input, fraction, |input| Step::Distinct(Arc::new(node::Distinct { input, keys: keys.into() })))
}
