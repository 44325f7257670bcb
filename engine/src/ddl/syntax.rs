//! Columns and constraints, from `sqlparser`'s trees to the little that Quire needs of them.
//!
//! Every field of a tree is either used here or refused.

use sqlparser::ast::{self, ColumnOption, TableConstraint};

use super::{foreign_syntax, name_parts, refuse};
use crate::bind;
use crate::catalog::Action;
use crate::error::{Error, Result, SqlState};
use crate::parse::checked_name;
use crate::types::{Category, FullType, Type};

pub struct ColumnSpec<'a> {
    pub name: &'a str,
    pub data_type: FullType,
    pub is_serial: bool,
    pub not_null: bool,
    pub default: Option<&'a ast::Expr>,
}

pub struct Constraint<'a> {
    pub name: Option<&'a str>,
    pub kind: ConstraintKind<'a>,
    /// Unset by NOT VALID, which leaves the existing rows unchecked.
    pub validate: bool,
}

pub enum ConstraintKind<'a> {
    Check(&'a ast::Expr),
    Key { primary: bool, columns: Vec<&'a str> },
    Reference(Reference<'a>),
}

pub struct Reference<'a> {
    pub columns: Vec<&'a str>,
    pub parent: &'a ast::ObjectName,
    /// Empty for the parent's primary key.
    pub parent_columns: Vec<&'a str>,
    pub match_full: bool,
    pub on_delete: Action,
    pub on_update: Action,
}

/// Reads a column, and adds the constraints written on it to `constraints`.
pub fn column<'a>(
    sql: &str,
    table: &str,
    definition: &'a ast::ColumnDef,
    constraints: &mut Vec<Constraint<'a>>,
) -> Result<ColumnSpec<'a>> {
    let ast::ColumnDef { name, data_type, options } = definition;
    let name = checked_name(sql, name)?;
    let serial = serial_type(data_type);
    let data_type = serial.map_or_else(|| bind::data_type(data_type), |base| Ok(base.into()))?;
    refuse(!data_type.base.is_storable(), &format!("a column of type {data_type}"))?;
    let conflict = |what| Error::syntax(format!("{what} for column \"{name}\" of table \"{table}\""));
    let (mut not_null, mut default) = (serial.map(|_| true), None);
    for ast::ColumnOptionDef { name: label, option } in options {
        let mut constraint = match option {
            ColumnOption::Null | ColumnOption::NotNull => {
                let wanted = *option == ColumnOption::NotNull;
                if not_null.replace(wanted) == Some(!wanted) {
                    return Err(conflict("conflicting NULL/NOT NULL declarations"));
                }
                continue;
            }
            ColumnOption::Default(expression) => {
                if default.replace(expression).is_some() || serial.is_some() {
                    return Err(conflict("multiple default values specified"));
                }
                continue;
            }
            ColumnOption::Collation(collation) => {
                check_collation(collation, data_type.base)?;
                continue;
            }
            ColumnOption::PrimaryKey(key) => primary_key(key)?,
            ColumnOption::Unique(key) => unique(key)?,
            ColumnOption::ForeignKey(key) => foreign_key(key)?,
            ColumnOption::Check(condition) => check(condition)?,
            ColumnOption::Generated { .. } => {
                return Err(Error::unsupported("an identity or generated column"));
            }
            _ => return Err(foreign_syntax("a column's definition")),
        };
        if let ConstraintKind::Key { columns, .. } | ConstraintKind::Reference(Reference { columns, .. }) =
            &mut constraint.kind
        {
            *columns = vec![name];
        }
        constraints.push(Constraint { name: text(label).or(constraint.name), ..constraint });
    }
    Ok(ColumnSpec { name, data_type, is_serial: serial.is_some(), not_null: not_null == Some(true), default })
}

fn serial_type(data_type: &ast::DataType) -> Option<Type> {
    let ast::DataType::Custom(name, modifiers) = data_type else { return None };
    match (&name_parts(name).ok()?[..], &modifiers[..]) {
        (["smallserial" | "serial2"], []) => Some(Type::Int2),
        (["serial" | "serial4"], []) => Some(Type::Int4),
        (["bigserial" | "serial8"], []) => Some(Type::Int8),
        _ => None,
    }
}

/// Text always sorts by its bytes, as it does in these collations.
fn check_collation(collation: &ast::ObjectName, data_type: Type) -> Result<()> {
    if data_type.category() != Category::String {
        let message = format!("collations are not supported by type {data_type}");
        return Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
    }
    let is_bytewise = matches!(name_parts(collation)?.last(), Some(&("default" | "C" | "POSIX" | "C.utf8")));
    refuse(!is_bytewise, &format!("collation {collation}"))
}

pub fn table_constraint(constraint: &TableConstraint) -> Result<Constraint<'_>> {
    match constraint {
        TableConstraint::PrimaryKey(key) => primary_key(key),
        TableConstraint::Unique(key) => unique(key),
        TableConstraint::ForeignKey(key) => foreign_key(key),
        TableConstraint::Check(condition) => check(condition),
        TableConstraint::PrimaryKeyUsingIndex(_) | TableConstraint::UniqueUsingIndex(_) => {
            Err(Error::unsupported("a constraint USING INDEX"))
        }
        TableConstraint::Exclude(_) => Err(Error::unsupported("an exclusion constraint")),
        TableConstraint::Index(_) | TableConstraint::FulltextOrSpatial(_) => {
            Err(foreign_syntax("a constraint"))
        }
    }
}

fn text(name: &Option<ast::Ident>) -> Option<&str> {
    name.as_ref().map(|name| name.value.as_str())
}

fn texts(names: &[ast::Ident]) -> Vec<&str> {
    names.iter().map(|name| name.value.as_str()).collect()
}

fn primary_key(constraint: &ast::PrimaryKeyConstraint) -> Result<Constraint<'_>> {
    let ast::PrimaryKeyConstraint {
        name,
        index_name: None,
        index_type: None,
        columns,
        include,
        index_options,
        characteristics,
    } = constraint
    else {
        return Err(foreign_syntax("PRIMARY KEY"));
    };
    check_characteristics(characteristics)?;
    Ok(Constraint { name: text(name), kind: key(true, columns, include, index_options)?, validate: true })
}

fn unique(constraint: &ast::UniqueConstraint) -> Result<Constraint<'_>> {
    let ast::UniqueConstraint {
        name,
        index_name: None,
        index_type_display: ast::KeyOrIndexDisplay::None,
        index_type: None,
        columns,
        include,
        index_options,
        characteristics,
        nulls_distinct,
    } = constraint
    else {
        return Err(foreign_syntax("UNIQUE"));
    };
    check_characteristics(characteristics)?;
    refuse(*nulls_distinct == ast::NullsDistinctOption::NotDistinct, "NULLS NOT DISTINCT")?;
    Ok(Constraint { name: text(name), kind: key(false, columns, include, index_options)?, validate: true })
}

fn key<'a>(
    primary: bool,
    columns: &'a [ast::IndexColumn],
    include: &[ast::Ident],
    options: &[ast::IndexOption],
) -> Result<ConstraintKind<'a>> {
    refuse(!include.is_empty(), "INCLUDE")?;
    let name = |column: &'a ast::IndexColumn| match &column.column {
        ast::OrderByExpr {
            expr: ast::Expr::Identifier(name),
            options: ast::OrderByOptions { sort: None, nulls_first: None },
            with_fill: None,
        } if column.operator_class.is_none() && options.is_empty() => Ok(name.value.as_str()),
        _ => Err(foreign_syntax("a key")),
    };
    Ok(ConstraintKind::Key { primary, columns: columns.iter().map(name).collect::<Result<_>>()? })
}

fn foreign_key(constraint: &ast::ForeignKeyConstraint) -> Result<Constraint<'_>> {
    let ast::ForeignKeyConstraint {
        name,
        index_name: None,
        columns,
        foreign_table,
        referred_columns,
        on_delete,
        on_update,
        match_kind,
        characteristics,
    } = constraint
    else {
        return Err(foreign_syntax("FOREIGN KEY"));
    };
    check_characteristics(characteristics)?;
    refuse(*match_kind == Some(ast::ConstraintReferenceMatchKind::Partial), "MATCH PARTIAL")?;
    let action = |written: &Option<ast::ReferentialAction>| match written {
        None | Some(ast::ReferentialAction::NoAction) => Action::NoAction,
        Some(ast::ReferentialAction::Restrict) => Action::Restrict,
        Some(ast::ReferentialAction::Cascade) => Action::Cascade,
        Some(ast::ReferentialAction::SetNull) => Action::SetNull,
        Some(ast::ReferentialAction::SetDefault) => Action::SetDefault,
    };
    let reference = Reference {
        columns: texts(columns),
        parent: foreign_table,
        parent_columns: texts(referred_columns),
        match_full: *match_kind == Some(ast::ConstraintReferenceMatchKind::Full),
        on_delete: action(on_delete),
        on_update: action(on_update),
    };
    Ok(Constraint { name: text(name), kind: ConstraintKind::Reference(reference), validate: true })
}

fn check(constraint: &ast::CheckConstraint) -> Result<Constraint<'_>> {
    let ast::CheckConstraint { name, expr, no_inherit: _, enforced: None } = constraint else {
        return Err(foreign_syntax("CHECK"));
    };
    Ok(Constraint { name: text(name), kind: ConstraintKind::Check(expr), validate: true })
}

fn check_characteristics(characteristics: &Option<ast::ConstraintCharacteristics>) -> Result<()> {
    match characteristics {
        None => Ok(()),
        Some(ast::ConstraintCharacteristics { deferrable, initially, enforced: None }) => {
            let is_deferred = *initially == Some(ast::DeferrableInitial::Deferred);
            refuse(*deferrable == Some(true) || is_deferred, "a deferrable constraint")
        }
        Some(_) => Err(foreign_syntax("a constraint")),
    }
}

/// Storage parameters tune PostgreSQL's heap, so all that is done with one is to recognise it.
pub fn check_storage_parameters(options: &[ast::SqlOption]) -> Result<()> {
    const KNOWN: [&str; 6] = [
        "fillfactor",
        "toast_tuple_target",
        "parallel_workers",
        "log_autovacuum_min_duration",
        "user_catalog_table",
        "oids",
    ];
    for option in options {
        let (key, value) = match option {
            ast::SqlOption::KeyValue { key, value } => (key, value.to_string()),
            ast::SqlOption::Ident(key) => (key, "true".into()),
            _ => return Err(foreign_syntax("a storage parameter")),
        };
        let name = name_parts(key)?.pop().unwrap_or_default();
        refuse(name == "oids" && !value.eq_ignore_ascii_case("false"), "WITH OIDS")?;
        if !KNOWN.contains(&name) && !name.starts_with("autovacuum_") && !name.starts_with("vacuum_") {
            return Err(Error::invalid_parameter(format!("unrecognized parameter \"{name}\"")));
        }
    }
    Ok(())
}
