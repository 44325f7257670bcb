//! Binds calls of functions in LANGUAGE sql.
//!
//! An immutable one whose body is a single expression is put in place of its call, so that it can be folded and
//! indexed. Any other is run by the session: see `session::routine`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlparser::ast::{self, SetExpr};

use super::scope::{Field, Item, Level};
use super::{Binder, Clause, Parameters, Typed, call, coerce, domain, scalar, write};
use crate::catalog::{ArgumentMode, Column, ColumnId, Oid, Routine, RoutineBody};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::functions::{Coercion, Volatility, choose, hidden, instantiate};
use crate::parse::{self, Statement};
use crate::types::{FullType, Type, Value};

/// A function, with the types that one call gives to its inputs and its result.
#[derive(Serialize, Deserialize)]
pub struct Call {
    pub oid: Oid,
    pub arguments: Vec<FullType>,
    pub result: FullType,
}

impl Call {
    pub fn decode(bytes: &[u8]) -> Result<Call> {
        postcard::from_bytes(bytes).map_err(|_| Error::internal("a call of a function cannot be read"))
    }
}

/// Makes a binder one for a function's body: its inputs are the parameters, and also go by their names.
pub fn enter(binder: &mut Binder, routine: &Routine, types: &[FullType]) {
    binder.parameters = Parameters::Declared(types.iter().map(|data_type| Some(data_type.base)).collect());
    let inputs = routine.inputs().zip(types).enumerate();
    let fields = inputs.filter_map(|(index, (input, ty))| {
        Some(Field::new(input.name.clone()?, Typed::new(Expr::Parameter(index), *ty)))
    });
    binder.scope.current().items.push(Item {
        name: Some(routine.name.clone()),
        fields: fields.collect(),
        ..Item::default()
    });
    binder.scope.levels.push(Level::default());
}

/// A function that a call could mean: for each written argument, which input it is and that one's type.
struct Candidate {
    routine: Arc<Routine>,
    inputs: Vec<usize>,
    types: Vec<Type>,
    /// Whether the last arguments are the elements of a variadic input.
    gathers: bool,
}

impl Candidate {
    fn new(routine: Arc<Routine>, names: &[Option<&str>], spreads: bool) -> Option<Candidate> {
        let declared: Vec<_> = routine.inputs().collect();
        let gathers = !spreads
            && declared.last().is_some_and(|last| last.mode == ArgumentMode::Variadic)
            && names.len() >= declared.len();
        let input = |(position, name): (usize, &Option<&str>)| match name {
            Some(name) => declared.iter().position(|input| input.name.as_deref() == Some(name)),
            None if gathers => Some(position.min(declared.len() - 1)),
            None => Some(position).filter(|position| *position < declared.len()),
        };
        let inputs = names.iter().enumerate().map(input).collect::<Option<Vec<_>>>()?;
        let is_served = |(input, argument): (usize, &&crate::catalog::Argument)| match inputs
            .iter()
            .filter(|given| **given == input)
            .count()
        {
            0 => argument.default.is_some(),
            count => count == 1 || gathers && input + 1 == declared.len(),
        };
        let type_of = |input: &usize| match declared[*input].data_type.base {
            Type::AnyArray if gathers && input + 1 == declared.len() => Some(Type::AnyElement),
            array if gathers && input + 1 == declared.len() => array.element(),
            other => Some(other),
        };
        let types = inputs.iter().map(type_of).collect::<Option<_>>()?;
        declared.iter().enumerate().all(is_served).then(|| Candidate {
            routine: routine.clone(),
            inputs,
            types,
            gathers,
        })
    }
}

/// Binds the call if it means a function of the catalog's. A built-in one that fits as well comes first.
pub fn call(binder: &mut Binder, written: &call::Call, arguments: &mut Vec<Typed>) -> Result<Option<Typed>> {
    let call::Call { schema, name, ref names, spreads, place, .. } = *written;
    let mut candidates: Vec<Candidate> = Vec::new();
    for candidate in binder
        .names
        .routines(schema, name)?
        .into_iter()
        .filter_map(|routine| Candidate::new(routine, names, spreads))
    {
        if !candidates.iter().any(|earlier| {
            earlier.types == candidate.types && earlier.routine.schema != candidate.routine.schema
        }) {
            candidates.push(candidate);
        }
    }
    if candidates.is_empty() {
        return Ok(None);
    }
    let given: Vec<_> = arguments.iter().map(|argument| argument.ty.base).collect();
    let built_in =
        crate::functions::resolve_function(schema, name, &given).ok().map(|resolved| resolved.arguments);
    let signatures: Vec<_> = candidates.iter().map(|candidate| &candidate.types).chain(&built_in).collect();
    let candidate = match choose(&signatures, &given)[..] {
        [] => return Ok(None),
        [.., last] if last == candidates.len() => return Ok(None),
        [only] => candidates.swap_remove(only),
        _ => {
            let types: Vec<_> = given.iter().map(ToString::to_string).collect();
            let message = format!("function {name}({}) is not unique", types.join(", "));
            return Err(binder.error(SqlState::AMBIGUOUS_FUNCTION, message, place).with_hint(
                "Could not choose a best candidate function. You might need to add explicit type casts.",
            ));
        }
    };
    let routine = &candidate.routine;
    binder.names.note_call(schema, name, routine.oid);
    let (types, result) = instantiate(&candidate.types, routine.result.base, &given)
        .map_err(|error| binder.locate(error, place))?;
    let result = if routine.result.base.is_polymorphic() { result.into() } else { routine.result };
    let result = written.definition.filter(|_| result.base == Type::Record).map_or(result, FullType::from);
    let outputs = routine
        .arguments
        .iter()
        .filter(|argument| !matches!(argument.mode, ArgumentMode::In | ArgumentMode::Variadic));
    if let ([only], Some(column)) = (&outputs.collect::<Vec<_>>()[..], written.column)
        && let Some(name) = &only.name
    {
        column.get_or_init(|| name.clone());
    }
    let (values, arguments) = inputs(binder, &candidate, std::mem::take(arguments), &types)?;
    let call = Call { oid: routine.oid, arguments, result };
    if let Some(body) = inline(binder, routine, &call, &values)? {
        return Ok(Some(Typed::new(body, result)));
    }
    let encoded =
        postcard::to_stdvec(&call).map_err(|_| Error::internal("a call of a function cannot be written"))?;
    let values: Vec<_> = [Expr::Constant(encoded[..].into())].into_iter().chain(values).collect();
    let function = hidden::routine_call(routine.volatility, routine.returns_set);
    let value = if routine.returns_set {
        call::set_call(binder, function, values, place)?
    } else {
        Operation::Call(function).of(values)
    };
    let value = if routine.returns_set { value } else { domain::constrain(binder, value, result)? };
    Ok(Some(Typed::new(value, result)))
}

/// A value for each of the function's inputs, and its type. `types` are those of the written arguments.
fn inputs(
    binder: &mut Binder,
    candidate: &Candidate,
    arguments: Vec<Typed>,
    types: &[Type],
) -> Result<(Vec<Expr>, Vec<FullType>)> {
    let (mut written, mut inputs): (Vec<_>, Vec<_>) =
        (candidate.inputs.iter().zip(arguments).zip(types).collect(), Vec::new());
    for (input, declared) in candidate.routine.inputs().enumerate() {
        let own: Vec<_> = written.extract_if(.., |((own, _), _)| **own == input).collect();
        let base = own.first().map_or(declared.data_type.base, |(_, base)| **base);
        let values = own.into_iter().map(|((_, value), base)| coerce::implicit(binder, value, *base));
        let mut values = values.collect::<Result<Vec<_>>>()?;
        inputs.push(match &declared.default {
            _ if candidate.gathers && declared.mode == ArgumentMode::Variadic => {
                (array_of(values), base.array()?.into())
            }
            Some(default) if values.is_empty() => {
                let column = Column::new(ColumnId(0), String::new(), declared.data_type);
                (
                    binder.stored(default, |binder, tree| {
                        write::assignment(binder, tree, &column, Clause::Default)
                    })?,
                    declared.data_type,
                )
            }
            _ => (
                domain::constrain(binder, values.pop().unwrap_or(Expr::NULL), declared.data_type)?,
                FullType { base, ..declared.data_type },
            ),
        });
    }
    Ok(inputs.into_iter().unzip())
}

fn array_of(elements: Vec<Expr>) -> Expr {
    Operation::Call(hidden::array()).of(elements)
}

/// The one expression that is all of a function's body, if that is so.
fn only_expression(routine: &Routine) -> Option<ast::Expr> {
    let sql = match &routine.body {
        RoutineBody::Return(source) => return parse::parse_expression(&source.sql).ok(),
        RoutineBody::Text(sql) => sql,
    };
    let [Statement::Query(query)] = &parse::parse(sql).ok()?[..] else { return None };
    let SetExpr::Select(select) = &*query.body else { return None };
    let [item @ (ast::SelectItem::UnnamedExpr(tree) | ast::SelectItem::ExprWithAlias { expr: tree, .. })] =
        &select.projection[..]
    else {
        return None;
    };
    (query.to_string() == format!("SELECT {item}")).then(|| tree.clone())
}

fn inline(binder: &mut Binder, routine: &Routine, call: &Call, arguments: &[Expr]) -> Result<Option<Expr>> {
    if routine.volatility != Volatility::Immutable
        || routine.returns_set
        || routine.is_definers()
        || !routine.settings.is_empty()
        || binder.names.is_inside(routine.oid)
    {
        return Ok(None);
    }
    let (names, mut is_reusable) = (binder.names, true);
    let bind = || {
        let Some(tree) = only_expression(routine) else { return Ok(None) };
        let mut inner = Binder::new(names, "", Parameters::None);
        enter(&mut inner, routine, &call.arguments);
        let value = scalar::in_clause(&mut inner, &tree, Clause::Where)?;
        let body = coerce::convert(&mut inner, value, call.result, Coercion::Assignment, |_, _| {
            Error::internal("the result has another type")
        })?;
        is_reusable = inner.reusable;
        Ok(Some(body).filter(|body| {
            body.is_immutable()
                && !body.has_subquery()
                && inner.parameter_types().is_ok_and(|types| types.len() == arguments.len())
        }))
    };
    let bound = names.on_large_stack(|| names.within_routine(routine, bind));
    names.poll()?;
    binder.reusable &= is_reusable;
    binder.longest_sql_bytes = usize::MAX;
    // A body that fails here is left to fail when it is called.
    let Ok(Some(mut body)) = bound else { return Ok(None) };
    if routine.is_strict && !arguments.is_empty() {
        let lacks_one = Operation::Or.of((0..arguments.len())
            .map(|index| Operation::Is(None).of([Expr::Parameter(index)]))
            .collect::<Vec<_>>());
        body = Operation::Case.of([lacks_one, Expr::Constant(Value::Null), body]);
    }
    binder.count_copy(&body)?;
    if body.depth() + arguments.iter().map(Expr::depth).max().unwrap_or(0) > parse::MAX_DEPTH {
        return Ok(None);
    }
    domain::substitute(binder, body, arguments.to_vec())
}
