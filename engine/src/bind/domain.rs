//! A domain's constraints, which are checked whenever a value is converted to it.

use sqlparser::ast;

use super::scope::{Field, Item};
use super::{Binder, Clause, Typed, scalar};
use crate::catalog::{Check, DomainRules, Object, Source};
use crate::error::{Error, Result};
use crate::expr::{Compound, Expr, Operation, Part};
use crate::functions::hidden;
use crate::parse;
use crate::types::{FullType, Type, TypeName, Value};

/// A check's condition, in which VALUE is the first parameter.
pub fn condition(binder: &mut Binder, tree: &ast::Expr, base: FullType) -> Result<Expr> {
    let value = Field::new("value", Typed::new(Expr::Parameter(0), base));
    binder.with_stack(|binder| {
        binder.nested(|binder| {
            binder.scope.current().items.push(Item { fields: vec![value], ..Item::default() });
            scalar::condition(binder, tree, Clause::Check)
        })
    })
}

pub fn stored_condition(binder: &mut Binder, check: &Check, base: FullType) -> Result<Expr> {
    binder.stored(&check.condition, |binder, tree| condition(binder, tree, base))
}

/// The rules of a domain, and then those of each that it is over.
fn ancestry<'a>(binder: &Binder<'a>, data_type: FullType) -> Vec<(&'a TypeName, &'a DomainRules)> {
    let catalog = binder.names.catalog();
    let rules = |data_type: FullType| match catalog.type_by_oid(data_type.domain?.name.oid)? {
        Object::Type(domain) => Some((&domain.name, domain.domain.as_ref()?)),
        _ => None,
    };
    std::iter::successors(rules(data_type), |(_, own)| rules(own.base)).collect()
}

pub fn default<'a>(binder: &Binder<'a>, data_type: FullType) -> Option<&'a Source> {
    let is_domain = data_type.domain.is_some_and(|domain| !domain.of_elements);
    ancestry(binder, data_type)
        .into_iter()
        .filter(|_| is_domain)
        .find_map(|(_, rules)| rules.default.as_ref())
}

/// Whether a type is a domain, or is made of one.
pub fn is_within(data_type: FullType) -> bool {
    let has_one =
        |ty: Type| ty.fields().is_some_and(|fields| fields.iter().any(|(_, field)| field.domain.is_some()));
    data_type.domain.is_some() || data_type.base.contains(&has_one)
}

/// A condition on the first parameter, with the message and the constraint's name for when it is false.
type Test = (Expr, String, Value);

fn tests(binder: &mut Binder, target: FullType) -> Result<Vec<Test>> {
    let mut tests = Vec::new();
    let fields = target.base.element().unwrap_or(target.base).fields().unwrap_or_default();
    for (position, (_, field)) in fields.iter().enumerate().filter(|(_, (_, field))| is_within(*field)) {
        let value = Compound::Get(Part::Field { position, width: fields.len() }).of([Expr::Parameter(0)]);
        for (mut test, message, constraint) in self::tests(binder, *field)? {
            test.replace(&mut |node| matches!(node, Expr::Parameter(_)).then(|| value.clone()));
            binder.count_copy(&test)?;
            tests.push((
                Operation::Or.of([Operation::Is(None).of([Expr::Parameter(0)]), test]),
                message,
                constraint,
            ));
        }
    }
    let (ancestry, of_fields) = (ancestry(binder, target), tests.len());
    // ALTER DOMAIN then waits for this statement's transaction.
    ancestry.iter().for_each(|(name, _)| binder.names.note_dependency(crate::catalog::Oid(name.oid.into())));
    if let Some((name, _)) = ancestry.first() {
        if ancestry.iter().any(|(_, rules)| rules.not_null) {
            let is_present = Operation::Is(None).of([Expr::Parameter(0)]).negated_if(true);
            tests.push((is_present, format!("domain {name} does not allow null values"), Value::Null));
        }
        for (rules, check) in
            ancestry.iter().rev().flat_map(|(_, rules)| rules.checks.iter().map(move |check| (rules, check)))
        {
            let message = format!("value for domain {name} violates check constraint \"{}\"", check.name);
            tests.push((stored_condition(binder, check, rules.base)?, message, Value::text(&check.name)));
        }
    }
    if target.base.element().is_some() {
        let is_of_elements = target.domain.is_some_and(|domain| domain.of_elements);
        for (test, ..) in tests.iter_mut().take(if is_of_elements { usize::MAX } else { of_fields }) {
            let of_element = substitute(binder, test.clone(), vec![Expr::Operand])?;
            let of_element = of_element.ok_or_else(|| Error::unsupported("an array of this domain"))?;
            *test = Operation::Every.of([Expr::Parameter(0), of_element]);
        }
    }
    Ok(tests)
}

/// Makes a value of the base type fail unless it belongs to the domain, and its fields to theirs.
pub fn constrain(binder: &mut Binder, value: Expr, target: FullType) -> Result<Expr> {
    let tests = if is_within(target) { tests(binder, target)? } else { Vec::new() };
    if tests.is_empty() {
        return Ok(value);
    } else if tests.len() > parse::MAX_DEPTH {
        return Err(parse::too_deep());
    }
    let checked = tests.into_iter().fold(Expr::Parameter(0), |value, (test, message, constraint)| {
        Operation::Call(hidden::domain_check()).of([
            value,
            test,
            Expr::Constant(message.into()),
            Expr::Constant(constraint),
        ])
    });
    let refusal = || Error::unsupported("checking a volatile value against this domain");
    substitute(binder, checked, vec![value])?.ok_or_else(refusal)
}

/// The same for a column of the entered table, which was filled without a conversion.
pub fn constrain_column(binder: &mut Binder, position: usize) -> Result<Expr> {
    let entered =
        binder.definitions.entered.clone().ok_or_else(|| Error::internal("no table was entered"))?;
    constrain(binder, Expr::Slot(entered.slot(position)), entered.table.columns[position].data_type)
}

/// Puts arguments in place of an expression's parameters, unless that would compute a volatile one twice.
pub(super) fn substitute(
    binder: &mut Binder,
    mut body: Expr,
    mut arguments: Vec<Expr>,
) -> Result<Option<Expr>> {
    let has_operand = |expression: &Expr| expression.nodes().any(|node| matches!(node, Expr::Operand));
    let is_shared = |argument: &Expr| argument.is_volatile() || argument.has_subquery();
    let mut shared = None;
    if arguments.iter().any(|argument| is_shared(argument) || has_operand(argument)) {
        // Inside the body's own sharing, an operand is another one.
        let shares = |node: &Expr| matches!(node, Expr::Apply(Operation::Let, parts) if parts[1].nodes().any(|part| matches!(part, Expr::Parameter(_))));
        if arguments.len() > 1 || body.nodes().any(shares) {
            return Ok(None);
        }
        shared = Some(std::mem::replace(&mut arguments[0], Expr::Operand));
    }
    for node in body.nodes() {
        if let Expr::Parameter(index) = node {
            binder.count_copy(&arguments[*index])?;
        }
    }
    body.replace(&mut |node| {
        if let Expr::Parameter(index) = node { Some(arguments[*index].clone()) } else { None }
    });
    Ok(Some(match shared {
        Some(value) => Operation::Let.of([value, body]),
        None => body,
    }))
}
