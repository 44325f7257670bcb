//! Enums, composite types and domains.

use std::sync::Arc;

use quire_storage::{Direction, LockMode};
use sqlparser::ast;

use super::naming::{Address, choose_name};
use super::{constraint, expression, refuse, save, skip_or_fail};
use crate::bind::{self, Binder, Parameters};
use crate::catalog::{
    Catalog, Check, Column, ColumnId, DomainRules, Object, Oid, TEMPORARY, Table, UserType, definer,
};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::parse::definition::{
    AlterAction, Alteration, ColumnChange, ColumnDefinition, Constraint, ConstraintKind, Expression, Part,
};
use crate::plan;
use crate::table::Reader;
use crate::types::{FullType, Neighbour, Type, TypeName, Value};

fn new_name(cx: &mut Context, name: &ast::ObjectName) -> Result<TypeName> {
    let address = Address::new(cx, name, false)?;
    let (oid, array_oid) = address.new_type_oids(cx)?;
    Ok(TypeName { oid, array_oid, schema: address.schema, name: address.name })
}

fn store(cx: &mut Context, user_type: UserType) -> Result<()> {
    save(cx, Object::Type(Arc::new(user_type)))
}

pub fn create_enum(cx: &mut Context, name: &ast::ObjectName, labels: &[String]) -> Result<()> {
    let name = new_name(cx, name)?;
    store(
        cx,
        UserType {
            data_type: Type::enumeration(name.clone(), labels)?.into(),
            name,
            domain: None,
            comment: None,
        },
    )
}

pub fn alter_enum(cx: &mut Context, old: &UserType, change: &Alteration) -> Result<()> {
    let (Type::Enum(labels), None) = (old.data_type.base, &old.domain) else {
        return Err(Error::new(SqlState::WRONG_OBJECT_TYPE, format!("{} is not an enum", old.name)));
    };
    let changed = match change {
        Alteration::AddLabel { label, if_not_exists, neighbour } => {
            let neighbour = match neighbour {
                Some((true, other)) => Neighbour::Before(other),
                Some((false, other)) => Neighbour::After(other),
                None => Neighbour::Last,
            };
            match labels.with_label(label, neighbour) {
                Err(error) if error.state == SqlState::DUPLICATE_OBJECT => {
                    return skip_or_fail(cx, *if_not_exists, error);
                }
                outcome => outcome?,
            }
        }
        Alteration::RenameLabel(label, replacement) => labels.renamed(label, replacement)?,
        _ => return Err(Error::internal("not a change to an enum")),
    };
    store(cx, UserType { data_type: changed.into(), ..old.clone() })
}

pub fn create_composite(
    cx: &mut Context,
    sql: &str,
    name: &ast::ObjectName,
    written: &[ColumnDefinition],
) -> Result<()> {
    let (name, mut fields) = (new_name(cx, name)?, Vec::<(String, FullType)>::new());
    for ColumnDefinition { name, data_type, collation, not_null, default, identity, computed, constraints } in
        written
    {
        if not_null.is_some()
            || default.is_some()
            || identity.is_some()
            || computed.is_some()
            || !constraints.is_empty()
        {
            return Err(Error::syntax("an attribute of a type cannot have a default or a constraint"));
        } else if fields.iter().any(|(other, _)| other == name) {
            return Err(Error::new(
                SqlState::DUPLICATE_COLUMN,
                format!("column \"{name}\" specified more than once"),
            ));
        }
        let data_type = expression::storable_type(cx, sql, data_type, name)?;
        expression::collation(collation.as_ref(), data_type)?;
        fields.push((name.clone(), data_type));
    }
    store(
        cx,
        UserType {
            data_type: Type::composite(name.clone(), fields)?.into(),
            name,
            domain: None,
            comment: None,
        },
    )
}

pub fn rename(user_type: &mut UserType, schema: String, name: String) -> Result<()> {
    user_type.name = TypeName { schema, name, ..user_type.name };
    let name = user_type.name.clone();
    user_type.data_type = match (&user_type.domain, user_type.data_type.base) {
        (Some(domain), _) => FullType::domain_over(domain.base, name)?,
        (None, Type::Enum(labels)) => labels.with_name(name)?.into(),
        (None, other) => Type::composite(name, other.fields().unwrap_or_default().to_vec())?.into(),
    };
    Ok(())
}

pub fn create_domain(
    cx: &mut Context,
    sql: &str,
    name: &ast::ObjectName,
    column: &ColumnDefinition,
) -> Result<()> {
    let ColumnDefinition {
        name: _,
        data_type,
        collation,
        not_null,
        default,
        identity,
        computed,
        constraints,
    } = column;
    refuse(identity.is_some() || computed.is_some(), "GENERATED on a domain")?;
    let (name, base) = (new_name(cx, name)?, expression::data_type(cx, sql, data_type)?);
    if !base.base.is_storable() {
        return Err(Error::new(
            SqlState::DATATYPE_MISMATCH,
            format!("\"{base}\" is not a valid base type for a domain"),
        ));
    }
    expression::require_storable(cx, base, &name.name)?;
    expression::collation(collation.as_ref(), base)?;
    let mut rules =
        DomainRules { base, not_null: *not_null == Some(true), default: None, checks: Vec::new() };
    set_default(cx, sql, &name, &mut rules, default.as_ref())?;
    constraints.iter().try_for_each(|constraint| add_check(cx, sql, &name, &mut rules, constraint))?;
    store(
        cx,
        UserType {
            data_type: FullType::domain_over(base, name.clone())?,
            name,
            domain: Some(rules),
            comment: None,
        },
    )
}

fn set_default(
    cx: &mut Context,
    sql: &str,
    name: &TypeName,
    rules: &mut DomainRules,
    written: Option<&Expression>,
) -> Result<()> {
    let column = Column::new(ColumnId(0), name.name.clone(), rules.base);
    rules.default =
        written.map(|written| expression::default(cx, sql, written, &column)).transpose()?.flatten();
    Ok(())
}

fn add_check(
    cx: &mut Context,
    sql: &str,
    domain: &TypeName,
    rules: &mut DomainRules,
    constraint: &Constraint,
) -> Result<()> {
    let ConstraintKind::Check(written) = &constraint.kind else {
        return Err(Error::syntax(
            "unique, primary key and foreign key constraints are not possible for domains",
        ));
    };
    let name = match &constraint.name {
        Some(name) => require_unused(domain, rules, name).map(|()| name.clone())?,
        None => {
            choose_name(&domain.name, &[], "check", |name| Ok(require_unused(domain, rules, name).is_ok()))?
        }
    };
    let (condition, _) = expression::bind(cx, sql, &written.text, |binder| {
        bind::domain::condition(binder, &written.tree, rules.base)
    })?;
    let oid = cx.new_oid(domain.schema == TEMPORARY)?;
    constraint::add_check(
        &mut rules.checks,
        Check { oid, name, condition, is_valid: constraint.validate, comment: None },
    );
    Ok(())
}

fn require_unused(domain: &TypeName, rules: &DomainRules, name: &str) -> Result<()> {
    let message = || format!("constraint \"{name}\" for domain \"{}\" already exists", domain.name);
    if rules.checks.iter().any(|check| check.name == name) {
        Err(Error::new(SqlState::DUPLICATE_OBJECT, message()))
    } else {
        Ok(())
    }
}

fn find_check(domain: &TypeName, rules: &DomainRules, name: &str) -> Result<usize> {
    let message = || format!("constraint \"{name}\" of domain \"{}\" does not exist", domain.name);
    rules
        .checks
        .iter()
        .position(|check| check.name == name)
        .ok_or_else(|| Error::new(SqlState::UNDEFINED_OBJECT, message()))
}

fn rules_of(domain: &UserType) -> Result<DomainRules> {
    domain
        .domain
        .clone()
        .ok_or_else(|| Error::new(SqlState::WRONG_OBJECT_TYPE, format!("{} is not a domain", domain.name)))
}

pub fn rename_check(cx: &mut Context, domain: &UserType, old: &str, new: &str) -> Result<()> {
    let mut rules = rules_of(domain)?;
    require_unused(&domain.name, &rules, new)?;
    let check = rules.checks.remove(find_check(&domain.name, &rules, old)?);
    constraint::add_check(&mut rules.checks, Check { name: new.to_owned(), ..check });
    store(cx, UserType { domain: Some(rules), ..domain.clone() })
}

pub fn alter_domain(cx: &mut Context, sql: &str, domain: &UserType, action: &AlterAction) -> Result<()> {
    let (name, old, mut rules) = (&domain.name, rules_of(domain)?, rules_of(domain)?);
    match action {
        AlterAction::AlterColumn(_, ColumnChange::Default(default)) => {
            set_default(cx, sql, name, &mut rules, default.as_ref())?
        }
        AlterAction::AlterColumn(_, ColumnChange::NotNull(not_null)) => rules.not_null = *not_null,
        AlterAction::AddConstraint(constraint) => add_check(cx, sql, name, &mut rules, constraint)?,
        AlterAction::ValidateConstraint(own) => {
            find_check(name, &old, own).map(|at| rules.checks[at].is_valid = true)?
        }
        AlterAction::Drop { part: Part::Constraint(own), if_exists, cascade: _ } => {
            match find_check(name, &rules, own) {
                Ok(position) => _ = rules.checks.remove(position),
                Err(missing) => return skip_or_fail(cx, *if_exists, missing),
            }
        }
        _ => return Err(Error::syntax("syntax error in ALTER DOMAIN")),
    }
    let unproven = rules.checks.iter().find(|check| check.is_valid && !old.checks.contains(check));
    if unproven.is_some() || rules.not_null && !old.not_null {
        prove(cx, Oid(name.oid.into()), &rules, unproven)?;
    }
    store(cx, UserType { domain: Some(rules), ..domain.clone() })
}

/// Whether a type is a domain, or one over it.
fn is_of(catalog: &Catalog, data_type: FullType, domain: Oid) -> bool {
    let base_of = |object: &&Object| {
        object.used_types().pop().filter(|base| base.domain.is_some()).and_then(|base| definer(catalog, base))
    };
    data_type.domain.is_some()
        && std::iter::successors(definer(catalog, data_type), base_of).any(|object| object.oid() == domain)
}

/// The positions of a table's columns that are of a domain.
fn columns_of(catalog: &Catalog, table: &Table, domain: Oid) -> Vec<usize> {
    (0..table.columns.len())
        .filter(|position| is_of(catalog, table.columns[*position].data_type, domain))
        .collect()
}

/// Shows that every stored value of a domain meets a check or, given none, is not NULL.
fn prove(cx: &mut Context, domain: Oid, rules: &DomainRules, check: Option<&Check>) -> Result<()> {
    let names = cx.latest_names()?;
    let mut binder = Binder::new(&names, "", Parameters::None);
    let condition =
        check.map(|check| bind::domain::stored_condition(&mut binder, check, rules.base)).transpose()?;
    let formula = condition.map(|condition| plan::formula(&mut binder, vec![condition])).transpose()?;
    let (mut evaluator, catalog) = (formula.as_ref().map(Evaluator::new), names.catalog().clone());
    let is_in_row = |ty: Type| {
        ty.fields().is_some_and(|fields| fields.iter().any(|(_, field)| is_of(&catalog, *field, domain)))
    };
    let is_inside = |ty: FullType| {
        ty.base.contains(&is_in_row)
            || ty.domain.is_some_and(|own| own.of_elements) && is_of(&catalog, ty, domain)
    };
    refuse(
        catalog.tables().flat_map(|table| &table.columns).any(|column| is_inside(column.data_type)),
        "a new constraint on a domain that a stored array or row holds",
    )?;
    for table in catalog.tables().filter(|table| !columns_of(&catalog, table, domain).is_empty()) {
        cx.lock_object(table.oid, LockMode::Share)?;
        let latest = cx.transaction.latest_catalog()?;
        let Some(table) = latest.table(table.oid) else { continue };
        let (positions, mut row) = (columns_of(&latest, table, domain), Vec::new());
        let mut scan = Reader::new(table.clone(), &positions).scan_in(
            &cx.transaction.storage,
            &cx.transaction.latest_view(),
            Direction::Forward,
        );
        while scan.next(cx, &mut row)? {
            for (value, position) in row.drain(..).zip(&positions) {
                let (state, fault) = match &mut evaluator {
                    None if value.is_null() => (SqlState::NOT_NULL_VIOLATION, "null values"),
                    None => continue,
                    Some(evaluator) => {
                        cx.frame.parameters = vec![value];
                        if evaluator.evaluate(0, cx)? != Value::Bool(false) {
                            continue;
                        }
                        (SqlState::CHECK_VIOLATION, "values that violate the new constraint")
                    }
                };
                return Err(Error::new(
                    state,
                    format!(
                        "column \"{}\" of table \"{}\" contains {fault}",
                        table.columns[*position].name, table.name
                    ),
                ));
            }
        }
    }
    Ok(())
}
