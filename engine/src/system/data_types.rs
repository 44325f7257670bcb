//! The relations that describe types, and what goes with them: casts, collations and operator classes.

use super::classes::BTREE_OID;
use super::definitions::{self, Node};
use super::{Directory, PG_CATALOG_OID, Row, SUPERUSER_OID, routines, row, schema_of};
use crate::catalog::{Column, Object, Oid};
use crate::error::Result;
use crate::functions::{Cast, Coercion};
use crate::types::{Category, Enum, FullType, Type};

const DEFAULT_COLLATION_OID: u32 = 100;
const C_COLLATION_OID: u32 = 950;
/// All of them sort by bytes.
pub const COLLATIONS: [(u32, &str); 5] = [
    (DEFAULT_COLLATION_OID, "default"),
    (C_COLLATION_OID, "C"),
    (951, "POSIX"),
    (12_340, "ucs_basic"),
    (12_341, "C.utf8"),
];

const FIRST_OPERATOR_CLASS_OID: u32 = 10_000;
const PATTERN_CLASSES: [(&str, Type); 3] = [
    ("text_pattern_ops", Type::Text),
    ("varchar_pattern_ops", Type::Text),
    ("bpchar_pattern_ops", Type::Char),
];

/// How PostgreSQL would lay a value out, which tools compare between a column and its type.
pub struct Layout {
    pub is_by_value: bool,
    pub alignment: &'static str,
    pub storage: &'static str,
}

impl Layout {
    pub fn of(ty: Type) -> Self {
        let alignment = match (ty.size_bytes(), ty) {
            (1 | 64 | -2, _) | (_, Type::Uuid) => "c",
            (2, _) => "s",
            (8 | 16, _) | (_, Type::TimeTz | Type::Record | Type::Composite(_)) => "d",
            (_, Type::Array(element)) if Self::of(*element).alignment == "d" => "d",
            _ => "i",
        };
        let storage = match ty {
            Type::Numeric | Type::Inet | Type::Cidr => "m",
            Type::Int2Vector | Type::OidVector => "p",
            _ if ty.size_bytes() == -1 => "x",
            _ => "p",
        };
        Self { is_by_value: (1..=8).contains(&ty.size_bytes()), alignment, storage }
    }
}

fn type_collation_oid(ty: Type) -> u32 {
    match ty.element().unwrap_or(ty) {
        Type::Name => C_COLLATION_OID,
        Type::Text | Type::Varchar | Type::Char | Type::NodeTree => DEFAULT_COLLATION_OID,
        _ => 0,
    }
}

pub fn collation_oid(column: &Column) -> u32 {
    let named = COLLATIONS.iter().find(|(_, name)| Some(*name) == column.collation.as_deref());
    named.map_or(type_collation_oid(column.data_type.base), |(oid, _)| *oid)
}

/// `typname`.
pub fn internal_name(ty: FullType) -> String {
    let (name, is_array) = match ty.domain {
        Some(domain) => (domain.name.name.as_str(), domain.of_elements),
        None => (ty.base.internal_name(), matches!(ty.base, Type::Array(_))),
    };
    format!("{}{name}", if is_array { "_" } else { "" })
}

pub fn pg_type(directory: &Directory) -> Result<Vec<Row>> {
    let built_in = Type::all().map(|ty| Ok((FullType::from(ty), None)));
    let stored = directory
        .catalog
        .objects()
        .filter_map(|object| Some(object.data_type().transpose()?.map(|ty| (ty, Some(object)))));
    let mut rows = Vec::new();
    for entry in built_in.chain(stored) {
        let (ty, object) = entry?;
        let array = ty.array().ok();
        let mut own = describe(directory, ty);
        if let Some(Object::Type(_)) = object {
            own.extend(row! { typacl: directory.acl_of(Oid(ty.oid().into()))? });
        }
        own.extend(row! { typarray: array.map_or(0, FullType::oid) });
        own.extend(match object {
            Some(Object::Type(user_type)) if let Some(domain) = &user_type.domain => row! {
                typtype: "d", typelem: 0, typispreferred: false, typnotnull: domain.not_null, typbasetype: domain.base.oid(),
                typtypmod: if domain.base.domain.is_some() { -1 } else { ty.typmod.0 },
                typndims: i32::from(ty.base.element().is_some()),
                typdefaultbin: domain.default.as_ref().map(|_| Node::DomainDefault(Oid(ty.oid().into()))),
                typdefault: definitions::domain_default(directory, user_type, false),
            },
            Some(object) if ty.base.is_row() => row! { typrelid: object.oid() },
            _ => Row::new(),
        });
        rows.push(own);
        rows.extend(array.map(|array| [describe(directory, array), row! { typelem: ty.oid() }].concat()));
    }
    Ok(rows)
}

fn describe(directory: &Directory, ty: FullType) -> Row {
    let (base, layout, [input, output, receive, send]) =
        (ty.base, Layout::of(ty.base), routines::converters(ty));
    let kind = match base.category() {
        Category::Enum => "e",
        Category::Composite => "c",
        Category::Pseudo | Category::Unknown => "p",
        _ => "b",
    };
    row! {
        oid: ty.oid(), typname: internal_name(ty), typnamespace: directory.schema_oid(schema_of(ty)), typowner: directory.owner(directory.catalog.type_by_oid(ty.oid()).map_or(Oid(0), Object::oid)),
        typlen: i32::from(base.size_bytes()), typbyval: layout.is_by_value, typalign: layout.alignment, typstorage: layout.storage,
        typtype: kind, typcategory: char::from(base.category() as u8).to_string(), typispreferred: base.is_preferred(),
        typisdefined: true, typdelim: ",", typelem: base.element().map_or(0, Type::oid), typtypmod: -1,
        typinput: input, typoutput: output, typreceive: receive, typsend: send, typcollation: type_collation_oid(base),
    }
}

/// Labels have no OIDs of their own, so they are counted.
pub fn pg_enum(directory: &Directory) -> Vec<Row> {
    let enums = directory.catalog.objects().filter_map(|object| match object {
        Object::Type(ty) if let (Type::Enum(definition), None) = (ty.data_type.base, &ty.domain) => {
            Some(definition)
        }
        _ => None,
    });
    let labels = enums.flat_map(|definition| {
        // Ranks can be closer together than a `real` can tell, and then only their order is shown.
        let orders: Vec<_> = definition.labels.iter().map(|label| (label.rank as f64 / Enum::RANK_STEP as f64) as f32).collect();
        let is_distinct = orders.is_sorted_by(|earlier, later| earlier < later);
        definition.labels.iter().enumerate().map(move |(at, label)| {
            row! { enumtypid: definition.name.oid, enumsortorder: if is_distinct { orders[at] } else { (at + 1) as f32 }, enumlabel: &*label.name }
        })
    });
    (1u32 << 31..).zip(labels).map(|(oid, label)| [row! { oid: oid }, label].concat()).collect()
}

/// As in PostgreSQL, the conversions by way of text, which every type has, are left out.
pub fn pg_cast() -> Vec<Row> {
    let pairs = Type::all().flat_map(|source| Type::all().map(move |target| (source, target)));
    let casts = pairs.filter(|(source, target)| source != target && *source != Type::Unknown).filter_map(|(source, target)| {
        let contexts = [(Coercion::Implicit, "i"), (Coercion::Assignment, "a"), (Coercion::Explicit, "e")];
        let (cast, context) = contexts.into_iter().find_map(|(coercion, letter)| Some((Cast::find(source, target, coercion)?, letter)))?;
        let is_textual = (source.category() == Category::String) != (target.category() == Category::String);
        let method = if cast.is_noop() { "b" } else { "f" };
        (!is_textual || context == "i").then(|| row! { castsource: source.oid(), casttarget: target.oid(), castcontext: context, castmethod: method })
    });
    (10_000u32..).zip(casts).map(|(oid, cast)| [row! { oid: oid }, cast].concat()).collect()
}

pub fn pg_collation() -> Vec<Row> {
    let describe = |(oid, name): (u32, &str)| {
        let locale = (oid != DEFAULT_COLLATION_OID).then_some(if name == "ucs_basic" { "C" } else { name });
        row! {
            oid: oid, collname: name, collnamespace: PG_CATALOG_OID, collowner: SUPERUSER_OID, collisdeterministic: true,
            collprovider: if locale.is_some() { "c" } else { "d" }, collencoding: -1, collcollate: locale, collctype: locale,
        }
    };
    COLLATIONS.map(describe).into()
}

/// Each class's OID, name and type, and whether it is the type's default.
fn operator_classes() -> impl Iterator<Item = (u32, (String, Type, bool))> {
    let is_indexed = |ty: &Type| ty.is_storable() && ty.is_comparable() && *ty != Type::Varchar;
    let defaults = Type::all().filter(is_indexed).chain([Type::AnyArray, Type::AnyEnum, Type::Record]);
    let defaults =
        defaults.map(|ty| (format!("{}_ops", ty.internal_name().trim_start_matches("any")), ty, true));
    (FIRST_OPERATOR_CLASS_OID..)
        .zip(defaults.chain(PATTERN_CLASSES.map(|(name, ty)| (name.to_owned(), ty, false))))
}

pub fn operator_class_oid(key: Type, named: Option<&String>) -> u32 {
    let key = match key {
        Type::Varchar => Type::Text,
        Type::Array(_) => Type::AnyArray,
        Type::Enum(_) => Type::AnyEnum,
        Type::Composite(_) => Type::Record,
        other => other,
    };
    let found = operator_classes().find(|(_, (name, ..))| Some(name) == named);
    found.or_else(|| operator_classes().find(|(_, (_, ty, _))| *ty == key)).map_or(0, |(oid, _)| oid)
}

pub fn pg_opclass() -> Vec<Row> {
    let describe = |(oid, (name, ty, is_default)): (u32, (String, Type, bool))| {
        row! { oid: oid, opcmethod: BTREE_OID, opcname: name, opcnamespace: PG_CATALOG_OID, opcowner: SUPERUSER_OID, opcintype: ty.oid(), opcdefault: is_default }
    };
    operator_classes().map(describe).collect()
}
