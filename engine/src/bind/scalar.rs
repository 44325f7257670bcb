//! Binds expressions: dispatches on their form, and handles names, literals, casts and CASE.

use sqlparser::ast::{self, CastKind};

use super::scope::{Field, Item, only_field};
use super::{
    Binder, Clause, Parameters, Typed, array, call, coerce, data_type, operator, part, row, subquery,
};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::parse::Place;
use crate::types::{FullType, Type, Value, text};

const MAX_PARAMETERS: usize = 65_535;

/// Binds an expression that is the whole of a clause, or one of its list.
pub fn in_clause(binder: &mut Binder, tree: &ast::Expr, clause: Clause) -> Result<Typed> {
    binder.scope.current().clause = clause;
    bind(binder, tree)
}

pub fn condition(binder: &mut Binder, tree: &ast::Expr, clause: Clause) -> Result<Expr> {
    let value = in_clause(binder, tree, clause)?;
    coerce::required(binder, value, Type::Bool, clause.keyword())
}

pub fn boolean(binder: &mut Binder, tree: &ast::Expr, construct: &str) -> Result<Expr> {
    let value = bind(binder, tree)?;
    coerce::required(binder, value, Type::Bool, construct)
}

pub fn bind_all<'t>(
    binder: &mut Binder,
    trees: impl IntoIterator<Item = &'t ast::Expr>,
) -> Result<Vec<Typed>> {
    trees.into_iter().map(|tree| bind(binder, tree)).collect()
}

pub fn unparenthesized(mut tree: &ast::Expr) -> &ast::Expr {
    while let ast::Expr::Nested(inner) = tree {
        tree = inner;
    }
    tree
}

pub fn bind(binder: &mut Binder, tree: &ast::Expr) -> Result<Typed> {
    use ast::Expr as Form;
    binder.names.poll()?;
    let (tree, place) = (unparenthesized(tree), Place::of(tree));
    let value = match tree {
        Form::Identifier(name) => column(binder, std::slice::from_ref(name)).map(|field| field.value),
        Form::CompoundIdentifier(names) => column(binder, names).map(|field| field.value),
        Form::Value(value) => literal(binder, value),
        Form::TypedString(ast::TypedString { data_type, value, uses_odbc_syntax: false }) => {
            string(binder, value).and_then(|value| cast(binder, value, data_type, || place))
        }
        Form::Cast {
            kind: kind @ (CastKind::Cast | CastKind::DoubleColon),
            expr,
            data_type,
            format: None,
        } => {
            let sql = binder.sql;
            let operator = || if *kind == CastKind::Cast { place } else { Place::of_double_colon(expr, sql) };
            let value = match unparenthesized(expr) {
                Form::Array(elements) => {
                    array::constructor(binder, elements, self::data_type(binder.names, data_type).ok(), place)
                }
                _ => bind(binder, expr),
            };
            value.and_then(|value| cast(binder, value, data_type, operator))
        }
        Form::Interval(literal) => interval(binder, literal),
        Form::Collate { expr, collation } => collate(binder, expr, collation),
        Form::Case { case_token: _, end_token: _, operand, conditions, else_result } => {
            case(binder, operand.as_deref(), conditions, else_result.as_deref())
        }
        Form::Tuple(fields) if fields.is_empty() => Err(Error::syntax("syntax error at or near \")\"")),
        _ if row::is_written_out(tree) => row::constructor(binder, tree),
        Form::Function(function) => call::function(binder, function),
        Form::Extract { .. }
        | Form::AtTimeZone { .. }
        | Form::Position { .. }
        | Form::Substring { .. }
        | Form::Trim { .. }
        | Form::Overlay { .. } => call::special_syntax(binder, tree),
        Form::Subquery(query) => subquery::scalar(binder, query).map(|field| field.value),
        Form::Exists { subquery, negated } => subquery::exists(binder, subquery, *negated),
        Form::QualifiedWildcard(name, _) => {
            item(binder, &identifiers(name)).cloned().and_then(|item| row::whole(binder, item, place))
        }
        Form::Array(elements) if elements.named => array::constructor(binder, elements, None, place),
        Form::CompoundFieldAccess { root, access_chain } => part::bind(binder, root, access_chain),
        Form::IsNormalized { .. } => Err(Error::unsupported("IS NORMALIZED")),
        _ => operator::bind(binder, tree),
    };
    value.map(|value| Typed { place, ..value })
}

/// Resolves `column`, `table.column`, or the same with a schema and a database in front.
pub fn column(binder: &mut Binder, names: &[ast::Ident]) -> Result<Field> {
    const SYSTEM_COLUMNS: [&str; 6] = ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"];
    let (name, qualifiers) = names.split_last().ok_or_else(|| Error::internal("an empty name"))?;
    let place = Place::from(names[0].span);
    if qualifiers.is_empty() && name.quote_style.is_none() {
        match name.value.as_str() {
            "default" => {
                return Err(binder.error(
                    SqlState::SYNTAX_ERROR,
                    "DEFAULT is not allowed in this context",
                    place,
                ));
            }
            "current_schema" | "current_role" => {
                let function = if name.value == "current_role" { "current_user" } else { "current_schema" };
                return call::by_name(binder, function, Vec::new(), place)
                    .map(|value| Field::new(&name.value, value));
            }
            _ => {}
        }
    }
    binder.checked_name(&names[0])?;
    if binder.scope.current().clause == Clause::Default {
        let message = "cannot use column reference in DEFAULT expression";
        return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place));
    }
    let (found, shown) = match qualifiers.last() {
        None => (binder.scope.column(&name.value), None),
        Some(table) => (only_field(&item(binder, qualifiers)?.fields, &name.value), Some(&table.value)),
    };
    let found = found.map_err(|error| binder.locate(error, place))?.or_else(|| {
        let items = binder.scope.levels.iter().rev().flat_map(|level| &level.items);
        let mut items = items.filter(|item| {
            name.value == "tableoid" && shown.is_none_or(|table| item.name.as_ref() == Some(table))
        });
        items.find_map(|item| item.table_oid.as_ref())
    });
    let Some(field) = found else {
        let name = &name.value;
        let message = match shown {
            _ if SYSTEM_COLUMNS.contains(&name.as_str()) => {
                return Err(binder.unsupported(&format!("system column \"{name}\""), place));
            }
            None if let Ok(item) = binder.scope.item(None, name) => {
                return row::whole(binder, item.clone(), place).map(|row| Field::new(name, row));
            }
            None => format!("column \"{name}\" does not exist"),
            Some(table) => format!("column {table}.{name} does not exist"),
        };
        return Err(binder.error(SqlState::UNDEFINED_COLUMN, message, place));
    };
    let field = field.clone();
    reference(binder, field, place)
}

/// Records that a field in scope is read at `place`.
pub fn reference(binder: &mut Binder, mut field: Field, place: Place) -> Result<Field> {
    field.value.place = place;
    if field.value.expr.as_slot().is_none() {
        binder.count_copy(&field.value.expr)?;
    }
    binder.names.note_column(field.origin);
    binder.scope.note_use(&field.value);
    Ok(field)
}

/// The FROM item that these qualifiers name.
pub fn item<'b>(binder: &'b Binder, qualifiers: &[ast::Ident]) -> Result<&'b Item> {
    let (schema, name) = schema_and_name(binder, qualifiers)?;
    binder.scope.item(schema, name).map_err(|error| binder.locate(error, qualifiers[0].span.into()))
}

/// Splits `name`, `schema.name` or `database.schema.name`.
pub fn schema_and_name<'n>(binder: &Binder, parts: &'n [ast::Ident]) -> Result<(Option<&'n str>, &'n str)> {
    let (state, problem) = match parts {
        [name] => return Ok((None, &name.value)),
        [schema, name] => return Ok((Some(&schema.value), &name.value)),
        [database, schema, name] if database.value == binder.names.database() => {
            return Ok((Some(&schema.value), &name.value));
        }
        [_, _, _] => (SqlState::FEATURE_NOT_SUPPORTED, "cross-database references are not implemented"),
        _ => (SqlState::SYNTAX_ERROR, "improper qualified name (too many dotted names)"),
    };
    let dotted = parts.iter().map(|part| part.value.as_str()).collect::<Vec<_>>().join(".");
    let place = parts.first().map_or_else(Place::default, |first| first.span.into());
    Err(binder.error(state, format!("{problem}: {dotted}"), place))
}

pub fn identifiers(name: &ast::ObjectName) -> Vec<ast::Ident> {
    name.0.iter().filter_map(|part| part.as_ident().cloned()).collect()
}

fn literal(binder: &mut Binder, literal: &ast::ValueWithSpan) -> Result<Typed> {
    let place = Place::from(literal.span);
    let value = match &literal.value {
        ast::Value::Number(digits, _) => {
            let (value, ty) = text::parse_number(digits).map_err(|error| binder.locate(error, place))?;
            Typed::new(Expr::Constant(value), ty)
        }
        ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => Typed::unknown(text),
        ast::Value::Boolean(truth) => Typed::boolean(Expr::Constant(Value::Bool(*truth))),
        ast::Value::Null => Typed::null(),
        ast::Value::Placeholder(name) => parameter(binder, name, place)?,
        _ => return Err(binder.syntax_error(place)),
    };
    Ok(Typed { place, ..value })
}

/// What follows a type's name, where only a string may.
fn string(binder: &mut Binder, tree: &ast::ValueWithSpan) -> Result<Typed> {
    match literal(binder, tree)? {
        value @ Typed { expr: Expr::Constant(Value::Text(_)), .. } => Ok(value),
        other => Err(binder.syntax_error(other.place)),
    }
}

fn parameter(binder: &mut Binder, name: &str, place: Place) -> Result<Typed> {
    let number =
        name.trim_start_matches('$').parse().ok().filter(|number| (1..=MAX_PARAMETERS).contains(number));
    let is_stored = matches!(binder.scope.current().clause, Clause::Default | Clause::Check);
    let (Some(number), Parameters::Declared(types), false) = (number, &mut binder.parameters, is_stored)
    else {
        return Err(binder.error(
            SqlState::UNDEFINED_PARAMETER,
            format!("there is no parameter {name}"),
            place,
        ));
    };
    if types.len() < number {
        types.resize(number, None);
    }
    let declared = &mut types[number - 1];
    declared.take_if(|ty| *ty == Type::Unknown);
    Ok(Typed::new(Expr::Parameter(number - 1), declared.unwrap_or(Type::Unknown)))
}

/// `operator` finds the `::` or the CAST, for errors.
fn cast(
    binder: &mut Binder,
    value: Typed,
    target: &ast::DataType,
    operator: impl Fn() -> Place,
) -> Result<Typed> {
    let target = data_type(binder.names, target)
        .map_err(|error| binder.locate(error, operator().type_name_of_cast(binder.sql)))?;
    coerce::explicit(binder, value, target, operator)
}

fn interval(binder: &mut Binder, literal: &ast::Interval) -> Result<Typed> {
    let ast::Interval { value, leading_field, leading_precision, last_field, fractional_seconds_precision } =
        literal;
    let ast::Expr::Value(value) = &**value else { return Err(binder.syntax_error(Place::of(value))) };
    let value = string(binder, value)?;
    let name = match (leading_field, last_field) {
        (Some(first), Some(last)) => format!("interval {first} to {last}"),
        (Some(only), None) => format!("interval {only}"),
        (None, _) => "interval".into(),
    };
    let digits = fractional_seconds_precision.or(*leading_precision).map(|digits| digits.min(6) as i64);
    let place = value.place;
    let target = FullType::from_name(&name.to_ascii_lowercase(), digits.as_slice());
    coerce::explicit(binder, value, target.map_err(|_| binder.syntax_error(place))?, || place)
}

/// Text sorts by bytes, so the collations that do so change nothing.
fn collate(binder: &mut Binder, operand: &ast::Expr, collation: &ast::ObjectName) -> Result<Typed> {
    const BYTEWISE: [&str; 6] = ["C", "POSIX", "default", "ucs_basic", "C.utf8", "C.UTF-8"];
    let (value, place) = (bind(binder, operand)?, Place::of_name(collation).back(1));
    let ty = value.ty.base.element().unwrap_or(value.ty.base);
    if ty != Type::Unknown && ty.category() != Type::Text.category() {
        let message = format!("collations are not supported by type {}", value.ty.base);
        return Err(binder.error(SqlState::DATATYPE_MISMATCH, message, place));
    }
    match schema_and_name(binder, &identifiers(collation))? {
        (None | Some("pg_catalog"), name) if BYTEWISE.contains(&name) => Ok(value),
        (_, name) => Err(binder.unsupported(&format!("collation \"{name}\""), place)),
    }
}

fn case(
    binder: &mut Binder,
    operand: Option<&ast::Expr>,
    branches: &[ast::CaseWhen],
    otherwise: Option<&ast::Expr>,
) -> Result<Typed> {
    let build = |binder: &mut Binder, operand: Option<&Typed>| {
        let set_calls = binder.scope.current().set_calls.len();
        let (mut conditions, mut results) = (Vec::new(), vec![Typed::null()]);
        for ast::CaseWhen { condition, result } in branches {
            conditions.push(match operand {
                None => boolean(binder, condition, "CASE/WHEN")?,
                Some(operand) => {
                    let value = bind(binder, condition)?;
                    operator::infix(binder, "=", operand.clone(), value, Place::before(condition))?.expr
                }
            });
            results.push(bind(binder, result)?);
        }
        // The ELSE has the first say in the result's type.
        if let Some(otherwise) = otherwise {
            results[0] = bind(binder, otherwise)?;
        }
        call::refuse_sets_since(binder, set_calls, "CASE")?;
        let (mut results, ty) = coerce::unify(binder, "CASE", results)?;
        let otherwise = results.remove(0);
        let pairs = conditions.into_iter().zip(results).flat_map(<[Expr; 2]>::from);
        Ok(Typed::new(Operation::Case.of(pairs.chain([otherwise]).collect::<Vec<_>>()), ty))
    };
    let Some(operand) = operand else { return build(binder, None) };
    let mut operand = bind(binder, operand)?;
    coerce::resolve(binder, &mut operand)?;
    sharing(operand, |operand| build(binder, Some(operand)))
}

/// Builds an expression that uses `value` several times but computes it once. `build` is given a stand-in,
/// which is cheap to clone.
pub fn sharing(mut value: Typed, build: impl FnOnce(&Typed) -> Result<Typed>) -> Result<Typed> {
    if !matches!(value.expr, Expr::Apply(..)) {
        return build(&value);
    }
    let computed = std::mem::replace(&mut value.expr, Expr::Operand);
    let body = build(&value)?;
    Ok(Typed { expr: Operation::Let.of([computed, body.expr]), ..body })
}
