//! Binds function calls: finds what kind each is, and handles plain and set-returning ones, and those with a
//! syntax of their own.
//!
//! An aggregate, window or set-returning call is not part of the expression that it is written in. It is handed
//! to a query level, which computes it into a slot, and the expression reads that slot.

use std::cmp::Ordering;

use std::cell::OnceCell;

use sqlparser::ast::{self, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArgumentClause};

use super::naming::trim_function;
use super::{
    Binder, Clause, SetCall, Typed, aggregate, argument, coerce, operator, scalar, subquery, window,
};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::functions::{
    Body, Function, OrderedSet, Resolved, WindowFunction, resolve_function, resolve_operator, resolve_spread,
};
use crate::parse::Place;
use crate::system::reference;
use crate::types::{FullType, Type, Value};

/// A call as it was written, apart from its arguments.
#[derive(Default)]
pub struct Call<'t> {
    pub schema: Option<&'t str>,
    pub name: &'t str,
    pub place: Place,
    /// For each argument.
    pub names: Vec<Option<&'t str>>,
    /// Whether the last argument is VARIADIC.
    pub spreads: bool,
    /// The row type that FROM gives to a function that returns `record`.
    pub definition: Option<Type>,
    /// Where to leave the name of a function's only OUT argument, which FROM gives to its column.
    pub column: Option<&'t OnceCell<String>>,
    star: bool,

    pub distinct: bool,
    pub order: &'t [ast::OrderByExpr],
    pub within_group: &'t [ast::OrderByExpr],
    pub filter: Option<&'t ast::Expr>,
    pub over: Option<&'t ast::WindowType>,
    pub earlier: Earlier,
}

/// How many of each the query had before a call's arguments were bound.
#[derive(Default)]
pub struct Earlier {
    pub uses: usize,
    pub set_calls: usize,
}

impl Call<'_> {
    pub fn has_names(&self) -> bool {
        self.names.iter().any(Option::is_some)
    }

    /// The first thing in it that a plain function cannot have.
    fn modifier(&self) -> Option<String> {
        match self {
            Call { star: true, name, .. } => Some(format!("{name}(*)")),
            Call { distinct: true, .. } => Some("DISTINCT".into()),
            Call { within_group: [_, ..], .. } => Some("WITHIN GROUP".into()),
            Call { order: [_, ..], .. } => Some("ORDER BY".into()),
            Call { filter: Some(_), .. } => Some("FILTER".into()),
            Call { over, .. } => over.map(|_| "OVER".into()),
        }
    }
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
    }
    let mut modifiers =
        Call { within_group, filter: filter.as_deref(), over: over.as_ref(), ..Call::default() };
    let arguments = match args {
        ast::FunctionArguments::None => &[][..],
        ast::FunctionArguments::Subquery(query) => return subquery::array(binder, query),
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
    call(binder, name, arguments, modifiers)
}

/// A function that stands in FROM, and the name that it gives to its column, if any.
pub fn in_from(
    binder: &mut Binder,
    name: &ast::ObjectName,
    arguments: &[FunctionArg],
    definition: Option<Type>,
) -> Result<(Typed, Option<String>)> {
    binder.scope.current().clause = Clause::FromFunction;
    let column = OnceCell::new();
    let value = call(binder, name, arguments, Call { definition, column: Some(&column), ..Call::default() })?;
    Ok((value, column.into_inner()))
}

/// The name and the parts of what only looks like a call, such as `ROW(a, b)` or `CUBE(a, b)`.
pub fn construct(tree: &ast::Expr) -> Option<(&str, Vec<&ast::Expr>)> {
    let ast::Expr::Function(function) = tree else { return None };
    let ([name], ast::FunctionArguments::List(list)) = (function.name.0.as_slice(), &function.args) else {
        return None;
    };
    let name = name.as_ident().filter(|name| is_plain(tree) && name.quote_style.is_none())?;
    Some((&name.value, list.args.iter().map(positional).collect::<Option<_>>()?))
}

/// Whether this is a call with nothing but arguments.
pub fn is_plain(tree: &ast::Expr) -> bool {
    matches!(tree, ast::Expr::Function(ast::Function { args: ast::FunctionArguments::List(list), over: None, filter: None, within_group, .. })
        if list.duplicate_treatment.is_none() && list.clauses.is_empty() && within_group.is_empty())
}

pub fn positional(argument: &FunctionArg) -> Option<&ast::Expr> {
    match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(tree)) => Some(tree),
        _ => None,
    }
}

fn call(
    binder: &mut Binder,
    name: &ast::ObjectName,
    arguments: &[FunctionArg],
    modifiers: Call,
) -> Result<Typed> {
    let (parts, place) = (scalar::identifiers(name), Place::of_name(name));
    let (schema, name) = scalar::schema_and_name(binder, &parts)?;
    let level = binder.scope.current();
    let earlier = Earlier { uses: level.uses.len(), set_calls: level.set_calls.len() };
    let mut call = Call { schema, name, place, earlier, ..modifiers };
    let mut arguments = argument::bind(binder, &mut call, arguments)?;
    if call.modifier().is_none()
        && let Some(value) = super::routine::call(binder, &call, &mut arguments)?
    {
        return Ok(value);
    }
    let mut arguments = argument::in_order(binder, &call, arguments)?;
    if !call.within_group.is_empty() && (call.distinct || !call.order.is_empty()) {
        return Err(binder.error(
            SqlState::SYNTAX_ERROR,
            "cannot use DISTINCT or ORDER BY with WITHIN GROUP",
            place,
        ));
    } else if matches!(schema, None | Some("pg_catalog"))
        && let Some(value) = unregistered(binder, &mut call, &mut arguments)?
    {
        return Ok(value);
    }
    arguments.extend(scalar::bind_all(binder, call.within_group.iter().map(|key| &key.expr))?);
    let modifier = call.modifier();
    let resolved = match resolve(binder, &call, &arguments) {
        Err(error) if modifier.is_none() => {
            return function_style_cast(binder, name, arguments, error, place);
        }
        resolved => resolved?,
    };
    let problem = match (resolved.function.body, modifier.as_deref()) {
        (Body::Aggregate(_), _) if !call.within_group.is_empty() => {
            format!("{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")
        }
        (Body::Aggregate(_), _) if arguments.is_empty() && !call.star => {
            format!("{name}(*) must be used to call a parameterless aggregate function")
        }
        (Body::Aggregate(_), _) if call.over.is_some() => {
            return window::aggregate(binder, &call, &resolved, arguments);
        }
        (Body::Aggregate(_), _) => return aggregate::plain(binder, &call, &resolved, arguments),
        (_, Some("OVER")) => {
            format!("OVER specified, but {name} is not a window function nor an aggregate function")
        }
        (_, Some(modifier)) => format!("{modifier} specified, but {name} is not an aggregate function"),
        (_, None) if resolved.function.fills_rows() => return filled(binder, &resolved, arguments, place),
        (Body::Set(_), None) => return set_returning(binder, &resolved, arguments, place),
        (Body::Scalar(_), None) => return plain(binder, &resolved, arguments),
    };
    Err(binder.error(SqlState::WRONG_OBJECT_TYPE, problem, place))
}

/// A call that makes rows of JSON, which must keep the rules of their domains. In FROM, that is for the caller.
fn filled(binder: &mut Binder, resolved: &Resolved, arguments: Vec<Typed>, place: Place) -> Result<Typed> {
    let ty = Some(arguments[0].ty).filter(|ty| ty.base == resolved.result).unwrap_or(resolved.result.into());
    let rows = match resolved.function.body {
        Body::Set(_) => set_returning(binder, resolved, arguments, place)?,
        _ => plain(binder, resolved, arguments)?,
    };
    let is_left = rows.expr.as_slot().is_some() && binder.scope.current().clause == Clause::FromFunction;
    Ok(Typed::new(if is_left { rows.expr } else { super::domain::constrain(binder, rows.expr, ty)? }, ty))
}

/// Binds a call of something that the registry does not hold, if that is what this is.
fn unregistered(binder: &mut Binder, call: &mut Call, arguments: &mut Vec<Typed>) -> Result<Option<Typed>> {
    let (name, is_within_group) = (call.name, !call.within_group.is_empty());
    let problem = match (WindowFunction::named(name), OrderedSet::named(name)) {
        (_, Some(_)) if is_within_group && call.over.is_some() => {
            let message = format!("OVER is not supported for ordered-set aggregate {name}");
            return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, call.place));
        }
        (_, Some(function)) if is_within_group => {
            return aggregate::ordered_set(binder, call, function, std::mem::take(arguments)).map(Some);
        }
        (Some(_), None) if is_within_group => format!("window function {name} cannot have WITHIN GROUP"),
        (Some(function), ordered_set) if ordered_set.is_none() || arguments.is_empty() => {
            return window::function(binder, call, function, std::mem::take(arguments)).map(Some);
        }
        (_, Some(_)) => format!("WITHIN GROUP is required for ordered-set aggregate {name}"),
        _ if call.modifier().is_some() => return Ok(None),
        _ if name == "grouping" && !arguments.is_empty() => {
            return aggregate::grouping(binder, call, std::mem::take(arguments)).map(Some);
        }
        _ => {
            if name == "coalesce" {
                refuse_sets_since(binder, call.earlier.set_calls, "COALESCE")?;
            }
            return built_in(binder, name, arguments, call.place);
        }
    };
    Err(binder.error(SqlState::WRONG_OBJECT_TYPE, problem, call.place))
}

fn resolve(binder: &Binder, call: &Call, arguments: &[Typed]) -> Result<Resolved> {
    let types: Vec<Type> = arguments.iter().map(|argument| argument.ty.base).collect();
    let resolved =
        if call.spreads { resolve_spread } else { resolve_function }(call.schema, call.name, &types);
    let resolved = resolved.map_err(|error| binder.locate(error, call.place))?;
    Ok(match call.definition {
        Some(row) if resolved.result == Type::Record => resolved.returning(row),
        _ => resolved,
    })
}

/// Converts arguments to the types that resolution chose.
pub fn converted(binder: &mut Binder, resolved: &Resolved, arguments: Vec<Typed>) -> Result<Vec<Expr>> {
    if resolved.function.reads_catalog {
        binder.names.note_catalog_read();
    }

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
    let resolved =
        resolve(binder, &Call { schema: Some("pg_catalog"), name, place, ..Call::default() }, &arguments)?;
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
            let name = reference::label(&binder.names.directory(), Type::Regtype, value.ty.oid())?;
            return Ok(Some(Typed::new(Expr::Constant(name), Type::Regtype)));
        }
        ("current_timestamp" | "localtimestamp" | "localtime", [digits]) => {
            let Expr::Constant(Value::Int(digits)) = digits.expr else {
                return Err(binder.syntax_error(digits.place));
            };
            let now = by_name(binder, name, Vec::new(), place)?;
            let rounded = FullType::new(now.ty.base, &[digits])?;
            return coerce::explicit(binder, now, rounded, || place).map(Some);
        }

        _ => return Ok(None),
    };
    let (arguments, ty) = coerce::unify(binder, &name.to_uppercase(), std::mem::take(arguments))?;
    Ok(Some(Typed::new(operation.of(arguments), ty)))
}

fn null_if(binder: &mut Binder, value: Typed, other: Typed, place: Place) -> Result<Typed> {
    // The result has the type that `=` takes on its left, before any widening to meet the right.
    let equals = resolve_operator("=", Some(value.ty.base), other.ty.base);
    let equals = equals.map_err(|error| binder.locate(error, place))?;
    let ty = Some(equals.function.arguments[0]).filter(|ty| ty.is_storable()).unwrap_or(equals.arguments[0]);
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

fn set_returning(
    binder: &mut Binder,
    resolved: &Resolved,
    arguments: Vec<Typed>,
    place: Place,
) -> Result<Typed> {
    let arguments = converted(binder, resolved, arguments)?;
    Ok(Typed::new(set_call(binder, resolved.function, arguments, place)?, resolved.result))
}

/// Hands a set-returning call to the query level, and returns what reads its values.
pub fn set_call(
    binder: &mut Binder,
    function: &'static Function,
    arguments: Vec<Expr>,
    place: Place,
) -> Result<Expr> {
    let clause = binder.scope.current().clause;
    if !clause.allows_sets() {
        let message = format!("set-returning functions are not allowed in {}", clause.description());
        return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place));
    }
    // ORDER BY and DISTINCT ON may repeat a call of the select list, and then mean that one.
    let mut earlier = binder
        .scope
        .current()
        .set_calls
        .iter()
        .filter(|_| !matches!(clause, Clause::Select | Clause::FromFunction));
    let slot = match earlier.find(|(call, _)| call.function == function && call.arguments == arguments) {
        Some((call, _)) => call.slot,
        None => {
            binder.count_relation()?;
            let slot = binder.add_slot("", function.name);
            binder.scope.current().set_calls.push((SetCall { slot, function, arguments }, place));
            slot
        }
    };
    Ok(Expr::Slot(slot))
}

/// A lazy construct cannot hold a set-returning call, which runs whether or not its branch is taken.
pub fn refuse_sets_since(binder: &mut Binder, earlier_calls: usize, construct: &str) -> Result<()> {
    let Some(&(_, place)) = binder.scope.current().set_calls.get(earlier_calls) else { return Ok(()) };
    let message = format!("set-returning functions are not allowed in {construct}");
    Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place))
}
