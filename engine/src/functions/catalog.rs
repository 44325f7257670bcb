//! The functions that tools call to read the catalog. What they say is worked out in [`crate::system`].

use super::array::stream;
use super::registry::Registry;
use super::{CallContext, typed};
use crate::catalog::{self, Object, TEMPORARY};
use crate::error::{Result, SqlState};
use crate::system::routines::{self, Procedure};
use crate::system::{self, Class, Directory, SystemRelation, definitions, reference};
use crate::types::Type::{Bool, Byte, Int4, Int8, Name, NodeTree, Oid, Regclass, Text};
use crate::types::text::{MAX_NAME_BYTES, from_byte};
use crate::types::{Array, Dimension, FullType, Type, Typmod, Value};

pub(super) fn register(r: &mut Registry) {
    register_names(r);
    register_definitions(r);
    register_comments(r);
    register_visibility(r);
    register_absences(r);
    register_sizes(r);
}

fn oid(value: &Value) -> Result<catalog::Oid> {
    Ok(catalog::Oid(if let Value::Label(label) = value { label.rank } else { value.as_int()? } as u64))
}

/// Whether the last argument asks for the pretty form.
fn is_pretty(a: &[Value]) -> bool {
    a.last().is_some_and(Value::is_true)
}

fn register_names(r: &mut Registry) {
    r.scalar("format_type", &[Oid, Int4], Text, |a, context| {
        let directory = context.directory()?;
        let Value::Int(number) = a[0] else { return Ok(Value::Null) };
        Ok(Value::from(match (directory.data_type(number as u32)?, &a[1]) {
            (None, _) => if number == 0 { "-" } else { "???" }.into(),
            (Some(ty), Value::Int(typmod)) => {
                directory.type_name(FullType { typmod: Typmod(*typmod as i32), ..ty })
            }
            (Some(ty), _) => directory.bare_type_name(ty),
        }))
    })
    .takes_nulls()
    .reads_catalog();
    for ty in Type::all().filter(|ty| ty.is_object_reference()) {
        let name =
            ["to_regclass", "to_regtype", "to_regproc", "to_regprocedure", "to_regnamespace", "to_regrole"];
        let Some(name) = name.into_iter().find(|name| name[3..] == *ty.internal_name()) else { continue };
        r.scalar(name, &[Text], ty, |a, context| {
            match reference::parse(&context.directory()?, typed(a)?.2, a[0].as_str()?) {
                Err(error)
                    if error.message.ends_with("does not exist")
                        || error.state == SqlState::AMBIGUOUS_FUNCTION =>
                {
                    Ok(Value::Null)
                }
                found => found,
            }
        })
        .takes_types()
        .reads_catalog();
    }
    r.scalar("oidvectortypes", &[Type::OidVector], Text, |a, context| {
        let directory = context.directory()?;
        let name = |oid: &Value| {
            Ok(reference::label(&directory, Type::Regtype, oid.as_int()? as u32)?.as_str()?.to_owned())
        };
        Ok(a[0].as_array()?.elements().iter().map(name).collect::<Result<Vec<_>>>()?.join(", ").into())
    })
    .reads_catalog();
    // What a subscript of a `name` reads.
    r.scalar("pg_name_bytes", &[Name], Type::Array(&Byte), |a, _| {
        let bytes = a[0].as_str()?.bytes().chain(std::iter::repeat(0)).take(MAX_NAME_BYTES + 1);
        Ok(Array::new(&[Dimension { lower: 0, length: MAX_NAME_BYTES + 1 }], bytes.map(from_byte).collect())?
            .into())
    });
    r.scalar("current_schemas", &[Bool], Type::Array(&Name), |a, context| {
        Value::list(context.directory()?.searched_schemas(a[0].is_true()))
    })
    .reads_catalog();
    r.scalar("pg_my_temp_schema", &[], Oid, |_, context| {
        Ok(context.directory()?.schema_oid(TEMPORARY).into())
    })
    .reads_catalog();
    r.scalar("pg_encoding_to_char", &[Int4], Name, |a, _| {
        Ok(if a[0] == system::UTF8_ENCODING.into() { "UTF8" } else { "" }.into())
    });
    r.scalar("pg_char_to_encoding", &[Name], Int4, |a, _| {
        Ok(if a[0].as_str()?.eq_ignore_ascii_case("utf8") { system::UTF8_ENCODING } else { -1 }.into())
    });
    r.set(
        "pg_options_to_table",
        &[Type::TEXT_ARRAY],
        Registry::columns(&[("option_name", Text), ("option_value", Text)]),
        |a, _| {
            let rows = a[0].as_array()?.elements().iter().flat_map(Value::as_str).map(|option| {
                let mut parts = option.splitn(2, '=');
                Value::record(vec![parts.next().into(), parts.next().into()])
            });
            rows.collect::<Result<_>>().map(stream)
        },
    );
    // JDBC finds the columns of a primary key with this.
    r.set(
        "information_schema._pg_expandarray",
        &[Type::Int2Vector],
        Registry::columns(&[("x", Type::Int2), ("n", Int4)]),
        |a, _| {
            let rows = a[0]
                .as_array()?
                .elements()
                .iter()
                .zip(1..)
                .map(|(element, place)| Value::record(vec![element.clone(), Value::Int(place)]));
            rows.collect::<Result<_>>().map(stream)
        },
    );
}

fn register_definitions(r: &mut Registry) {
    r.optional("pg_get_expr", (&[NodeTree, Oid, Bool], 2), Text, |a, context| {
        Ok(definitions::node(&context.directory()?, a[0].as_str()?, is_pretty(a)).into())
    })
    .reads_catalog();
    r.optional("pg_get_constraintdef", (&[Oid, Bool], 1), Text, |a, context| {
        Ok(definitions::constraint(&context.directory()?, oid(&a[0])?, is_pretty(a)).into())
    })
    .reads_catalog();
    for arguments in [&[Oid][..], &[Oid, Int4, Bool]] {
        r.scalar("pg_get_indexdef", arguments, Text, |a, context| {
            let directory = &context.directory()?;
            let Some(Class::Index(table, index)) = directory.class(oid(&a[0])?) else {
                return Ok(Value::Null);
            };
            Ok(Value::from(match a.get(1).map_or(Ok(0), Value::as_int)? {
                0 => definitions::index(directory, table, index, is_pretty(a)),
                column => {
                    definitions::index_column(directory, table, index, (column - 1) as usize, is_pretty(a))
                        .unwrap_or_default()
                }
            }))
        })
        .reads_catalog();
    }
    for arguments in [&[Oid][..], &[Oid, Bool], &[Oid, Int4], &[Text], &[Text, Bool]] {
        r.scalar("pg_get_viewdef", arguments, Text, |a, context| {
            let directory = &context.directory()?;
            let view = if let Value::Text(name) = &a[0] {
                &reference::parse(directory, Regclass, name)?
            } else {
                &a[0]
            };
            let Some(Object::View(view)) = directory.catalog.object(oid(view)?) else {
                return Ok(Value::Null);
            };
            Ok(definitions::view(directory, view, a.get(1).is_some_and(|pretty| *pretty != false.into()))
                .into())
        })
        .reads_catalog();
    }
    r.scalar("pg_get_function_arguments", &[Oid], Text, |a, context| {
        of_procedure(a, context, |own, directory| Some(own.arguments(directory, true)))
    })
    .reads_catalog();
    r.scalar("pg_get_function_identity_arguments", &[Oid], Text, |a, context| {
        of_procedure(a, context, |own, directory| Some(own.arguments(directory, false)))
    })
    .reads_catalog();
    r.scalar("pg_get_function_result", &[Oid], Text, |a, context| {
        of_procedure(a, context, |own, directory| Some(own.result(directory)))
    })
    .reads_catalog();
    r.scalar("pg_get_function_sqlbody", &[Oid], Text, |a, context| {
        of_procedure(a, context, |own, directory| {
            if let Procedure::Stored(routine) = own { routines::sql_body(directory, routine) } else { None }
        })
    })
    .reads_catalog();
    r.scalar("pg_get_functiondef", &[Oid], Text, |a, context| {
        of_procedure(a, context, |own, directory| {
            if let Procedure::Stored(routine) = own {
                Some(routines::definition(directory, routine))
            } else {
                None
            }
        })
    })
    .reads_catalog();
}

fn of_procedure<T: Into<Value>>(
    a: &[Value],
    context: &mut dyn CallContext,
    describe: fn(Procedure, &Directory) -> Option<T>,
) -> Result<Value> {
    let directory = &context.directory()?;
    Ok(Procedure::find(directory, oid(&a[0])?).and_then(|procedure| describe(procedure, directory)).into())
}

fn register_comments(r: &mut Registry) {
    r.optional("obj_description", (&[Oid, Name], 1), Text, |a, context| {
        let catalog = a.get(1).map(Value::as_str).transpose()?;
        let catalog =
            catalog.map(|name| SystemRelation::named("pg_catalog", name).map_or(0, |relation| relation.oid));
        Ok(system::comment(&context.directory()?, catalog, oid(&a[0])?, 0).into())
    })
    .reads_catalog();
    r.scalar("col_description", &[Oid, Int4], Text, |a, context| {
        Ok(system::comment(&context.directory()?, None, oid(&a[0])?, a[1].as_int()?).into())
    })
    .reads_catalog();
    r.scalar("shobj_description", &[Oid, Name], Text, |a, context| {
        if a[1] == "pg_authid".into() {
            let directory = context.directory()?;
            return Ok(directory
                .roles()
                .all()
                .find(|role| a[0] == role.id.into())
                .and_then(|role| role.comment.as_ref())
                .into());
        }
        let databases = context.databases()?.into_iter().filter(|_| a[1] == "pg_database".into());
        Ok(databases
            .into_iter()
            .find(|database| a[0] == database.group.0.into())
            .and_then(|database| database.comment)
            .into())
    })
    .reads_catalog();
}

fn register_visibility(r: &mut Registry) {
    r.scalar("pg_table_is_visible", &[Oid], Bool, |a, context| {
        let directory = context.directory()?;
        Ok(directory.class(oid(&a[0])?).map(|class| directory.class_name(class).schema.is_none()).into())
    })
    .reads_catalog();
    r.scalar("pg_type_is_visible", &[Oid], Bool, |a, context| {
        let directory = context.directory()?;
        Ok(directory.data_type(a[0].as_int()? as u32)?.map(|ty| directory.is_type_visible(ty)).into())
    })
    .reads_catalog();
    r.scalar("pg_function_is_visible", &[Oid], Bool, |a, context| {
        of_procedure(a, context, |own, directory| Some(own.is_visible(directory)))
    })
    .reads_catalog();
    // All of these that there are belong to `pg_catalog`.
    r.scalar(
        "pg_collation_is_visible pg_operator_is_visible pg_opclass_is_visible pg_opfamily_is_visible pg_conversion_is_visible \
         pg_statistics_obj_is_visible pg_ts_config_is_visible pg_ts_dict_is_visible pg_ts_parser_is_visible pg_ts_template_is_visible",
        &[Oid], Bool, |_, _| Ok(true.into()),
    );
}

/// What follows from there being one tablespace, and no triggers, partitions or publications.
fn register_absences(r: &mut Registry) {
    r.optional("pg_get_triggerdef pg_get_ruledef", (&[Oid, Bool], 1), Text, |_, _| Ok(Value::Null));
    r.scalar("pg_get_partkeydef pg_get_partition_constraintdef pg_get_statisticsobjdef pg_get_statisticsobjdef_columns", &[Oid], Text, |_, _| Ok(Value::Null));
    r.set("pg_partition_ancestors", &[Regclass], Regclass, |_, _| Ok(stream(Vec::new()))).column("relid");
    r.scalar("pg_relation_is_publishable", &[Regclass], Bool, |_, _| Ok(false.into()));
    r.scalar("pg_is_other_temp_schema", &[Oid], Bool, |_, _| Ok(false.into()));
    r.scalar("pg_is_in_recovery", &[], Bool, |_, _| Ok(false.into()));
    r.scalar("pg_tablespace_location", &[Oid], Text, |_, _| Ok("".into()));
}

fn register_sizes(r: &mut Registry) {
    r.scalar("pg_relation_size pg_table_size", &[Regclass], Int8, |a, context| size(a, context, true, false))
        .reads_catalog();
    r.scalar("pg_indexes_size", &[Regclass], Int8, |a, context| size(a, context, false, true))
        .reads_catalog();
    r.scalar("pg_total_relation_size", &[Regclass], Int8, |a, context| size(a, context, true, true))
        .reads_catalog();
    r.scalar("pg_size_pretty", &[Int8], Text, |a, _| {
        let bytes = i128::from(a[0].as_int()?);
        let scaled = (0..)
            .zip(["bytes", "kB", "MB", "GB", "TB", "PB"])
            .map(|(power, unit)| ((((bytes.abs() * 2) >> (10 * power)) + 1) / 2, unit));
        let (count, unit) = scaled
            .reduce(|chosen, next| if chosen.0 < 10 * 1024 { chosen } else { next })
            .unwrap_or_default();
        Ok(format!("{} {unit}", count * bytes.signum()).into())
    });
}

/// A primary key has no size of its own, since it is the order of its table's rows.
fn size(a: &[Value], context: &mut dyn CallContext, own: bool, indexes: bool) -> Result<Value> {
    let (directory, mut spaces) = (context.directory()?, Vec::new());
    match directory.class(oid(&a[0])?) {
        None => return Ok(Value::Null),
        Some(Class::Table(table)) => {
            spaces.extend(own.then_some(table.space));
            spaces.extend(table.secondary_indexes().filter(|_| indexes).map(|index| index.space));
        }
        Some(Class::Index(_, index)) => spaces.extend((own && !index.is_primary()).then_some(index.space)),
        Some(_) => {}
    }
    Ok(Value::Int(spaces.into_iter().map(|space| context.estimate_bytes(space)).sum::<Result<u64>>()? as i64))
}
