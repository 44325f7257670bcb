//! Functions and operators, built in or not: their rows, and their declarations.

use std::sync::LazyLock;

use super::classes::{option_list, vector};
use super::{Directory, PG_CATALOG_OID, Row, SUPERUSER_OID, deparse, row};
use crate::catalog::{Argument, ArgumentMode, Object, Oid, Routine, RoutineBody};
use crate::error::Result;
use crate::functions::{self, Body, Function, QualifiedName, Volatility, quote_identifier, quote_literal};
use crate::types::{FullType, Label, Type, Value};

pub(super) const INTERNAL_LANGUAGE_OID: u32 = 12;
pub(super) const SQL_LANGUAGE_OID: u32 = 14;

/// What is built in is numbered by its place, so a release may change the numbers.
const FIRST_CONVERTER_OID: u32 = 1000;
const FIRST_FUNCTION_OID: u32 = 2000;
const CONVERSIONS: [&str; 4] = ["in", "out", "recv", "send"];

/// The functions by which PostgreSQL reads and writes each type. None can be called, but drivers tell an
/// array from an enum by their names.
static CONVERTERS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let stems = Type::all().map(|ty| stem(ty.into())).chain(["array_", "enum_", "domain_"].map(String::from));
    stems.flat_map(|stem| CONVERSIONS.map(|suffix| format!("{stem}{suffix}"))).collect()
});

fn stem(ty: FullType) -> String {
    use Type::*;
    match ty.base {
        _ if ty.domain.is_some_and(|domain| !domain.of_elements) => "domain_".into(),
        Array(_) => "array_".into(),
        Enum(_) => "enum_".into(),
        Composite(_) => "record_".into(),
        Bool | Int2 | Int4 | Int8 | Float4 | Float8 | Text | Varchar | Char | Name | Bytea | Byte | Oid
        | Xid => ty.base.internal_name().into(),
        other => format!("{}_", other.internal_name()),
    }
}

pub(super) fn converters(ty: FullType) -> [Value; 4] {
    let input = format!("{}in", stem(ty));
    let first = CONVERTERS.iter().position(|name| *name == input).unwrap_or(0);
    std::array::from_fn(|at| {
        Value::Label(Label {
            rank: i64::from(FIRST_CONVERTER_OID) + (first + at) as i64,
            name: CONVERTERS[first + at].as_str().into(),
        })
    })
}

fn built_in() -> impl Iterator<Item = (u32, &'static Function)> {
    (FIRST_FUNCTION_OID..).zip(functions::all_functions().filter(|function| function.schema != "quire"))
}

/// A row of `pg_proc`.
#[derive(Clone, Copy)]
pub enum Procedure<'a> {
    Converter(&'static str),
    BuiltIn(&'static Function),
    Stored(&'a Routine),
}

pub fn all(directory: &Directory) -> impl Iterator<Item = (Oid, Procedure<'_>)> {
    let converters = (FIRST_CONVERTER_OID..).zip(CONVERTERS.iter().map(|name| Procedure::Converter(name)));
    let functions = built_in()
        .filter(|(_, function)| !function.is_operator())
        .map(|(oid, function)| (oid, Procedure::BuiltIn(function)));
    let fixed = converters.chain(functions).map(|(oid, procedure)| (Oid(oid.into()), procedure));
    fixed.chain(stored(directory).map(|routine| (routine.oid, Procedure::Stored(routine))))
}

pub(super) fn stored(directory: &Directory) -> impl Iterator<Item = &Routine> {
    directory
        .catalog
        .objects()
        .filter_map(|object| if let Object::Function(routine) = object { Some(&**routine) } else { None })
}

impl<'a> Procedure<'a> {
    pub fn find(directory: &'a Directory, oid: Oid) -> Option<Self> {
        let stored = directory.catalog.routine(oid).map(|routine| Self::Stored(routine));
        stored.or_else(|| all(directory).find(|(known, _)| *known == oid).map(|(_, procedure)| procedure))
    }

    pub fn address(self) -> (&'a str, &'a str) {
        match self {
            Self::Converter(name) => ("pg_catalog", name),
            Self::BuiltIn(function) => (function.schema, function.name),
            Self::Stored(routine) => (&routine.schema, &routine.name),
        }
    }

    pub fn signature(self) -> Vec<FullType> {
        match self {
            Self::Converter(_) => Vec::new(),
            Self::BuiltIn(function) => function.arguments.iter().map(|ty| (*ty).into()).collect(),
            Self::Stored(routine) => routine.signature(),
        }
    }

    /// Whether a call without a schema would find it, and not another of the same name and arguments.
    pub fn is_visible(self, directory: &Directory) -> bool {
        let (own, name) = self.address();
        let has_it = |schema: &&str| {
            *schema == own
                || directory
                    .catalog
                    .routines_named(schema, name)
                    .any(|other| other.signature() == self.signature())
        };
        directory.path.candidates(&directory.catalog, None).find(has_it) == Some(own)
    }

    pub fn name(self, directory: &Directory) -> QualifiedName {
        let (schema, name) = self.address();
        QualifiedName {
            schema: (!self.is_visible(directory)).then(|| schema.to_owned()),
            name: name.to_owned(),
        }
    }

    /// What goes between the parentheses of CREATE FUNCTION or, without defaults, of DROP FUNCTION.
    pub fn arguments(self, directory: &Directory, with_defaults: bool) -> String {
        let Self::Stored(routine) = self else {
            return self
                .signature()
                .into_iter()
                .map(|ty| directory.bare_type_name(ty))
                .collect::<Vec<_>>()
                .join(", ");
        };
        let declared = routine.arguments.iter().filter(|argument| argument.mode != ArgumentMode::Table);
        declared
            .map(|argument| declaration(directory, argument, with_defaults))
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// What follows RETURNS.
    pub fn result(self, directory: &Directory) -> String {
        let (ty, returns_set) = match self {
            Self::Converter(_) => (Type::Any.into(), false),
            Self::BuiltIn(function) => (function.result.into(), matches!(function.body, Body::Set(_))),
            Self::Stored(routine) => {
                let columns =
                    routine.arguments.iter().filter(|argument| argument.mode == ArgumentMode::Table);
                match columns.map(|column| declaration(directory, column, false)).collect::<Vec<_>>() {
                    columns if columns.is_empty() => (routine.result, routine.returns_set),
                    columns => return format!("TABLE({})", columns.join(", ")),
                }
            }
        };
        format!("{}{}", if returns_set { "SETOF " } else { "" }, directory.bare_type_name(ty))
    }
}

/// Its letter in `pg_proc`, and its keyword in a declaration.
fn spelling(mode: ArgumentMode) -> (&'static str, &'static str) {
    match mode {
        ArgumentMode::In => ("i", ""),
        ArgumentMode::Out => ("o", "OUT "),
        ArgumentMode::InOut => ("b", "INOUT "),
        ArgumentMode::Variadic => ("v", "VARIADIC "),
        ArgumentMode::Table => ("t", ""),
    }
}

pub(super) fn default(directory: &Directory, argument: &Argument) -> Option<String> {
    Some(deparse::expression(directory, argument.default.as_ref()?, &[], Some(argument.data_type), false))
}

fn declaration(directory: &Directory, argument: &Argument, with_default: bool) -> String {
    let name = argument.name.as_ref().map(|name| format!("{} ", quote_identifier(name))).unwrap_or_default();
    let default =
        default(directory, argument).filter(|_| with_default).map(|default| format!(" DEFAULT {default}"));
    format!(
        "{}{name}{}{}",
        spelling(argument.mode).1,
        directory.bare_type_name(argument.data_type),
        default.unwrap_or_default()
    )
}

/// `RETURN a + b`, if that is the form of its body.
pub fn sql_body(directory: &Directory, routine: &Routine) -> Option<String> {
    let RoutineBody::Return(source) = &routine.body else { return None };
    let inputs: Vec<_> =
        routine.inputs().map(|input| (input.name.clone().unwrap_or_default(), input.data_type)).collect();
    Some(format!("RETURN {}", deparse::expression(directory, source, &inputs, Some(routine.result), false)))
}

/// `pg_get_functiondef`.
pub fn definition(directory: &Directory, routine: &Routine) -> String {
    let (procedure, name) = (
        Procedure::Stored(routine),
        QualifiedName { schema: Some(routine.schema.clone()), name: routine.name.clone() },
    );
    let option = |name: &str| routine.options.get(name).map(|value| value.to_uppercase());
    let attributes = [
        (routine.volatility != Volatility::Volatile)
            .then(|| format!("{:?}", routine.volatility).to_uppercase()),
        option("parallel").filter(|kind| kind != "UNSAFE").map(|kind| format!("PARALLEL {kind}")),
        routine.is_strict.then(|| "STRICT".into()),
        routine.is_definers().then(|| "SECURITY DEFINER".into()),
        is_leakproof(routine).then(|| "LEAKPROOF".into()),
        option("cost").map(|cost| format!("COST {cost}")),
        option("rows").map(|rows| format!("ROWS {rows}")),
    ];
    let attributes = attributes.into_iter().flatten().collect::<Vec<_>>().join(" ");
    let settings = routine.settings.iter().map(|(name, value)| {
        let items: Vec<_> = if name == "search_path" {
            value.split(", ").map(|item| item.trim_matches('"')).collect()
        } else {
            vec![value]
        };
        format!(
            "SET {} TO {}",
            quote_identifier(name),
            items.into_iter().map(quote_literal).collect::<Vec<_>>().join(", ")
        )
    });
    let clauses = [format!("RETURNS {}", procedure.result(directory)), "LANGUAGE sql".into(), attributes]
        .into_iter()
        .chain(settings);
    let clauses: String =
        clauses.filter(|clause| !clause.is_empty()).map(|clause| format!(" {clause}\n")).collect();
    let body = match &routine.body {
        RoutineBody::Text(body) => {
            let mut tag = "$function".to_owned();
            while body.contains(&tag) {
                tag.push('x');
            }
            format!("AS {tag}${body}{tag}$")
        }
        RoutineBody::Return(_) => sql_body(directory, routine).unwrap_or_default(),
    };
    format!("CREATE OR REPLACE FUNCTION {name}({})\n{clauses}{body}\n", procedure.arguments(directory, true))
}

fn is_leakproof(routine: &Routine) -> bool {
    routine.options.get("leakproof").is_some_and(|state| crate::types::text::parse_bool(state) != Some(false))
}

fn volatility_letter(volatility: Volatility) -> &'static str {
    ["i", "s", "v"][volatility as usize]
}

pub(super) fn pg_proc(directory: &Directory) -> Result<Vec<Row>> {
    let describe = |(oid, procedure): (Oid, Procedure)| {
        let ((schema, name), signature) = (procedure.address(), procedure.signature());
        let common = row! {
            oid: oid, proname: name, pronamespace: directory.schema_oid(schema), proowner: directory.owner(oid), proacl: directory.acl_of(oid)?,
            prolang: INTERNAL_LANGUAGE_OID, procost: 1f32, prokind: "f", provolatile: "i", proparallel: "s", prosrc: name,
            pronargs: signature.len() as i64, proargtypes: vector(signature.iter().map(|ty| ty.oid()))?,
        };
        let own = match procedure {
            Procedure::Converter(_) => row! { prorettype: Type::Any.oid() },
            Procedure::BuiltIn(function) => row! {
                prokind: if matches!(function.body, Body::Aggregate(_)) { "a" } else { "f" }, proisstrict: function.strict,
                proretset: matches!(function.body, Body::Set(_)), provolatile: volatility_letter(function.volatility),
                prorettype: function.result.oid(), provariadic: signature.last().filter(|_| function.variadic).map_or(0, |ty| ty.oid()),
            },
            Procedure::Stored(routine) => describe_stored(routine)?,
        };
        Ok([common, own].concat())
    };
    all(directory).map(describe).collect()
}

fn describe_stored(routine: &Routine) -> Result<Row> {
    let arguments = || routine.arguments.iter();
    let number =
        |name, default: f32| routine.options.get(name).and_then(|text| text.parse().ok()).unwrap_or(default);
    let has_modes = arguments().any(|argument| argument.mode != ArgumentMode::In);
    let names = arguments().map(|argument| argument.name.clone().unwrap_or_default());
    let variadic = arguments().find(|argument| argument.mode == ArgumentMode::Variadic);
    let (text, tree) = match &routine.body {
        RoutineBody::Text(text) => (text.as_str(), None),
        RoutineBody::Return(source) => ("", Some(&source.sql)),
    };
    Ok(row! {
        prolang: SQL_LANGUAGE_OID, procost: number("cost", 100.0), prorows: number("rows", if routine.returns_set { 1000.0 } else { 0.0 }),
        provariadic: variadic.and_then(|argument| argument.data_type.element()).map_or(0, FullType::oid),
        prosecdef: routine.is_definers(), proleakproof: is_leakproof(routine), proisstrict: routine.is_strict,
        proretset: routine.returns_set, provolatile: volatility_letter(routine.volatility),
        proparallel: routine.options.get("parallel").and_then(|kind| kind.get(..1)).unwrap_or("u"),
        pronargdefaults: arguments().filter(|argument| argument.default.is_some()).count() as i64, prorettype: routine.result.oid(),
        proallargtypes: has_modes.then_some(Value::list(arguments().map(|argument| argument.data_type.oid()))?),
        proargmodes: has_modes.then_some(Value::list(arguments().map(|argument| spelling(argument.mode).0))?),
        proargnames: arguments().any(|argument| argument.name.is_some()).then_some(Value::list(names)?),
        prosrc: text, prosqlbody: tree, proconfig: option_list(&routine.settings)?,
    })
}

pub(super) fn pg_aggregate() -> Vec<Row> {
    let aggregates = built_in().filter(|(_, function)| matches!(function.body, Body::Aggregate(_)));
    aggregates.map(|(oid, function)| row! { aggfnoid: Value::Label(Label { rank: oid.into(), name: function.name.into() }), aggkind: "n" }).collect()
}

pub(super) fn pg_operator() -> Vec<Row> {
    let describe = |(oid, function): (u32, &Function)| {
        let (left, right) = (function.arguments.iter().rev().nth(1), function.arguments.last());
        let is_equality = function.name == "=";
        row! {
            oid: oid, oprname: function.name, oprnamespace: PG_CATALOG_OID, oprowner: SUPERUSER_OID,
            oprkind: if left.is_some() { "b" } else { "l" }, oprcanmerge: is_equality, oprcanhash: is_equality,
            oprleft: left.map_or(0, |ty| ty.oid()), oprright: right.map_or(0, |ty| ty.oid()), oprresult: function.result.oid(),
        }
    };
    built_in().filter(|(_, function)| function.is_operator()).map(describe).collect()
}
