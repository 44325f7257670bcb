//! Binds calls with OVER, and the WINDOW clause.
//!
//! Calls that partition and order their rows alike share one sort and one pass, whatever their frames.

use sqlparser::ast::{self, NamedWindowExpr, WindowFrameBound};

pub use self::ast::WindowFrameUnits as FrameUnits;
use super::aggregate::{self, MAX_CALLS};
use super::call::{self, Call};
use super::{Binder, Clause, Relation, SortKey, Typed, argument, coerce, scalar, select};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Slot};
use crate::functions::{Function, Resolved, WindowFunction, offset_type};
use crate::parse::{Exclusion, Place, too_deep};
use crate::types::key::Order;
use crate::types::{FullType, Type};

#[derive(Clone, Debug, PartialEq)]
pub struct WindowCall {
    pub slot: Slot,
    pub function: Windowed,
    pub arguments: Vec<Expr>,
    pub filter: Expr,
    pub frame: Frame,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Windowed {
    Aggregate(&'static Function),
    Function(WindowFunction),
}

/// Which rows of its partition a row's call sees.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub units: FrameUnits,
    /// The start and the end.
    pub edges: [Edge; 2],
    pub exclusion: Exclusion,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Edge {
    Unbounded,
    Current,
    Preceding(Expr),
    Following(Expr),
}

/// What OVER or WINDOW says.
#[derive(Clone, Debug, Default)]
pub struct Window {
    partition: Vec<Expr>,
    order: Vec<(Expr, Order)>,
    /// The type of the last key of `order`.
    key_type: Option<Type>,
    frame: Option<Frame>,
}

/// A call that its query has yet to compute.
#[derive(Debug)]
pub struct PendingCall {
    pub call: WindowCall,
    window: Window,
    pub place: Place,
}

impl WindowCall {
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.arguments.iter().chain([&self.filter]).chain(self.frame.edges.iter().filter_map(Edge::offset))
    }

    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let offsets = self.frame.edges.iter_mut().filter_map(|edge| match edge {
            Edge::Preceding(offset) | Edge::Following(offset) => Some(offset),
            Edge::Unbounded | Edge::Current => None,
        });
        self.arguments.iter_mut().chain([&mut self.filter]).chain(offsets)
    }
}

impl Edge {
    pub fn offset(&self) -> Option<&Expr> {
        match self {
            Self::Preceding(offset) | Self::Following(offset) => Some(offset),
            Self::Unbounded | Self::Current => None,
        }
    }
}

impl Window {
    fn keys(&self) -> impl Iterator<Item = &Expr> {
        self.partition.iter().chain(self.order.iter().map(|(key, _)| key))
    }

    fn sorts_like(&self, other: &Self) -> bool {
        self.partition == other.partition && self.order == other.order
    }
}

impl PendingCall {
    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let Window { partition, order, .. } = &mut self.window;
        self.call.expressions_mut().chain(partition).chain(order.iter_mut().map(|(key, _)| key))
    }
}

fn invalid(binder: &Binder, message: impl Into<String>, place: Place) -> Error {
    binder.error(SqlState::WINDOWING_ERROR, message, place)
}

/// Brings the windows of a WINDOW clause into scope.
pub fn define(binder: &mut Binder, trees: &[ast::NamedWindowDefinition]) -> Result<()> {
    for ast::NamedWindowDefinition(name, tree) in trees {
        let place = Place::from(name.span);
        if binder.scope.current().windows.iter().any(|(other, _)| *other == name.value) {
            return Err(invalid(binder, format!("window \"{}\" is already defined", name.value), place));
        }
        let NamedWindowExpr::WindowSpec(tree) = tree else { return Err(binder.syntax_error(place)) };
        let window = specified(binder, tree, place)?;
        binder.scope.current().windows.push((name.value.clone(), window));
    }
    Ok(())
}

fn named(binder: &mut Binder, name: &ast::Ident) -> Result<Window> {
    let found = binder.scope.current().windows.iter().find(|(known, _)| *known == name.value);
    let window = found.map(|(_, window)| window.clone()).ok_or_else(|| {
        Error::new(SqlState::UNDEFINED_OBJECT, format!("window \"{}\" does not exist", name.value))
    });
    let window = window.map_err(|error| binder.locate(error, name.span.into()))?;
    window.keys().try_for_each(|key| binder.count_copy(key))?;
    Ok(window)
}

fn specified(binder: &mut Binder, tree: &ast::WindowSpec, place: Place) -> Result<Window> {
    let ast::WindowSpec { window_name, partition_by, order_by, window_frame } = tree;
    let (order_by, exclusion) = Exclusion::split(order_by);
    let mut window = Window::default();
    if let Some(name) = window_name {
        window = named(binder, name)?;
        let problem = if !partition_by.is_empty() {
            Some(format!("cannot override PARTITION BY clause of window \"{}\"", name.value))
        } else if !order_by.is_empty() && !window.order.is_empty() {
            Some(format!("cannot override ORDER BY clause of window \"{}\"", name.value))
        } else {
            let message = || format!("cannot copy window \"{}\" because it has a frame clause", name.value);
            window.frame.is_some().then(message)
        };
        if let Some(message) = problem {
            return Err(invalid(binder, message, Place::from(name.span).back(1)));
        }
    }
    let clause = binder.scope.current().clause;
    let key = |binder: &mut Binder, tree| {
        let mut key = scalar::in_clause(binder, tree, Clause::Window)?;
        coerce::comparable(binder, &mut key, true).map(|()| key)
    };
    for tree in order_by {
        let key = key(binder, &tree.expr)?;
        window.key_type = Some(key.ty.base);
        window.order.push((key.expr, select::order(binder, tree)?));
    }
    for tree in partition_by {
        window.partition.push(key(binder, tree)?.expr);
    }
    if let Some(tree) = window_frame {
        window.frame = Some(frame(binder, tree, exclusion, &window, place)?);
    }
    binder.scope.current().clause = clause;
    Ok(window)
}

fn frame(
    binder: &mut Binder,
    ast::WindowFrame { units, start_bound, end_bound }: &ast::WindowFrame,
    exclusion: Exclusion,
    window: &Window,
    place: Place,
) -> Result<Frame> {
    use WindowFrameBound::{CurrentRow, Following, Preceding};
    let problem = match (start_bound, end_bound) {
        (Following(None), _) => Some("frame start cannot be UNBOUNDED FOLLOWING"),
        (Following(_), None) => Some("frame starting from following row cannot end with current row"),
        (_, Some(Preceding(None))) => Some("frame end cannot be UNBOUNDED PRECEDING"),
        (CurrentRow, Some(Preceding(_))) => {
            Some("frame starting from current row cannot have preceding rows")
        }
        (Following(_), Some(Preceding(_) | CurrentRow)) => {
            Some("frame starting from following row cannot have preceding rows")
        }
        _ if *units == FrameUnits::Groups && window.order.is_empty() => {
            Some("GROUPS mode requires an ORDER BY clause")
        }
        _ => None,
    };
    if let Some(message) = problem {
        return Err(invalid(binder, message, place));
    }
    let mut edge = |tree: &WindowFrameBound| match tree {
        CurrentRow => Ok(Edge::Current),
        Preceding(None) | Following(None) => Ok(Edge::Unbounded),
        Preceding(Some(tree)) => offset(binder, tree, *units, window).map(Edge::Preceding),
        Following(Some(tree)) => offset(binder, tree, *units, window).map(Edge::Following),
    };
    let edges = [edge(start_bound)?, edge(end_bound.as_ref().unwrap_or(&CurrentRow))?];
    Ok(Frame { units: *units, edges, exclusion })
}

fn offset(binder: &mut Binder, tree: &ast::Expr, units: FrameUnits, window: &Window) -> Result<Expr> {
    const RANGE: &str = "RANGE with offset PRECEDING/FOLLOWING";
    let (value, place) = (scalar::in_clause(binder, tree, Clause::Frame(units))?, Place::of(tree));
    let offset = match (units, window.key_type.filter(|_| window.order.len() == 1)) {
        (FrameUnits::Rows | FrameUnits::Groups, _) => {
            coerce::required(binder, value, Type::Int8, &units.to_string())?
        }
        (FrameUnits::Range, None) => {
            return Err(invalid(binder, format!("{RANGE} requires exactly one ORDER BY column"), place));
        }
        (FrameUnits::Range, Some(column)) => match offset_type(column) {
            Some(ty) if coerce::is_implicit(&value, ty) => coerce::implicit(binder, value, ty)?,
            found => {
                let offset = found.map(|_| format!(" and offset type {}", value.ty.base)).unwrap_or_default();
                let message = format!("{RANGE} is not supported for column type {column}{offset}");
                return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place));
            }
        },
    };
    if offset.slots().any(|slot| binder.scope.is_local(slot)) {
        let message = format!("argument of {units} must not contain variables");
        return Err(binder.error(SqlState::INVALID_COLUMN_REFERENCE, message, place));
    }
    Ok(offset)
}

pub fn aggregate(
    binder: &mut Binder,
    call: &Call,
    resolved: &Resolved,
    arguments: Vec<Typed>,
) -> Result<Typed> {
    let arguments = call::converted(binder, resolved, arguments)?;
    let value = register(binder, call, Windowed::Aggregate(resolved.function), arguments)?;
    Ok(Typed::new(value, resolved.result))
}

pub fn function(
    binder: &mut Binder,
    call: &Call,
    function: WindowFunction,
    arguments: Vec<Typed>,
) -> Result<Typed> {
    let undefined = argument::undefined(call, &arguments);
    let (arguments, ty) =
        signature(binder, function, arguments)?.ok_or_else(|| binder.locate(undefined, call.place))?;
    if call.over.is_none() {
        let message = format!("window function {} requires an OVER clause", call.name);
        return Err(binder.error(SqlState::WRONG_OBJECT_TYPE, message, call.place));
    } else if call.filter.is_some() {
        let message = "FILTER is not implemented for non-aggregate window functions";
        return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, call.place));
    }
    Ok(Typed::new(register(binder, call, Windowed::Function(function), arguments)?, ty))
}

/// The arguments, converted, and the result's type. `None` if they do not suit the function.
fn signature(
    binder: &mut Binder,
    function: WindowFunction,
    mut arguments: Vec<Typed>,
) -> Result<Option<(Vec<Expr>, FullType)>> {
    use WindowFunction::*;
    let count_at = match (function, arguments.len()) {
        (RowNumber | Rank | DenseRank, 0) => return Ok(Some((Vec::new(), Type::Int8.into()))),
        (PercentRank | CumulativeDistribution, 0) => return Ok(Some((Vec::new(), Type::Float8.into()))),
        (Tile, 1) => Some(0),
        (FirstValue | LastValue | Lag | Lead, 1) => None,
        (NthValue, 2) | (Lag | Lead, 2 | 3) => Some(1),
        _ => return Ok(None),
    };
    let count = match count_at.map(|position| arguments.remove(position)) {
        Some(count) if !coerce::is_implicit(&count, Type::Int4) => return Ok(None),
        count => count.map(|count| coerce::implicit(binder, count, Type::Int4)).transpose()?,
    };
    let (mut converted, ty) = match coerce::unify(binder, function.name(), arguments) {
        Err(error) if error.state == SqlState::DATATYPE_MISMATCH => return Ok(None),
        unified => unified?,
    };
    if let Some((position, count)) = count_at.zip(count) {
        converted.insert(position, count);
    }
    Ok(Some((converted, if function == Tile { Type::Int4 } else { ty.base }.into())))
}

fn register(binder: &mut Binder, call: &Call, function: Windowed, arguments: Vec<Expr>) -> Result<Expr> {
    let filter = aggregate::filter(binder, call.filter)?;
    let level = &binder.scope.levels[binder.scope.depth()];
    let is_read = |slot| arguments.iter().flat_map(Expr::slots).any(|read| read == slot);
    let unimplemented = |message, place| Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place));
    if call.distinct {
        return unimplemented("DISTINCT is not implemented for window functions", call.place);
    } else if !call.order.is_empty() {
        return unimplemented("aggregate ORDER BY is not implemented for window functions", call.place);
    } else if let Some((_, inner)) = level.set_calls.iter().find(|(inner, _)| is_read(inner.slot)) {
        return unimplemented("window function calls cannot contain set-returning function calls", *inner);
    } else if let Some(inner) = level.window_calls.iter().find(|inner| is_read(inner.call.slot)) {
        return Err(invalid(binder, "window function calls cannot be nested", inner.place));
    } else if !level.clause.allows_windows() {
        let message = format!("window functions are not allowed in {}", level.clause.description());
        return Err(invalid(binder, message, call.place));
    } else if level.window_calls.len() == MAX_CALLS {
        return Err(too_deep());
    }
    let mut window = match call.over {
        Some(ast::WindowType::NamedWindow(name)) => named(binder, name)?,
        Some(ast::WindowType::WindowSpec(tree)) => specified(binder, tree, call.place)?,
        None => return Err(Error::internal("a window call has no window")),
    };
    let frame = window.frame.take().unwrap_or(Frame {
        units: FrameUnits::Range,
        edges: [Edge::Unbounded, Edge::Current],
        exclusion: Exclusion::Nothing,
    });
    let slot = binder.add_slot("", call.name);
    let mut bound = WindowCall { slot, function, arguments, filter, frame };
    let pending = &mut binder.scope.current().window_calls;
    let is_repeat = !bound.expressions().any(Expr::is_volatile)
        && pending.iter().any(|other| {
            bound.slot = other.call.slot;
            bound == other.call && window.sorts_like(&other.window)
        });
    if is_repeat {
        return Ok(Expr::Slot(bound.slot));
    }
    pending.push(PendingCall { call: WindowCall { slot, ..bound }, window, place: call.place });
    Ok(Expr::Slot(slot))
}

/// Puts the level's window calls over a relation.
pub fn apply(binder: &mut Binder, relation: Relation) -> Result<Relation> {
    let mut pending = std::mem::take(&mut binder.scope.current().window_calls);
    let mut relation =
        select::expand_for(binder, relation, pending.iter().flat_map(|call| call.window.keys()));
    // The longest sort comes first, since it may serve the others too.
    pending.sort_by_key(|call| std::cmp::Reverse(call.window.keys().count()));
    while let Some(window) = pending.first().map(|first| first.window.clone()) {
        binder.count_relation()?;
        let alike = pending.extract_if(.., |other| other.window.sorts_like(&window));
        let (calls, mut computed) = (alike.map(|pending| pending.call).collect(), Vec::new());
        let mut slot_of = |key: Expr| {
            key.as_slot().filter(|slot| binder.scope.is_local(*slot)).unwrap_or_else(|| {
                let slot = binder.add_slot("", "?column?");
                computed.push((slot, key));
                slot
            })
        };
        let partition: Vec<Slot> = window.partition.into_iter().map(&mut slot_of).collect();
        let order: Vec<SortKey> =
            window.order.into_iter().map(|(key, order)| SortKey { slot: slot_of(key), order }).collect();
        let grouped = partition.iter().map(|slot| SortKey { slot: *slot, order: Order::ASCENDING });
        let input = relation.computing(computed).sorted(grouped.chain(order.iter().copied()).collect());
        relation = Relation::Window { input: Box::new(input), partition, order, calls };
    }
    Ok(relation)
}
