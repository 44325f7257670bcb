//! Calls of functions in LANGUAGE sql.
//!
//! A call runs the function's statements inside the one that called it, each planned once for the session. A
//! volatile function's statements take their own snapshots, and so see what has been written so far. Any other
//! function reads its caller's, and may not write.

use std::sync::Arc;

use super::compiled::{Origin, Plannable};
use super::results::Results;
use super::{identity, settings};
use crate::access::{Extent, Rights};
use crate::bind::routine::Call;
use crate::catalog::{Routine, RoutineBody};
use crate::context::Context;
use crate::ddl;
use crate::error::{Error, Result, SqlState};
use crate::exec::Spool;
use crate::functions::{CallContext, Cast, Coercion, ValueStream, Volatility};
use crate::parse::definition::Definition;
use crate::parse::{self, Statement, too_deep};
use crate::types::{FullType, Type, Value};

/// Each call takes some tens of kilobytes of stack.
const MAX_NESTED_CALLS: usize = 64;

/// A function's body, parsed, for one list of argument types.
pub struct Program {
    routine: Arc<Routine>,
    call: Call,
    sql: String,
    steps: Vec<Step>,
}

enum Step {
    /// With its plan, once it has first been reached: an earlier step may make what it reads.
    Planned(Statement, parking_lot::Mutex<Option<Arc<Plannable>>>),
    Define(Box<Definition>),
}

impl Program {
    fn new(routine: &Arc<Routine>, call: Call) -> Result<Program> {
        let sql = match &routine.body {
            RoutineBody::Text(sql) => sql.clone(),
            RoutineBody::Return(source) => format!("SELECT {}", source.sql),
        };
        let step = |statement| match statement {
            Statement::Define(definition) if routine.volatility == Volatility::Volatile => {
                Ok(Step::Define(definition))
            }
            planned if Plannable::accepts(&planned) => Ok(Step::Planned(planned, Default::default())),
            _ => Err(Error::unsupported("this kind of statement in an SQL function")),
        };
        let steps = parse::parse(&sql)?.into_iter().map(step).collect::<Result<_>>()?;
        Ok(Program { routine: routine.clone(), call, sql, steps })
    }

    fn plan(&self, cx: &mut Context, step: &Step) -> Result<Option<Arc<Plannable>>> {
        let Step::Planned(statement, planned) = step else { return Ok(None) };
        let known = planned.lock().clone();
        let origin = || Origin::Function(self.routine.clone(), self.call.arguments.clone());
        let new = |cx| {
            Plannable::new(cx, &self.sql, parse::on_large_stack(|| statement.clone()), origin()).map(Arc::new)
        };
        let plannable = known.map_or_else(|| new(cx), Ok)?;
        *planned.lock() = Some(plannable.clone());
        Ok(Some(plannable))
    }

    /// The types that the last statement's columns must have, unless it gives the result in one.
    fn fields(&self, given: &[Type]) -> Option<Vec<FullType>> {
        let result = self.call.result.base;
        match (result.fields(), given) {
            (_, [only]) if only.is_row() && result.is_row() => None,
            (Some(fields), _) => Some(fields.iter().map(|(_, field)| *field).collect()),
            (None, _) => (result == Type::Record).then(|| given.iter().map(|base| (*base).into()).collect()),
        }
    }

    /// How to make the result of the last statement's columns, and whether it is a row of them.
    fn casts(&self, given: Option<&[Type]>) -> Result<(Vec<Cast>, bool)> {
        let mismatch = |detail: String| {
            let message =
                format!("return type mismatch in function declared to return {}", self.call.result.base);
            Error::new(SqlState::INVALID_FUNCTION_DEFINITION, message).with_detail(detail)
        };
        let given = given.ok_or_else(|| {
            mismatch("Function's final statement must be SELECT or INSERT/UPDATE/DELETE RETURNING.".into())
        })?;
        let fields = self.fields(given);
        let wanted = fields.clone().unwrap_or_else(|| vec![self.call.result]);
        match (&fields, given.len().cmp(&wanted.len())) {
            (_, std::cmp::Ordering::Equal) => {}
            (None, _) => return Err(mismatch("Final statement must return exactly one column.".into())),
            (_, count) => {
                return Err(mismatch(format!(
                    "Final statement returns too {} columns.",
                    if count.is_lt() { "few" } else { "many" }
                )));
            }
        }
        let cast = |(number, (given, wanted)): (usize, (&Type, FullType))| {
            Cast::find(*given, wanted, Coercion::Assignment).ok_or_else(|| match fields {
                None => mismatch(format!("Actual return type is {given}.")),
                Some(_) => mismatch(format!(
                    "Final statement returns {given} instead of {wanted} at column {}.",
                    number + 1
                )),
            })
        };
        Ok((given.iter().zip(wanted).enumerate().map(cast).collect::<Result<_>>()?, fields.is_some()))
    }

    fn run(&self, cx: &mut Context) -> Result<ValueStream> {
        let (mut values, is_void) = (Spool::default(), self.call.result.base == Type::Void);
        for (number, step) in self.steps.iter().enumerate() {
            let mut results = match (self.plan(cx, step)?, step) {
                (Some(plannable), _)
                    if self.routine.volatility != Volatility::Volatile
                        && !plannable.compiled().targets().is_empty() =>
                {
                    return Err(Error::new(
                        SqlState::FEATURE_NOT_SUPPORTED,
                        "a change is not allowed in a non-volatile function",
                    ));
                }
                (Some(plannable), _) => plannable.start(cx)?,
                (None, Step::Define(definition)) => {
                    Results::of_tag(ddl::run(cx, &self.sql, definition, &[])?)
                }
                (None, Step::Planned(..)) => continue,
            };
            if is_void || number + 1 < self.steps.len() {
                while results.next(cx, |_, _| Ok(()))? {}
                continue;
            }
            let ((casts, is_row), mut row) = (self.casts(types_of(&results.columns).as_deref())?, Vec::new());
            while (self.routine.returns_set || values.is_empty())
                && results.next(cx, |cx, given| {
                    row = casts
                        .iter()
                        .zip(given)
                        .map(|(cast, value)| cast.apply(value.clone(), cx.format()))
                        .collect::<Result<_>>()?;
                    Ok(())
                })?
            {
                let row = std::mem::take(&mut row);
                values.push(cx, if is_row { vec![Value::record(row)?] } else { row })?;
            }
        }
        if is_void && !self.routine.returns_set {
            values.push(cx, vec![Value::Null])?;
        }
        let mut values = values.finish()?;
        Ok(Box::new(std::iter::from_fn(move || {
            values.read().map(|row: Option<Vec<Value>>| row?.pop()).transpose()
        })))
    }
}

fn types_of(columns: &Option<Arc<[crate::ColumnDescription]>>) -> Option<Vec<Type>> {
    Some(columns.as_ref()?.iter().map(|column| column.data_type.base).collect())
}

fn in_function(routine: &Routine, mut error: Error) -> Error {
    error.position = None;
    if error.context.is_none() {
        error.with_context(format!("SQL function \"{}\"", routine.name))
    } else {
        error
    }
}

/// Makes sure that a new function's body can be planned and gives its result, as far as that can be told.
pub fn check(cx: &mut Context, routine: &Arc<Routine>) -> Result<()> {
    cx.forgo_snapshot();
    let checked = with_settings(cx, routine, |cx| {
        let program = Program::new(
            routine,
            Call { oid: routine.oid, arguments: routine.signature(), result: routine.result },
        )?;
        if routine.is_polymorphic() || program.steps.iter().any(|step| matches!(step, Step::Define(_))) {
            return Ok(());
        }
        let plans = program.steps.iter().map(|step| program.plan(cx, step)).collect::<Result<Vec<_>>>()?;
        let given = plans.last().and_then(|last| types_of(&last.as_ref()?.compiled().columns));
        if routine.result.base == Type::Void { Ok(()) } else { program.casts(given.as_deref()).map(drop) }
    });
    checked.map_err(|error| in_function(routine, error))
}

/// `call` is a [`Call`], encoded.
pub fn call(cx: &mut Context, call: &[u8], arguments: &[Value]) -> Result<ValueStream> {
    // What it does with its arguments may outlast the transaction, as with `setval`.
    cx.await_predecessors()?;
    let (catalog, cached) = (cx.catalog()?, cx.connection.programs.get(call));
    let is_current = |program: &Arc<Program>| {
        catalog.routine(program.routine.oid).is_some_and(|routine| Arc::ptr_eq(routine, &program.routine))
    };
    let program = match cached.filter(is_current) {
        Some(program) => program,
        None => {
            let decoded = Call::decode(call)?;
            let routine = catalog
                .routine(decoded.oid)
                .ok_or_else(|| Error::new(SqlState::UNDEFINED_FUNCTION, "a function has been dropped"))?;
            let program =
                Arc::new(Program::new(routine, decoded).map_err(|error| in_function(routine, error))?);
            cx.connection.programs.insert(call, program.clone());
            program
        }
    };
    let routine = &program.routine;
    // A planned statement has been checked already, but DDL evaluates expressions too.
    cx.authority().require(&catalog, routine.oid, Rights::EXECUTE, Extent::Whole)?;
    if routine.is_strict && arguments.iter().any(Value::is_null) {
        return Ok(Box::new(std::iter::empty()));
    } else if cx.frame.nested_calls == MAX_NESTED_CALLS {
        return Err(too_deep());
    }
    cx.check_stack()?;
    cx.frame.has_called_volatile |= routine.volatility == Volatility::Volatile;
    let inner = cx.frame.for_call(arguments.to_vec(), routine.volatility != Volatility::Volatile);
    let outer = std::mem::replace(&mut cx.frame, inner);
    let definer = routine.is_definers().then(|| catalog.privileges(routine.oid).owner);
    let outcome = identity::as_definer(cx, definer, |cx| with_settings(cx, routine, |cx| program.run(cx)));
    cx.frame = outer;
    outcome.map_err(|error| in_function(routine, error))
}

/// An error ends the transaction or goes back to a savepoint, either of which restores the settings.
fn with_settings<T>(
    cx: &mut Context,
    routine: &Routine,
    work: impl FnOnce(&mut Context) -> Result<T>,
) -> Result<T> {
    let before: Vec<_> = routine.settings.keys().map(|name| (name, settings::show(cx, name))).collect();
    routine.settings.iter().try_for_each(|(name, value)| settings::set(cx, name, Some(value), true))?;
    let output = work(cx)?;
    before
        .iter()
        .try_for_each(|(name, value)| settings::set(cx, name, value.as_deref(), true))
        .map(|()| output)
}
