//! Running a `jsonpath` on a document: the `jsonb_path_` functions, `@?` and `@@`.
//!
//! Every term gives a sequence of items. The errors of class 22 are those that the document causes: a predicate
//! turns them into *unknown*, and a silent call into no result.

use crate::error::{Error, Result, SqlState};
use crate::functions::array::stream;
use crate::functions::registry::Registry;
use crate::functions::{CallContext, regexp};
use crate::types::Type::{Bool, JsonPath, Jsonb};
use crate::types::json::path::{LAST_LEVEL, Path, Step, Term};
use crate::types::{Json, Numeric, Rounding, Type, Value, float};

const ARGUMENTS: [Type; 4] = [Jsonb, JsonPath, Jsonb, Bool];

pub(super) fn register(r: &mut Registry) {
    r.scalar("@?", &ARGUMENTS[..2], Bool, |a, context| exists(a, true, context));
    r.scalar("@@", &ARGUMENTS[..2], Bool, |a, context| matches(a, true, context));
    r.optional("jsonb_path_exists", (&ARGUMENTS, 2), Bool, |a, context| exists(a, is_silent(a), context));
    r.optional("jsonb_path_match", (&ARGUMENTS, 2), Bool, |a, context| matches(a, is_silent(a), context));
    r.optional("jsonb_path_query_array", (&ARGUMENTS, 2), Jsonb, |a, context| {
        Json::Array(query(a, is_silent(a), context)?.unwrap_or_default().into()).into_checked_value()
    });
    r.optional("jsonb_path_query_first", (&ARGUMENTS, 2), Jsonb, |a, context| {
        let first = query(a, is_silent(a), context)?.into_iter().flatten().next();
        first.map_or(Ok(Value::Null), Json::into_checked_value)
    });
    for count in 2..=4 {
        r.set("jsonb_path_query", &ARGUMENTS[..count], Jsonb, |a, context| {
            let items = query(a, is_silent(a), context)?.into_iter().flatten();
            items
                .map(|item| context.tick().and_then(|()| item.into_checked_value()))
                .collect::<Result<_>>()
                .map(stream)
        });
    }
}

fn is_silent(a: &[Value]) -> bool {
    a.get(3).is_some_and(Value::is_true)
}

fn exists(a: &[Value], is_silent: bool, context: &mut dyn CallContext) -> Result<Value> {
    Ok(query(a, is_silent, context)?.map(|items| !items.is_empty()).into())
}

fn matches(a: &[Value], is_silent: bool, context: &mut dyn CallContext) -> Result<Value> {
    match query(a, is_silent, context)?.as_deref() {
        Some([Json::Bool(truth)]) => Ok((*truth).into()),
        Some([Json::Null]) => Ok(Value::Null),
        _ if is_silent => Ok(Value::Null),
        _ => Err(Error::new(SqlState::SINGLETON_SQL_JSON_ITEM_REQUIRED, "single boolean result is expected")),
    }
}

fn query(a: &[Value], is_silent: bool, context: &mut dyn CallContext) -> Result<Option<Vec<Json>>> {
    let (document, Path { is_strict, root }) = (a[0].as_json()?, Path::parse(a[1].as_str()?)?);
    let variables = a.get(2).map(Value::as_json).transpose()?;
    if variables.is_some_and(|variables| !matches!(variables, Json::Object(_))) {
        return Err(Error::invalid_parameter("\"vars\" argument is not an object"));
    }
    let place = Place { current: document, last: 0, forgives: !is_strict };
    let items = Walk { document, variables, is_strict, context }.items(&root, place);
    if is_silent { unless_unfit(items) } else { items.map(Some) }
}

/// `None` in place of an error that the document caused.
fn unless_unfit<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.state.code().starts_with("22") => Ok(None),
        other => other.map(Some),
    }
}

struct Walk<'a> {
    document: &'a Json,
    variables: Option<&'a Json>,
    is_strict: bool,
    context: &'a mut dyn CallContext,
}

/// What `@` and `last` stand for, and whether a step that does not fit gives nothing in place of an error.
#[derive(Clone, Copy)]
struct Place<'a> {
    current: &'a Json,
    last: i64,
    forgives: bool,
}

fn elements(item: &Json) -> &[Json] {
    if let Json::Array(elements) = item { elements } else { std::slice::from_ref(item) }
}

impl Walk<'_> {
    fn items(&mut self, term: &Term, mut place: Place) -> Result<Vec<Json>> {
        self.context.tick()?;
        Ok(vec![match term {
            Term::Document => self.document.clone(),
            Term::Current => place.current.clone(),
            Term::Last => Json::Number(place.last.into()),
            Term::Literal(json) => json.clone(),
            Term::Variable(name) => {
                self.variables.and_then(|all| all.member(name)).cloned().ok_or_else(|| {
                    Error::new(
                        SqlState::UNDEFINED_OBJECT,
                        format!("could not find jsonpath variable \"{name}\""),
                    )
                })?
            }
            Term::Chain(start, steps) => {
                let mut items = self.items(start, place)?;
                for step in steps {
                    items = self.step_all(step, &items, place)?;
                    place.forgives |= matches!(step, Step::Descendants(..));
                }
                return Ok(items);
            }
            Term::Signed { is_negative, operand } => {
                let sign = |item| match item {
                    Json::Number(number) if *is_negative => number.negate().map(Json::Number),
                    Json::Number(_) => Ok(item),
                    _ => Err(Error::new(
                        SqlState::SQL_JSON_NUMBER_NOT_FOUND,
                        "operand of unary jsonpath operator is not a numeric value",
                    )),
                };
                return self.opened(operand, place)?.into_iter().map(sign).collect();
            }
            Term::Binary(symbol, operands) if !term.is_predicate() => {
                self.arithmetic(symbol, operands, place)?
            }
            predicate => self.truth(predicate, place)?.map_or(Json::Null, Json::Bool),
        }])
    }

    /// The same, but with the elements in place of each array, unless the path is strict.
    fn opened(&mut self, term: &Term, place: Place) -> Result<Vec<Json>> {
        let (items, mut opened) = (self.items(term, place)?, Vec::new());
        for item in &items {
            self.context.tick()?;
            opened.extend_from_slice(if self.is_strict {
                std::slice::from_ref(item)
            } else {
                elements(item)
            });
        }
        Ok(opened)
    }

    fn arithmetic(&mut self, symbol: &str, [left, right]: &[Term; 2], place: Place) -> Result<Json> {
        let (left, right) = (self.opened(left, place)?, self.opened(right, place)?);
        let ([Json::Number(left)], [Json::Number(right)]) = (&left[..], &right[..]) else {
            let side = if matches!(left[..], [Json::Number(_)]) { "right" } else { "left" };
            let message =
                format!("{side} operand of jsonpath operator {symbol} is not a single numeric value");
            return Err(Error::new(SqlState::SINGLETON_SQL_JSON_ITEM_REQUIRED, message));
        };
        let operation = match symbol {
            "+" => Numeric::add,
            "-" => Numeric::subtract,
            "*" => Numeric::multiply,
            "/" => Numeric::divide,
            _ => Numeric::remainder,
        };
        operation(left, right).map(Json::Number)
    }

    fn step_all(&mut self, step: &Step, items: &[Json], place: Place) -> Result<Vec<Json>> {
        let takes_arrays = matches!(
            step,
            Step::AnyElement | Step::Elements(_) | Step::Descendants(..) | Step::Method("type" | "size")
        );
        let mut found = Vec::new();
        for item in items {
            for item in
                if self.is_strict || takes_arrays { std::slice::from_ref(item) } else { elements(item) }
            {
                self.context.tick()?;
                self.step(step, item, place, &mut found)?;
            }
        }
        Ok(found)
    }

    fn step(&mut self, step: &Step, item: &Json, place: Place, found: &mut Vec<Json>) -> Result<()> {
        let unfit =
            |state, message: &str| if place.forgives { Ok(()) } else { Err(Error::new(state, message)) };
        let is_array = matches!(item, Json::Array(_)) || !self.is_strict;
        match (step, item) {
            (Step::Member(key), _) => match item.member(key) {
                Some(member) => found.push(member.clone()),
                None => unfit(
                    SqlState::SQL_JSON_MEMBER_NOT_FOUND,
                    &format!("JSON object does not contain key \"{key}\""),
                )?,
            },
            (Step::AnyMember, Json::Object(members)) => {
                found.extend(members.iter().map(|(_, value)| value.clone()))
            }
            (Step::AnyMember, _) => unfit(
                SqlState::SQL_JSON_OBJECT_NOT_FOUND,
                "jsonpath wildcard member accessor can only be applied to an object",
            )?,
            (Step::AnyElement | Step::Elements(_) | Step::Method("size"), _) if !is_array => {
                unfit(
                    SqlState::SQL_JSON_ARRAY_NOT_FOUND,
                    "jsonpath array accessor can only be applied to an array",
                )?;
            }
            (Step::AnyElement, _) => found.extend_from_slice(elements(item)),
            (Step::Elements(ranges), _) => {
                let place = Place { last: elements(item).len() as i64 - 1, ..place };
                for (first, last) in ranges {
                    let first = self.index(first, place)?;
                    let last = last.as_ref().map_or(Ok(first), |last| self.index(last, place))?;
                    if first < 0 || first > last || last > place.last {
                        unfit(
                            SqlState::INVALID_SQL_JSON_SUBSCRIPT,
                            "jsonpath array subscript is out of bounds",
                        )?;
                    }
                    let range = first.max(0) as usize..(last.min(place.last) + 1).max(0) as usize;
                    found.extend_from_slice(elements(item).get(range).unwrap_or_default());
                }
            }
            (Step::Descendants(first, last), _) => descend(item, 0, (*first, *last), found),
            (Step::Filter(predicate), _) => {
                if self.truth(predicate, Place { current: item, ..place })? == Some(true) {
                    found.push(item.clone());
                }
            }
            (Step::Method(name), _) => method(name, item, found)?,
        }
        Ok(())
    }

    fn index(&mut self, term: &Term, place: Place) -> Result<i64> {
        let invalid = |why| {
            Error::new(SqlState::INVALID_SQL_JSON_SUBSCRIPT, format!("jsonpath array subscript is {why}"))
        };
        let [Json::Number(number)] = &self.items(term, place)?[..] else {
            return Err(invalid("not a single numeric value"));
        };
        let index = number.round(0, Rounding::TowardZero)?.to_integer();
        index.filter(|index| i32::try_from(*index).is_ok()).ok_or_else(|| invalid("out of integer range"))
    }

    /// `None` is unknown.
    fn truth(&mut self, predicate: &Term, place: Place) -> Result<Option<bool>> {
        Ok(match predicate {
            Term::Not(inner) => self.truth(inner, place)?.map(|truth| !truth),
            Term::IsUnknown(inner) => Some(self.truth(inner, place)?.is_none()),
            Term::Exists(operand) => unless_unfit(self.items(operand, place))?.map(|items| !items.is_empty()),
            Term::Binary(symbol @ ("&&" | "||"), sides) => {
                let (decisive, left) = (Some(*symbol == "||"), self.truth(&sides[0], place)?);
                let right = if left == decisive { left } else { self.truth(&sides[1], place)? };
                if right == decisive { right } else { left.and(right) }
            }
            Term::Binary(symbol, sides) => {
                let Some(left) = unless_unfit(self.opened(&sides[0], place))? else { return Ok(None) };
                let right = if *symbol == "starts with" {
                    self.items(&sides[1], place)
                } else {
                    self.opened(&sides[1], place)
                };
                let Some(right) = unless_unfit(right)? else { return Ok(None) };
                let pairs = left.iter().flat_map(|left| right.iter().map(move |right| (left, right)));
                self.any(pairs, |(left, right), _| Ok(compare(symbol, left, right)))?
            }
            Term::LikeRegex { subject, pattern, flags } => {
                let Some(subjects) = unless_unfit(self.opened(subject, place))? else { return Ok(None) };
                let newlines = [['p', 'n'], ['s', 'w']][usize::from(flags.contains('s'))]
                    [usize::from(flags.contains('m'))];
                let flags: String =
                    flags.chars().filter(|flag| "iq".contains(*flag)).chain([newlines]).collect();
                let pattern = regexp::compile(pattern, &flags)?;
                self.any(subjects.iter(), |subject, context| match subject {
                    Json::String(string) => pattern.is_match(string, context).map(Some),
                    _ => Ok(None),
                })?
            }
            _ => return Err(Error::internal("a term of a jsonpath is no predicate")),
        })
    }

    /// Whether a test holds for any case. In a strict path an unknown outcome outweighs a true one.
    fn any<T>(
        &mut self,
        cases: impl Iterator<Item = T>,
        test: impl Fn(T, &mut dyn CallContext) -> Result<Option<bool>>,
    ) -> Result<Option<bool>> {
        let (decisive, mut result) = ((!self.is_strict).then_some(true), Some(false));
        for case in cases {
            self.context.tick()?;
            match test(case, self.context)? {
                outcome if outcome == decisive => return Ok(outcome),
                Some(false) => {}
                outcome => result = outcome,
            }
        }
        Ok(result)
    }
}

fn compare(symbol: &str, left: &Json, right: &Json) -> Option<bool> {
    let ordering = match (symbol, left, right) {
        ("starts with", Json::String(whole), Json::String(start)) => {
            return Some(whole.starts_with(start.as_str()));
        }
        ("starts with", ..) => return None,
        _ if left.kind() == right.kind() => left.kind().is_scalar().then(|| left.cmp(right))?,
        (_, Json::Null, _) | (_, _, Json::Null) => return Some(symbol == "!="),
        _ => return None,
    };
    Some(match symbol {
        "==" => ordering.is_eq(),
        "!=" => ordering.is_ne(),
        "<" => ordering.is_lt(),
        "<=" => ordering.is_le(),
        ">" => ordering.is_gt(),
        _ => ordering.is_ge(),
    })
}

fn descend(item: &Json, level: u32, (first, last): (u32, u32), found: &mut Vec<Json>) {
    if level >= first || (first, last) == (LAST_LEVEL, LAST_LEVEL) && level > 0 && item.kind().is_scalar() {
        found.push(item.clone());
    }
    let visit = |child| descend(child, level + 1, (first, last), found);
    match item {
        _ if level == last => {}
        Json::Array(elements) => elements.iter().for_each(visit),
        Json::Object(members) => members.iter().map(|(_, value)| value).for_each(visit),
        _ => {}
    }
}

fn method(name: &str, item: &Json, found: &mut Vec<Json>) -> Result<()> {
    let unfit = |state, what| {
        Error::new(state, format!("jsonpath item method .{name}() can only be applied to {what}"))
    };
    let double = |text: &str| {
        let number = float::parse::<f64>(Type::Float8, text).ok().filter(|number| number.is_finite());
        number.ok_or_else(|| unfit(SqlState::NON_NUMERIC_SQL_JSON_ITEM, "a valid double precision number"))
    };
    found.push(match (name, item) {
        ("type", _) => Json::String(item.kind().name().into()),
        ("size", _) => Json::Number((elements(item).len() as i64).into()),
        ("abs", Json::Number(number)) => Json::Number(number.abs()?),
        ("floor", Json::Number(number)) => Json::Number(number.round(0, Rounding::Floor)?),
        ("ceiling", Json::Number(number)) => Json::Number(number.round(0, Rounding::Ceiling)?),
        ("double", Json::Number(number)) => double(&number.to_string()).map(|_| item.clone())?,
        ("double", Json::String(text)) => {
            Json::Number(Numeric::from_float(double(text)?, float::FLOAT8_DIGITS)?)
        }
        ("keyvalue", Json::Object(members)) => {
            // The pairs of one object share an id, which here is the number of pairs before them.
            let id = Json::Number((found.len() as i64).into());
            for (key, value) in members.iter() {
                let pair = [("id", id.clone()), ("key", Json::String(key.clone())), ("value", value.clone())];
                found.push(
                    Json::object(pair.map(|(name, part)| (name.into(), part)).into())
                        .into_checked_value()?
                        .as_json()?
                        .clone(),
                );
            }
            return Ok(());
        }
        ("keyvalue", _) => return Err(unfit(SqlState::SQL_JSON_OBJECT_NOT_FOUND, "an object")),
        _ => return Err(unfit(SqlState::NON_NUMERIC_SQL_JSON_ITEM, "a numeric value")),
    });
    Ok(())
}
