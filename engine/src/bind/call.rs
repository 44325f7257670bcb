//! Binds function calls: plain, aggregate and set-returning ones, and those with a syntax of their own.
//!
//! An aggregate or a set-returning call is not part of the expression that it is written in. It is handed to
//! a query level, which computes it into a slot, and the expression reads that slot.

use std::cmp::Ordering;

use sqlparser::ast::{self, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArgumentClause};

use super::naming::trim_function;
use super::{AggregateCall, Binder, Clause, SetCall, Typed, coerce, operator, scalar, select};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::functions::{Body, Resolved, resolve_function, resolve_operator};
use crate::parse::{Place, too_deep};
use crate::types::{FullType, Type, Value};

const MAX_ARGUMENTS: usize = 100;
/// In one query. Each is compared with all the others, to compute repeats once.
const MAX_AGGREGATES: usize = 5000;

/// What may be written in a call besides its arguments, all of it for aggregates only.
#[derive(Default)]
struct Modifiers<'t> {
    star: bool,
    distinct: bool,
    order: &'t [ast::OrderByExpr],
    filter: Option<&'t ast::Expr>,
}

pub fn function(binder: &mut Binder, tree: &ast::Function) -> Result<Typed> {
    let ast::Function {
        name,
        uses_odbc_syntax,
        parameters,
        args,
        within_group,
        filter,
        null_treatment,
        over,
    } = tree;
    let place = Place::of_name(name);
    if *uses_odbc_syntax || *parameters != ast::FunctionArguments::None || null_treatment.is_some() {
        return Err(binder.syntax_error(place));
    } else if over.is_some() {
        return Err(binder.unsupported("a window function", place));
    } else if !within_group.is_empty() {
        return Err(binder.unsupported("WITHIN GROUP", place));
    }
    let mut modifiers = Modifiers { filter: filter.as_deref(), ..Modifiers::default() };
    let arguments = match args {
        ast::FunctionArguments::None => &[][..],
        ast::FunctionArguments::Subquery(_) => return Err(binder.unsupported("ARRAY", place)),
        ast::FunctionArguments::List(ast::FunctionArgumentList { duplicate_treatment, args, clauses }) => {
            modifiers.distinct = *duplicate_treatment == Some(DuplicateTreatment::Distinct);
            modifiers.order = match clauses.as_slice() {
                [] => &[],
                [FunctionArgumentClause::OrderBy(order)] => order,
                _ => return Err(binder.syntax_error(place)),
            };
            modifiers.star = duplicate_treatment.is_none()
                && clauses.is_empty()
                && matches!(args[..], [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)]);
            if modifiers.star { &[] } else { args.as_slice() }
        }
    };
    call(binder, name, arguments, &modifiers)
}

/// A function that stands in FROM.
pub fn in_from(binder: &mut Binder, name: &ast::ObjectName, arguments: &[FunctionArg]) -> Result<Typed> {
    binder.scope.current().clause = Clause::FromFunction;
    call(binder, name, arguments, &Modifiers::default())
}

/// The fields of `ROW(...)`, if that is what this is.
pub fn row_constructor(function: &ast::Function) -> Option<Vec<&ast::Expr>> {
    let ([name], ast::FunctionArguments::List(list)) = (function.name.0.as_slice(), &function.args) else {
        return None;
    };
    let is_row = name.as_ident().is_some_and(|name| name.value == "row" && name.quote_style.is_none());
    let is_plain = list.duplicate_treatment.is_none() && list.clauses.is_empty();
    let is_plain = is_plain && function.over.is_none() && function.filter.is_none();
    (is_row && is_plain).then(|| list.args.iter().map(positional).collect())?
}

fn positional(argument: &FunctionArg) -> Option<&ast::Expr> {
    match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(tree)) => Some(tree),
        _ => None,
    }
}

fn call(
    binder: &mut Binder,
    name: &ast::ObjectName,
    arguments: &[FunctionArg],
    modifiers: &Modifiers,
) -> Result<Typed> {
    let (parts, place) = (scalar::identifiers(name), Place::of_name(name));
    let (schema, name) = scalar::schema_and_name(binder, &parts)?;
    let trees = arguments.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(tree)) => Ok(tree),
        FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(_)) => {
            Err(binder.unsupported("a row as a value", place))
        }
        FunctionArg::Unnamed(_) => Err(binder.syntax_error(place)),
        FunctionArg::Named { .. } | FunctionArg::ExprNamed { .. } => {
            Err(binder.unsupported("a named argument", place))
        }
    });
    let trees = trees.collect::<Result<Vec<_>>>()?;
    let level = binder.scope.current();
    let (uses, set_calls) = (level.uses.len(), level.set_calls.len());
    let mut arguments = scalar::bind_all(binder, trees)?;
    let modifier = match modifiers {
        Modifiers { star: true, .. } => Some(format!("{name}(*)")),
        Modifiers { distinct: true, .. } => Some("DISTINCT".into()),
        Modifiers { order: [_, ..], .. } => Some("ORDER BY".into()),
        Modifiers { filter, .. } => filter.map(|_| "FILTER".into()),
    };
    if modifier.is_none() && matches!(schema, None | Some("pg_catalog")) {
        if name == "coalesce" {
            refuse_sets_since(binder, set_calls, "COALESCE")?;
        }
        if let Some(value) = built_in(binder, name, &mut arguments, place)? {
            return Ok(value);
        }
    }
    let resolved = match resolve(binder, schema, name, &arguments, place) {
        Err(error) if modifier.is_none() => {
            return function_style_cast(binder, name, arguments, error, place);
        }
        resolved => resolved?,
    };
    match (resolved.function.body, modifier) {
        (Body::Aggregate(_), _) => {
            if arguments.is_empty() && !modifiers.star {
                let message = format!("{name}(*) must be used to call a parameterless aggregate function");
                return Err(binder.error(SqlState::WRONG_OBJECT_TYPE, message, place));
            }
            let value = aggregate(binder, &resolved, arguments, modifiers, place)?;
            if let Some((_, inner)) = binder.scope.current().set_calls.get(set_calls) {
                let (message, inner) =
                    ("aggregate function calls cannot contain set-returning function calls", *inner);
                return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, inner));
            }
            binder.scope.current().uses.truncate(uses);
            Ok(value)
        }
        (_, Some(modifier)) => {
            let message = format!("{modifier} specified, but {name} is not an aggregate function");
            Err(binder.error(SqlState::WRONG_OBJECT_TYPE, message, place))
        }
        (Body::Set(_), None) => set_returning(binder, &resolved, arguments, place),
        (Body::Scalar(_), None) => plain(binder, &resolved, arguments),
    }
}

fn resolve(
    binder: &Binder,
    schema: Option<&str>,
    name: &str,
    arguments: &[Typed],
    place: Place,
) -> Result<Resolved> {
    if arguments.len() > MAX_ARGUMENTS {
        let message = format!("cannot pass more than {MAX_ARGUMENTS} arguments to a function");
        return Err(binder.error(SqlState::TOO_MANY_ARGUMENTS, message, place));
    }
    let types: Vec<Type> = arguments.iter().map(|argument| argument.ty.base).collect();
    resolve_function(schema, name, &types).map_err(|error| binder.locate(error, place))
}

/// Converts arguments to the types that resolution chose.
pub fn converted(binder: &mut Binder, resolved: &Resolved, arguments: Vec<Typed>) -> Result<Vec<Expr>> {
    arguments
        .into_iter()
        .zip(&resolved.arguments)
        .map(|(value, ty)| coerce::implicit(binder, value, *ty))
        .chain(resolved.hidden.clone().map(|types| Ok(Expr::Constant(types))))
        .collect()
}

fn plain(binder: &mut Binder, resolved: &Resolved, arguments: Vec<Typed>) -> Result<Typed> {
    let call = Operation::Call(resolved.function).of(converted(binder, resolved, arguments)?);
    Ok(Typed::new(call, resolved.result))
}

/// Calls the scalar function that some syntax stands for.
pub fn by_name(binder: &mut Binder, name: &str, arguments: Vec<Typed>, place: Place) -> Result<Typed> {
    let resolved = resolve(binder, Some("pg_catalog"), name, &arguments, place)?;
    plain(binder, &resolved, arguments)
}

/// `float8(x)` is a cast, if no function has that name and takes that argument. Otherwise `error` stands.
fn function_style_cast(
    binder: &mut Binder,
    name: &str,
    mut arguments: Vec<Typed>,
    error: Error,
    place: Place,
) -> Result<Typed> {
    match (Type::all().find(|ty| ty.is_storable() && ty.internal_name() == name), arguments.as_mut_slice()) {
        (Some(target), [value]) => coerce::explicit(binder, value.take(), target.into(), || place)
            .map_err(|failure| if failure.state == SqlState::CANNOT_COERCE { error } else { failure }),
        _ => Err(error),
    }
}

/// The calls that no registered function can serve, since they are lazy or depend on their arguments' types.
fn built_in(
    binder: &mut Binder,
    name: &str,
    arguments: &mut Vec<Typed>,
    place: Place,
) -> Result<Option<Typed>> {
    let operation = match (name, arguments.as_mut_slice()) {
        ("coalesce", [_, ..]) => Operation::Coalesce,
        ("greatest", [_, ..]) => Operation::Extreme(Ordering::Greater),
        ("least", [_, ..]) => Operation::Extreme(Ordering::Less),
        ("nullif", [value, other]) => return null_if(binder, value.take(), other.take(), place).map(Some),
        ("coalesce" | "greatest" | "least" | "nullif", _) => return Err(binder.syntax_error(place)),
        ("pg_typeof", [value]) => {
            return Ok(Some(Typed::new(Expr::Constant(Value::text(value.ty.base.name())), Type::Text)));
        }
        ("current_timestamp" | "localtimestamp" | "localtime", [digits]) => {
            let Expr::Constant(Value::Int(digits)) = digits.expr else {
                return Err(binder.syntax_error(digits.place));
            };
            let now = by_name(binder, name, Vec::new(), place)?;
            let rounded = FullType::new(now.ty.base, &[digits])?;
            return coerce::explicit(binder, now, rounded, || place).map(Some);
        }
        ("row", _) => return Err(binder.unsupported("a row as a value", place)),
        ("grouping", _) => return Err(binder.unsupported("GROUPING", place)),
        _ => return Ok(None),
    };
    let (arguments, ty) = coerce::unify(binder, &name.to_uppercase(), std::mem::take(arguments))?;
    Ok(Some(Typed::new(operation.of(arguments), ty)))
}

fn null_if(binder: &mut Binder, value: Typed, other: Typed, place: Place) -> Result<Typed> {
    // The result has the type that `=` takes on its left, before any widening to meet the right.
    let equals = resolve_operator("=", Some(value.ty.base), other.ty.base);
    let ty = equals.map_err(|error| binder.locate(error, place))?.function.arguments[0];
    let ty = if ty == value.ty.base { value.ty } else { ty.into() };
    let value = Typed::new(coerce::implicit(binder, value, ty.base)?, ty);
    scalar::sharing(value, |value| {
        let equal = operator::infix(binder, "=", value.clone(), other, place)?;
        Ok(Typed::new(Operation::Case.of([equal.expr, Expr::NULL, value.expr.clone()]), ty))
    })
}

pub fn special_syntax(binder: &mut Binder, tree: &ast::Expr) -> Result<Typed> {
    use ast::Expr as Form;
    let mut place = Place::of(tree);
    let first_character = ast::Expr::value(ast::Value::Number("1".into(), false));
    let field_name;
    let (name, operands): (&str, Vec<&ast::Expr>) = match tree {
        Form::Extract { field, syntax: ast::ExtractSyntax::From, expr } => {
            let name = match field {
                ast::DateTimeField::Custom(name) => name.value.clone(),
                known => known.to_string().to_ascii_lowercase(),
            };
            field_name = ast::Expr::value(ast::Value::SingleQuotedString(name));
            ("extract", vec![&field_name, expr])
        }
        Form::AtTimeZone { timestamp, time_zone } => {
            place = Place::before(time_zone).back(2);
            ("timezone", vec![time_zone, timestamp])
        }
        Form::Position { expr, r#in } => ("position", vec![r#in, expr]),
        Form::Substring { expr, substring_from, substring_for, special: _, shorthand: _ } => {
            let from = substring_from.as_deref().or(substring_for.as_ref().map(|_| &first_character));
            ("substring", [&**expr].into_iter().chain(from).chain(substring_for.as_deref()).collect())
        }
        Form::Trim { trim_where, trim_what, expr, trim_characters } => {
            let characters = trim_what.as_deref().into_iter().chain(trim_characters.iter().flatten());
            (trim_function(trim_where.as_ref()), [&**expr].into_iter().chain(characters).collect())
        }
        Form::Overlay { expr, overlay_what, overlay_from, overlay_for } => (
            "overlay",
            [expr, overlay_what, overlay_from].into_iter().chain(overlay_for).map(|tree| &**tree).collect(),
        ),
        _ => return Err(binder.syntax_error(place)),
    };
    let arguments = scalar::bind_all(binder, operands)?;
    by_name(binder, name, arguments, place)
}

fn aggregate(
    binder: &mut Binder,
    resolved: &Resolved,
    arguments: Vec<Typed>,
    modifiers: &Modifiers,
    place: Place,
) -> Result<Typed> {
    let written: Vec<Expr> =
        arguments.iter().filter(|_| modifiers.distinct).map(|value| value.expr.clone()).collect();
    let arguments = converted(binder, resolved, arguments)?;
    let mut order = Vec::new();
    for tree in modifiers.order {
        let mut key = scalar::bind(binder, &tree.expr)?;
        coerce::resolve(binder, &mut key)?;
        if modifiers.distinct && !written.contains(&key.expr) {
            let message = "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list";
            return Err(binder.error(SqlState::INVALID_COLUMN_REFERENCE, message, key.place));
        }
        order.push((key.expr, select::order(binder, tree)?));
    }
    let clause = binder.scope.current().clause;
    let filter = modifiers
        .filter
        .map_or(Ok(Expr::TRUE), |filter| scalar::condition(binder, filter, Clause::Filter))?;
    binder.scope.current().clause = clause;

    let (function, slot) = (resolved.function, binder.add_slot("", resolved.function.name));
    let mut call = AggregateCall { slot, function, arguments, distinct: modifiers.distinct, filter, order };
    // An aggregate belongs to the innermost query whose columns it reads.
    let read: Vec<_> = call.expressions().flat_map(Expr::slots).collect();
    let depth =
        read.iter().map(|slot| binder.scope.slot_levels[slot.0]).max().unwrap_or(binder.scope.depth());
    binder.scope.slot_levels[slot.0] = depth;
    let level = &binder.scope.levels[depth];
    if let Some((_, inner)) = level.aggregates.iter().find(|(other, _)| read.contains(&other.slot)) {
        return Err(binder.error(
            SqlState::GROUPING_ERROR,
            "aggregate function calls cannot be nested",
            *inner,
        ));
    }
    if level.aggregates.len() == MAX_AGGREGATES {
        return Err(too_deep());
    } else if !level.clause.allows_aggregates() {
        let message = format!("aggregate functions are not allowed in {}", level.clause.description());
        return Err(binder.error(SqlState::GROUPING_ERROR, message, place));
    }
    let is_repeatable = !call.expressions().any(Expr::is_volatile);
    let is_repeat = is_repeatable
        && level.aggregates.iter().any(|(other, _)| {
            call.slot = other.slot;
            call == *other
        });
    let result = if is_repeat { call.slot } else { slot };
    if !is_repeat {
        binder.scope.levels[depth].aggregates.push((AggregateCall { slot, ..call }, place));
    }
    Ok(Typed::new(Expr::Slot(result), resolved.result))
}

fn set_returning(
    binder: &mut Binder,
    resolved: &Resolved,
    arguments: Vec<Typed>,
    place: Place,
) -> Result<Typed> {
    let (function, clause) = (resolved.function, binder.scope.current().clause);
    if !clause.allows_sets() {
        let message = format!("set-returning functions are not allowed in {}", clause.description());
        return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place));
    }
    let arguments = converted(binder, resolved, arguments)?;
    // ORDER BY and DISTINCT ON may repeat a call of the select list, and then mean that one.
    let mut earlier = binder.scope.current().set_calls.iter().filter(|_| clause != Clause::Select);
    let slot = match earlier.find(|(call, _)| call.function == function && call.arguments == arguments) {
        Some((call, _)) => call.slot,
        None => {
            binder.count_relation()?;
            let slot = binder.add_slot("", function.name);
            binder.scope.current().set_calls.push((SetCall { slot, function, arguments }, place));
            slot
        }
    };
    Ok(Typed::new(Expr::Slot(slot), resolved.result))
}

/// A lazy construct cannot hold a set-returning call, which runs whether or not its branch is taken.
pub fn refuse_sets_since(binder: &mut Binder, earlier_calls: usize, construct: &str) -> Result<()> {
    let Some(&(_, place)) = binder.scope.current().set_calls.get(earlier_calls) else { return Ok(()) };
    let message = format!("set-returning functions are not allowed in {construct}");
    Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place))
}
