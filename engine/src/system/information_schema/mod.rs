//! The SQL standard's views. Their columns have the types that PostgreSQL's domains for them are over.
//! They list only the tables, columns, sequences, functions and schemas that the role has some privilege on.

mod columns;
mod constraints;
mod privileges;

use self::privileges::is_accessible;
use super::{Class, Directory, Row, classes, data_types, definitions, row};
use crate::access::Extent;
use crate::catalog::{ArgumentMode, Namespace, Routine, RoutineBody, Sequence, View};
use crate::error::Result;
use crate::functions::Volatility;

pub fn rows(directory: &Directory, view: &str) -> Result<Vec<Row>> {
    let database = directory.database.as_str();
    let is_seen = |oid| is_accessible(directory, oid, Extent::AnyColumn);
    let relations =
        || directory.classes().filter(|class| matches!(class.kind(), "r" | "v") && is_seen(class.oid()));
    let routines = || super::routines::stored(directory).filter(|routine| is_seen(routine.oid));
    let views = || classes::views(directory).filter(|view| is_seen(view.oid));
    Ok(match view {
        "information_schema_catalog_name" => vec![row! { catalog_name: database }],
        "schemata" => {
            let describe = |(oid, name)| row! { catalog_name: database, schema_name: name, schema_owner: directory.owner_name(oid) };
            directory.schemas().filter(|(oid, _)| directory.catalog.object(*oid).is_none() || is_seen(*oid)).map(describe).collect()
        }
        "character_sets" => vec![row! { character_set_name: "UTF8", character_repertoire: "UCS", form_of_use: "UTF8", default_collate_catalog: database }],
        "collations" => data_types::COLLATIONS
            .map(|(_, name)| row! { collation_catalog: database, collation_schema: "pg_catalog", collation_name: name, pad_attribute: "NO PAD" })
            .into(),
        "tables" => relations().map(|class| describe_table(directory, class)).collect(),
        "columns" => relations().flat_map(|class| columns::of_class(directory, class)).collect(),
        "domains" => columns::domains(directory),
        "table_privileges" | "role_table_grants" => relations().flat_map(|class| privileges::of_table(directory, class, view == "table_privileges")).collect(),
        "column_privileges" | "role_column_grants" => relations().flat_map(|class| privileges::of_columns(directory, class, view == "column_privileges")).collect(),
        "enabled_roles" => privileges::enabled_roles(directory),
        "applicable_roles" => privileges::applicable_roles(directory),
        "views" => views().map(|view| describe_view(directory, view)).collect(),
        "view_table_usage" => views().flat_map(|view| usage(directory, view, false)).collect(),
        "view_column_usage" => views().flat_map(|view| usage(directory, view, true)).collect(),
        "sequences" => {
            let listed = classes::sequences(directory).filter(|sequence| is_seen(sequence.oid) && !classes::is_identity(directory, sequence));
            listed.map(|sequence| describe_sequence(directory, sequence)).collect()
        }
        "routines" => routines().map(|routine| describe_routine(directory, routine)).collect(),
        "parameters" => routines().flat_map(|routine| parameters(directory, routine)).collect(),
        _ => constraints::rows(directory, view),
    })
}

fn yes(truth: bool) -> &'static str {
    if truth { "YES" } else { "NO" }
}

fn table_name(directory: &Directory, class: Class) -> Row {
    row! { table_catalog: &directory.database, table_schema: class.address().0, table_name: class.address().1 }
}

fn is_updatable(class: Class) -> bool {
    match class {
        Class::View(view) => crate::bind::view::why_not_updatable(view) == Ok(None),
        other => matches!(other, Class::Table(_)),
    }
}

fn describe_table(directory: &Directory, class: Class) -> Row {
    let kind = match class.kind() {
        _ if class.oid().is_temporary() => "LOCAL TEMPORARY",
        "v" => "VIEW",
        _ => "BASE TABLE",
    };
    [
        table_name(directory, class),
        row! { table_type: kind, is_insertable_into: yes(is_updatable(class)), is_typed: "NO" },
    ]
    .concat()
}

fn describe_view(directory: &Directory, view: &View) -> Row {
    let is_updatable = yes(is_updatable(Class::View(view)));
    let own = row! {
        view_definition: definitions::view(directory, view, false),
        check_option: view.options.get("check_option").map_or("NONE".into(), |option| option.to_uppercase()),
        is_updatable: is_updatable, is_insertable_into: is_updatable,
        is_trigger_updatable: "NO", is_trigger_deletable: "NO", is_trigger_insertable_into: "NO",
    };
    [table_name(directory, Class::View(view)), own].concat()
}

/// The relations that a view reads, or their columns.
fn usage(directory: &Directory, view: &View, by_column: bool) -> Vec<Row> {
    let mut rows = Vec::new();
    for binding in view.query.bindings.iter().filter(|binding| binding.namespace == Namespace::Relation) {
        let Some(class @ (Class::Table(_) | Class::View(_))) = directory.class(binding.oid) else { continue };
        let names = [
            row! { view_catalog: &directory.database, view_schema: &view.schema, view_name: &view.name },
            table_name(directory, class),
        ]
        .concat();
        let used = class.columns().into_iter().filter(|column| binding.used.contains(&column.id));
        let found: Vec<_> = if by_column {
            used.map(|column| [names.clone(), row! { column_name: column.name }].concat()).collect()
        } else {
            vec![names]
        };
        rows.extend(found.into_iter().filter(|row| !rows.contains(row)).collect::<Vec<_>>());
    }
    rows
}

fn describe_sequence(directory: &Directory, own: &Sequence) -> Row {
    row! {
        sequence_catalog: &directory.database, sequence_schema: &own.schema, sequence_name: &own.name, data_type: own.data_type.name(),
        numeric_precision: i32::from(own.data_type.size_bytes()) * 8, numeric_precision_radix: 2, numeric_scale: 0,
        start_value: own.start.to_string(), minimum_value: own.min.to_string(), maximum_value: own.max.to_string(),
        increment: own.increment.to_string(), cycle_option: yes(own.cycle),
    }
}

fn specific_name(directory: &Directory, routine: &Routine) -> Row {
    row! { specific_catalog: &directory.database, specific_schema: &routine.schema, specific_name: format!("{}_{}", routine.name, routine.oid.0) }
}

fn describe_routine(directory: &Directory, routine: &Routine) -> Row {
    let own = row! {
        routine_catalog: &directory.database, routine_schema: &routine.schema, routine_name: &routine.name, routine_type: "FUNCTION",
        data_type: columns::kind_of(routine.result), type_udt_catalog: &directory.database, type_udt_schema: super::schema_of(routine.result),
        type_udt_name: data_types::internal_name(routine.result), dtd_identifier: "0", routine_body: "SQL",
        routine_definition: if let RoutineBody::Text(text) = &routine.body { text } else { "" },
        external_language: "SQL", parameter_style: "GENERAL", is_deterministic: yes(routine.volatility == Volatility::Immutable),
        sql_data_access: "MODIFIES", is_null_call: yes(routine.is_strict), schema_level_routine: "YES", max_dynamic_result_sets: 0,
        security_type: if routine.is_definers() { "DEFINER" } else { "INVOKER" }, as_locator: "NO", is_udt_dependent: "NO",
    };
    [specific_name(directory, routine), own].concat()
}

fn parameters(directory: &Directory, routine: &Routine) -> Vec<Row> {
    let rows = (1..).zip(&routine.arguments).map(|(position, argument): (i32, _)| {
        let mode = match argument.mode {
            ArgumentMode::In | ArgumentMode::Variadic => "IN",
            ArgumentMode::Out | ArgumentMode::Table => "OUT",
            ArgumentMode::InOut => "INOUT",
        };
        let own = row! {
            ordinal_position: position, parameter_mode: mode, is_result: "NO", as_locator: "NO", parameter_name: argument.name.as_ref(),
            dtd_identifier: position.to_string(), parameter_default: super::routines::default(directory, argument),
        };
        [specific_name(directory, routine), columns::type_name(directory, argument.data_type), own].concat()
    });
    rows.collect()
}
