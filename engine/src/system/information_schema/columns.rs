//! `columns` and `domains`, which describe a type in the standard's terms.

use super::{is_updatable, table_name, yes};
use crate::access::Extent;
use crate::catalog::{Column, Generated, Object};
use crate::system::directory::number;
use crate::system::{Class, Directory, Row, classes, data_types, definitions, row, schema_of};
use crate::types::{FullType, Type, Typmod};

const MAX_STRING_BYTES: i64 = 1 << 30;

/// `data_type`.
pub fn kind_of(ty: FullType) -> String {
    match ty.base {
        base if base.element().is_some() => "ARRAY".into(),
        _ if schema_of(ty) != "pg_catalog" => "USER-DEFINED".into(),
        base => base.name(),
    }
}

pub fn type_name(directory: &Directory, ty: FullType) -> Row {
    row! { data_type: kind_of(ty), udt_catalog: &directory.database, udt_schema: schema_of(ty), udt_name: data_types::internal_name(ty) }
}

fn describe_type(directory: &Directory, ty: FullType) -> Row {
    let is_bounded = ty.typmod != Typmod::NONE;
    let bounds = match ty.base {
        Type::Text | Type::Varchar | Type::Char => {
            let length = is_bounded.then(|| ty.length() as i64);
            row! { character_maximum_length: length, character_octet_length: length.map_or(MAX_STRING_BYTES, |length| length * 4) }
        }
        Type::Int2 | Type::Int4 | Type::Int8 => {
            row! { numeric_precision: i32::from(ty.base.size_bytes()) * 8, numeric_precision_radix: 2, numeric_scale: 0 }
        }
        Type::Float4 => row! { numeric_precision: f32::MANTISSA_DIGITS, numeric_precision_radix: 2 },
        Type::Float8 => row! { numeric_precision: f64::MANTISSA_DIGITS, numeric_precision_radix: 2 },
        Type::Numeric => {
            let (precision, scale) = is_bounded.then(|| ty.precision_and_scale()).unzip();
            row! { numeric_precision: precision, numeric_precision_radix: 10, numeric_scale: scale }
        }
        Type::Date => row! { datetime_precision: 0 },
        Type::Time | Type::TimeTz | Type::Timestamp | Type::TimestampTz | Type::Interval => {
            let name = FullType { domain: None, ..ty }.to_string();
            row! { datetime_precision: (ty.typmod.0 & 0xffff).min(6), interval_type: name.strip_prefix("interval ").map(str::to_uppercase) }
        }
        _ => Row::new(),
    };
    [type_name(directory, ty), bounds].concat()
}

pub fn of_class(directory: &Directory, class: Class) -> Vec<Row> {
    let (columns, is_updatable) = (class.columns(), is_updatable(class));
    let describe = |column: &Column| {
        let (expression, mut ty) =
            (definitions::default(directory, &columns, column, false), column.data_type);
        let mut own = row! {
            column_name: &column.name, ordinal_position: number(column.id), dtd_identifier: number(column.id).to_string(),
            column_default: expression.clone().filter(|_| column.generated.is_none()), is_nullable: yes(!column.not_null),
            is_self_referencing: "NO", is_identity: yes(column.is_identity()), identity_cycle: "NO", is_updatable: yes(is_updatable),
            is_generated: if column.is_computed() { "ALWAYS" } else { "NEVER" }, generation_expression: expression.filter(|_| column.is_computed()),
        };
        if let Some(collation) = &column.collation {
            own.extend(row! { collation_catalog: &directory.database, collation_schema: "pg_catalog", collation_name: collation });
        }
        if let Some(Object::Type(user_type)) = directory.catalog.type_by_oid(ty.oid())
            && let Some(domain) = user_type.domain.as_ref().filter(|_| user_type.name.oid == ty.oid())
        {
            own.extend(row! {
                domain_catalog: &directory.database, domain_schema: &user_type.name.schema, domain_name: &user_type.name.name,
                is_nullable: yes(!column.not_null && !domain.not_null),
            });
            ty = domain.base;
        }
        if column.is_identity()
            && let Some(sequence) = classes::sequences(directory)
                .find(|sequence| sequence.owner == Some((class.oid(), column.id)))
        {
            own.extend(row! {
                identity_generation: if column.generated == Some(Generated::Always) { "ALWAYS" } else { "BY DEFAULT" },
                identity_start: sequence.start.to_string(), identity_increment: sequence.increment.to_string(),
                identity_maximum: sequence.max.to_string(), identity_minimum: sequence.min.to_string(), identity_cycle: yes(sequence.cycle),
            });
        }
        [table_name(directory, class), describe_type(directory, ty), own].concat()
    };
    columns
        .iter()
        .filter(|column| super::is_accessible(directory, class.oid(), Extent::Column(column.id)))
        .map(describe)
        .collect()
}

pub fn domains(directory: &Directory) -> Vec<Row> {
    let describe = |object: &Object| {
        let Object::Type(ty) = object else { return None };
        let own = row! {
            domain_catalog: &directory.database, domain_schema: &ty.name.schema, domain_name: &ty.name.name,
            domain_default: definitions::domain_default(directory, ty, false), dtd_identifier: "1",
        };
        Some([describe_type(directory, ty.domain.as_ref()?.base), own].concat())
    };
    directory.catalog.objects().filter_map(describe).collect()
}
