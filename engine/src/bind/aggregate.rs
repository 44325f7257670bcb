//! Binds calls of aggregates, plain and ordered-set, and GROUPING.
//!
//! Each belongs to the innermost query whose columns it reads, which need not be the one that it is written in.

use sqlparser::ast;

use super::call::{self, Call};
use super::{Binder, Clause, Typed, argument, coerce, scalar, select};
use crate::error::{Result, SqlState};
use crate::expr::{Expr, Slot};
use crate::functions::{Function, OrderedSet, Resolved, WindowFunction};
use crate::parse::{Place, too_deep};
use crate::types::key::Order;
use crate::types::{FullType, Type};

/// In one query. Each is compared with all the others, to compute repeats once.
pub const MAX_CALLS: usize = 5000;
/// The result of GROUPING has a bit for each.
const MAX_GROUPING_ARGUMENTS: usize = 31;

#[derive(Clone, Debug, PartialEq)]
pub struct AggregateCall {
    pub slot: Slot,
    pub function: Aggregator,
    pub arguments: Vec<Expr>,
    pub distinct: bool,
    pub filter: Expr,
    pub order: Vec<(Expr, Order)>,
    /// What stands before WITHIN GROUP, and is computed once for each group.
    pub direct: Vec<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aggregator {
    Plain(&'static Function),
    OrderedSet(OrderedSet),
}

impl Aggregator {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain(function) => function.name,
            Self::OrderedSet(function) => function.name(),
        }
    }
}

impl AggregateCall {
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let order = self.order.iter().map(|(key, _)| key);
        self.arguments.iter().chain([&self.filter]).chain(order).chain(&self.direct)
    }
}

pub fn plain(binder: &mut Binder, call: &Call, resolved: &Resolved, arguments: Vec<Typed>) -> Result<Typed> {
    for value in arguments.iter().filter(|_| call.distinct) {
        value.ty.base.require_comparable(false).map_err(|error| binder.locate(error, value.place))?;
    }
    let written: Vec<Expr> =
        arguments.iter().filter(|_| call.distinct).map(|value| value.expr.clone()).collect();
    let arguments = call::converted(binder, resolved, arguments)?;
    let mut order = Vec::new();
    for tree in call.order {
        let mut key = scalar::bind(binder, &tree.expr)?;
        coerce::comparable(binder, &mut key, true)?;
        if call.distinct && !written.contains(&key.expr) {
            let message = "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list";
            return Err(binder.error(SqlState::INVALID_COLUMN_REFERENCE, message, key.place));
        }
        order.push((key.expr, select::order(binder, tree)?));
    }
    let (function, filter) = (Aggregator::Plain(resolved.function), filter(binder, call.filter)?);
    let (slot, distinct) = (binder.add_slot("", call.name), call.distinct);
    let bound = AggregateCall { slot, function, arguments, distinct, filter, order, direct: Vec::new() };
    Ok(Typed::new(register(binder, call, bound)?, resolved.result))
}

/// A call with WITHIN GROUP, whose `direct` arguments are bound already.
pub fn ordered_set(
    binder: &mut Binder,
    call: &mut Call,
    function: OrderedSet,
    direct: Vec<Typed>,
) -> Result<Typed> {
    // The direct arguments are read after grouping, so their uses of columns still count.
    call.earlier.uses = binder.scope.current().uses.len();
    let sorted = scalar::bind_all(binder, call.within_group.iter().map(|tree| &tree.expr))?;
    let undefined = argument::undefined(call, direct.iter().chain(&sorted));
    let (direct, arguments, ty) =
        signature(binder, function, direct, sorted)?.ok_or_else(|| binder.locate(undefined, call.place))?;
    let orders = call.within_group.iter().map(|tree| select::order(binder, tree));
    let order = arguments.iter().cloned().zip(orders.collect::<Result<Vec<_>>>()?).collect();
    let (function, filter) = (Aggregator::OrderedSet(function), filter(binder, call.filter)?);
    let slot = binder.add_slot("", call.name);
    let bound = AggregateCall { slot, function, arguments, distinct: false, filter, order, direct };
    Ok(Typed::new(register(binder, call, bound)?, ty))
}

type Signature = (Vec<Expr>, Vec<Expr>, FullType);

/// The direct and the sorted arguments, converted, and the result's type. `None` if they do not suit the function.
fn signature(
    binder: &mut Binder,
    function: OrderedSet,
    mut direct: Vec<Typed>,
    mut sorted: Vec<Typed>,
) -> Result<Option<Signature>> {
    match (function, &mut direct[..], &mut sorted[..]) {
        (OrderedSet::Mode, [], [value]) => {
            coerce::comparable(binder, value, true)?;
            Ok(Some((Vec::new(), vec![value.expr.clone()], value.ty.base.into())))
        }
        (OrderedSet::DiscretePercentile | OrderedSet::ContinuousPercentile, [fraction], [value]) => {
            let is_continuous = function == OrderedSet::ContinuousPercentile;
            let choices = if is_continuous { [Type::Float8, Type::Interval] } else { [value.ty.base; 2] };
            let ty = choices.into_iter().find(|ty| coerce::is_implicit(value, *ty));
            let fraction_type =
                if fraction.ty.base.element().is_some() { Type::Float8.array()? } else { Type::Float8 };
            let Some(ty) = ty.filter(|_| coerce::is_implicit(fraction, fraction_type)) else {
                return Ok(None);
            };
            let ty = if ty == Type::Unknown { Type::Text } else { ty };
            let result = if fraction_type == Type::Float8 { ty } else { ty.array()? };
            let fraction = coerce::implicit(binder, fraction.take(), fraction_type)?;
            Ok(Some((vec![fraction], vec![coerce::implicit(binder, value.take(), ty)?], result.into())))
        }
        (OrderedSet::Hypothetical(function), added, sorted) if added.len() == sorted.len() => {
            let (mut direct, mut arguments) = (Vec::new(), Vec::new());
            for (added, sorted) in added.iter_mut().zip(sorted) {
                let (mut pair, _) = coerce::unify(binder, "WITHIN GROUP", vec![sorted.take(), added.take()])?;
                direct.extend(pair.pop());
                arguments.extend(pair);
            }
            let is_count = matches!(function, WindowFunction::Rank | WindowFunction::DenseRank);
            Ok(Some((direct, arguments, if is_count { Type::Int8 } else { Type::Float8 }.into())))
        }
        _ => Ok(None),
    }
}

pub fn filter(binder: &mut Binder, tree: Option<&ast::Expr>) -> Result<Expr> {
    let clause = binder.scope.current().clause;
    let filter = tree.map_or(Ok(Expr::TRUE), |tree| scalar::condition(binder, tree, Clause::Filter))?;
    binder.scope.current().clause = clause;
    Ok(filter)
}

/// Gives `slot` to the query that the expressions belong to, and returns that query's depth.
fn claim<'e>(
    binder: &mut Binder,
    call: &Call,
    slot: Slot,
    expressions: impl Iterator<Item = &'e Expr>,
    kind: &str,
) -> Result<usize> {
    let here = &binder.scope.levels[binder.scope.depth()];
    if let Some((_, inner)) = here.set_calls.get(call.earlier.set_calls) {
        let message = "aggregate function calls cannot contain set-returning function calls";
        return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, *inner));
    }
    let read: Vec<Slot> = expressions.flat_map(Expr::slots).collect();
    if let Some(inner) = here.window_calls.iter().find(|inner| read.contains(&inner.call.slot)) {
        let message = "aggregate function calls cannot contain window function calls";
        return Err(binder.error(SqlState::GROUPING_ERROR, message, inner.place));
    }
    let depth =
        read.iter().map(|slot| binder.scope.slot_levels[slot.0]).max().unwrap_or(binder.scope.depth());
    binder.scope.slot_levels[slot.0] = depth;
    let level = &binder.scope.levels[depth];
    if let Some(inner) = level.aggregate_among(&read) {
        return Err(binder.error(
            SqlState::GROUPING_ERROR,
            "aggregate function calls cannot be nested",
            inner,
        ));
    } else if level.aggregates.len() + level.groupings.len() == MAX_CALLS {
        return Err(too_deep());
    } else if !level.clause.allows_aggregates() {
        let message = format!("{kind} are not allowed in {}", level.clause.description());
        return Err(binder.error(SqlState::GROUPING_ERROR, message, call.place));
    }
    binder.scope.current().uses.truncate(call.earlier.uses);
    Ok(depth)
}

fn register(binder: &mut Binder, call: &Call, mut bound: AggregateCall) -> Result<Expr> {
    let slot = bound.slot;
    let depth = claim(binder, call, slot, bound.expressions(), "aggregate functions")?;
    let aggregates = &mut binder.scope.levels[depth].aggregates;
    let is_repeat = !bound.expressions().any(Expr::is_volatile)
        && aggregates.iter().any(|(other, _)| {
            bound.slot = other.slot;
            bound == *other
        });
    if is_repeat {
        return Ok(Expr::Slot(bound.slot));
    }
    aggregates.push((AggregateCall { slot, ..bound }, call.place));
    Ok(Expr::Slot(slot))
}

/// `GROUPING(a, b)`
pub fn grouping(binder: &mut Binder, call: &Call, arguments: Vec<Typed>) -> Result<Typed> {
    if arguments.len() > MAX_GROUPING_ARGUMENTS {
        let message = "GROUPING must have fewer than 32 arguments";
        return Err(binder.error(SqlState::TOO_MANY_ARGUMENTS, message, call.place));
    }
    let (slot, place) =
        (binder.add_slot("", call.name), arguments.first().map_or(Place::default(), |a| a.place));
    let keys: Vec<Expr> = arguments.into_iter().map(|argument| argument.expr).collect();
    let depth = claim(binder, call, slot, keys.iter(), "grouping operations")?;
    let groupings = &mut binder.scope.levels[depth].groupings;
    let earlier = groupings.iter().find(|(_, other, _)| *other == keys).map(|(slot, ..)| *slot);
    if earlier.is_none() {
        groupings.push((slot, keys, place));
    }
    Ok(Typed::new(Expr::Slot(earlier.unwrap_or(slot)), Type::Int4))
}
