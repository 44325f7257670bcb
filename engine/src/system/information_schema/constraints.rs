//! The standard's views of constraints, in which NOT NULL counts as a check.

use super::{table_name, yes};
use crate::catalog::{Column, Deferral, IndexKind, Table};
use crate::system::constraints::{self, Constraint, spelling};
use crate::system::directory::number;
use crate::system::{Class, Directory, Row, definitions, row};

pub fn rows(directory: &Directory, view: &str) -> Vec<Row> {
    let named = |(schema, name): (&str, &str), own: Row| {
        [row! { constraint_catalog: &directory.database, constraint_schema: schema, constraint_name: name }, own].concat()
    };
    let mut rows = Vec::new();
    for constraint in constraints::all(directory) {
        rows.extend(
            describe(directory, view, constraint).into_iter().map(|own| named(constraint.address(), own)),
        );
    }
    for table in directory.catalog.tables() {
        for column in table.columns.iter().filter(|column| column.not_null) {
            let name = format!(
                "{}_{}_{}_not_null",
                directory.schema_oid(&table.schema).0,
                table.oid.0,
                number(column.id)
            );
            let own = match view {
                "table_constraints" => on_table(directory, table, "CHECK", Deferral::NotDeferrable),
                "check_constraints" => row! { check_clause: format!("{} IS NOT NULL", column.name) },
                _ => continue,
            };
            rows.push(named((&table.schema, &name), own));
        }
    }
    rows
}

fn timing(deferral: Deferral) -> Row {
    row! { is_deferrable: yes(deferral != Deferral::NotDeferrable), initially_deferred: yes(deferral == Deferral::InitiallyDeferred) }
}

fn on_table(directory: &Directory, table: &Table, kind: &str, deferral: Deferral) -> Row {
    [
        table_name(directory, Class::Table(table)),
        timing(deferral),
        row! { constraint_type: kind, enforced: "YES" },
    ]
    .concat()
}

fn describe(directory: &Directory, view: &str, constraint: Constraint) -> Vec<Row> {
    let of_table = |table| table_name(directory, Class::Table(table));
    let of_column = |table, column: &Column| [of_table(table), row! { column_name: &column.name }].concat();
    match (view, constraint) {
        (
            "table_constraints",
            Constraint::Key(table, _) | Constraint::Check(table, _) | Constraint::Foreign(table, ..),
        ) => {
            let unique = constraint
                .index()
                .filter(|index| constraint.kind().0 == "u" && index.kind != IndexKind::PrimaryKey);
            let nulls = row! { nulls_distinct: unique.map(|index| yes(!index.nulls_conflict)) };
            vec![[on_table(directory, table, constraint.kind().1, constraint.deferral()), nulls].concat()]
        }
        ("check_constraints", _) => definitions::condition(directory, constraint, false)
            .map(|text| row! { check_clause: format!("({text})") })
            .into_iter()
            .collect(),
        ("domain_constraints", Constraint::Domain(ty, _)) => {
            let own = row! { domain_catalog: &directory.database, domain_schema: &ty.name.schema, domain_name: &ty.name.name };
            vec![[own, timing(Deferral::NotDeferrable)].concat()]
        }
        ("constraint_table_usage", Constraint::Key(table, _) | Constraint::Foreign(_, _, table)) => {
            vec![of_table(table)]
        }
        ("constraint_column_usage", Constraint::Key(table, _) | Constraint::Check(table, _)) => {
            constraint.columns().into_iter().map(|column| of_column(table, column)).collect()
        }
        ("constraint_column_usage", Constraint::Foreign(_, _, parent)) => {
            constraint.parent_columns().into_iter().map(|column| of_column(parent, column)).collect()
        }
        ("key_column_usage", Constraint::Key(table, _) | Constraint::Foreign(table, ..)) => {
            let place_in_parent = |at: usize| {
                let Constraint::Foreign(_, key, parent) = constraint else { return None };
                constraint
                    .index()?
                    .positions()
                    .position(|position| parent.columns[position].id == key.parent_columns[at])
            };
            let describe = |(at, column)| {
                let own = row! { ordinal_position: at as i64 + 1, position_in_unique_constraint: place_in_parent(at).map(|place| place as i64 + 1) };
                [of_column(table, column), own].concat()
            };
            constraint.columns().into_iter().enumerate().map(describe).collect()
        }
        ("referential_constraints", Constraint::Foreign(_, key, parent)) => {
            let unique = constraint.index().filter(|index| index.is_constraint());
            vec![row! {
                unique_constraint_catalog: unique.map(|_| &directory.database), unique_constraint_schema: unique.map(|_| &parent.schema),
                unique_constraint_name: unique.map(|index| &index.name), match_option: if key.match_full { "FULL" } else { "NONE" },
                update_rule: spelling(key.on_update).1, delete_rule: spelling(key.on_delete).1,
            }]
        }
        _ => Vec::new(),
    }
}
