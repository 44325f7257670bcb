//! Constraints of every kind, as one list.

use super::definitions::Node;
use super::directory::number;
use super::{Directory, Row, row};
use crate::catalog::{
    Action, Check, Column, Deferral, ForeignKey, Index, IndexKind, Object, Oid, Table, UserType,
};
use crate::error::Result;
use crate::types::Value;

#[derive(Clone, Copy)]
pub enum Constraint<'a> {
    Key(&'a Table, &'a Index),
    Check(&'a Table, &'a Check),
    /// The table, the key, and the table that it refers to.
    Foreign(&'a Table, &'a ForeignKey, &'a Table),
    Domain(&'a UserType, &'a Check),
}

pub fn all(directory: &Directory) -> impl Iterator<Item = Constraint<'_>> {
    directory.catalog.objects().flat_map(|object| match object {
        Object::Table(table) => {
            let keys = table
                .indexes
                .iter()
                .filter(|index| index.is_constraint())
                .map(|index| Constraint::Key(table, index));
            let foreign = table.foreign_keys.iter().filter_map(|key| {
                Some(Constraint::Foreign(table, key, directory.catalog.table(key.parent)?))
            });
            keys.chain(table.checks.iter().map(|check| Constraint::Check(table, check)))
                .chain(foreign)
                .collect()
        }
        Object::Type(ty) => ty
            .domain
            .iter()
            .flat_map(|domain| &domain.checks)
            .map(|check| Constraint::Domain(ty, check))
            .collect(),
        _ => Vec::new(),
    })
}

impl<'a> Constraint<'a> {
    pub fn oid(self) -> Oid {
        match self {
            Self::Key(_, index) => index.constraint_oid,
            Self::Check(_, check) | Self::Domain(_, check) => check.oid,
            Self::Foreign(_, key, _) => key.oid,
        }
    }

    /// Its schema and its name.
    pub fn address(self) -> (&'a str, &'a str) {
        match self {
            Self::Key(table, index) => (&table.schema, &index.name),
            Self::Check(table, check) => (&table.schema, &check.name),
            Self::Foreign(table, key, _) => (&table.schema, &key.name),
            Self::Domain(ty, check) => (&ty.name.schema, &check.name),
        }
    }

    pub fn table(self) -> Option<&'a Table> {
        match self {
            Self::Key(table, _) | Self::Check(table, _) | Self::Foreign(table, ..) => Some(table),
            Self::Domain(..) => None,
        }
    }

    /// Its letter in `pg_constraint`, and its keywords.
    pub fn kind(self) -> (&'static str, &'static str) {
        match self {
            Self::Key(_, index) if index.kind == IndexKind::PrimaryKey => ("p", "PRIMARY KEY"),
            Self::Key(..) => ("u", "UNIQUE"),
            Self::Check(..) | Self::Domain(..) => ("c", "CHECK"),
            Self::Foreign(..) => ("f", "FOREIGN KEY"),
        }
    }

    pub fn deferral(self) -> Deferral {
        match self {
            Self::Key(_, index) => index.deferral,
            Self::Foreign(_, key, _) => key.deferral,
            Self::Check(..) | Self::Domain(..) => Deferral::NotDeferrable,
        }
    }

    pub fn is_valid(self) -> bool {
        match self {
            Self::Key(..) => true,
            Self::Check(_, check) | Self::Domain(_, check) => check.is_valid,
            Self::Foreign(_, key, _) => key.is_valid,
        }
    }

    pub fn comment(self) -> Option<&'a String> {
        match self {
            Self::Key(_, index) => index.constraint_comment.as_ref(),
            Self::Check(_, check) | Self::Domain(_, check) => check.comment.as_ref(),
            Self::Foreign(_, key, _) => key.comment.as_ref(),
        }
    }

    /// The columns that it constrains.
    pub fn columns(self) -> Vec<&'a Column> {
        match self {
            Self::Key(table, index) => {
                index.positions().filter_map(|position| table.columns.get(position)).collect()
            }
            Self::Check(table, check) => check
                .condition
                .columns
                .iter()
                .filter_map(|id| table.columns.get(table.position_of(*id)?))
                .collect(),
            Self::Foreign(table, key, _) => {
                key.columns.iter().map(|position| &table.columns[*position]).collect()
            }
            Self::Domain(..) => Vec::new(),
        }
    }

    /// The columns that a foreign key refers to.
    pub fn parent_columns(self) -> Vec<&'a Column> {
        let Self::Foreign(_, key, parent) = self else { return Vec::new() };
        key.parent_columns.iter().filter_map(|id| parent.columns.get(parent.position_of(*id)?)).collect()
    }

    /// Its own index, or the one that a foreign key refers to.
    pub fn index(self) -> Option<&'a Index> {
        match self {
            Self::Key(_, index) => Some(index),
            Self::Foreign(_, key, parent) => parent.unique_index_on(&key.parent_columns),
            Self::Check(..) | Self::Domain(..) => None,
        }
    }
}

/// Its letter in `pg_constraint`, and its keywords.
pub fn spelling(action: Action) -> (&'static str, &'static str) {
    match action {
        Action::NoAction => ("a", "NO ACTION"),
        Action::Restrict => ("r", "RESTRICT"),
        Action::Cascade => ("c", "CASCADE"),
        Action::SetNull => ("n", "SET NULL"),
        Action::SetDefault => ("d", "SET DEFAULT"),
    }
}

fn numbers(columns: Vec<&Column>) -> Result<Value> {
    if columns.is_empty() {
        Ok(Value::Null)
    } else {
        Value::list(columns.into_iter().map(|column| number(column.id)))
    }
}

pub fn pg_constraint(directory: &Directory) -> Result<Vec<Row>> {
    let describe = |constraint: Constraint| {
        let (oid, (schema, name), deferral) = (constraint.oid(), constraint.address(), constraint.deferral());
        let common = row! {
            oid: oid, conname: name, connamespace: directory.schema_oid(schema), contype: constraint.kind().0,
            condeferrable: deferral != Deferral::NotDeferrable, condeferred: deferral == Deferral::InitiallyDeferred,
            convalidated: constraint.is_valid(), conrelid: constraint.table().map_or(Oid(0), |table| table.oid),
            conindid: constraint.index().map_or(Oid(0), |index| index.oid), conkey: numbers(constraint.columns())?,
            conislocal: true, connoinherit: constraint.kind().0 != "c", confupdtype: " ", confdeltype: " ", confmatchtype: " ",
        };
        let own = match constraint {
            Constraint::Key(..) => Row::new(),
            Constraint::Check(..) => row! { conbin: Node::Check(oid) },
            Constraint::Domain(ty, _) => row! { conbin: Node::Check(oid), contypid: ty.name.oid },
            Constraint::Foreign(table, key, parent) => row! {
                confrelid: parent.oid, confkey: numbers(constraint.parent_columns())?,
                confupdtype: spelling(key.on_update).0, confdeltype: spelling(key.on_delete).0,
                confmatchtype: if key.match_full { "f" } else { "s" },
                confdelsetcols: numbers(key.cleared.iter().map(|position| &table.columns[*position]).collect())?,
            },
        };
        Ok([common, own].concat())
    };
    all(directory).map(describe).collect()
}
