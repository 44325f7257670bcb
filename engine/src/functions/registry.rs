//! The table of functions, which each module of this directory adds its rows to on first use.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::{
    Accumulator, Body, Comparison, Function, ScalarBody, SetBody, Volatility, access, aggregate, arithmetic,
    array, bytes, catalog, comparison, datetime, degrees, enumeration, formatting, hash, json, like, math,
    network, quoting, regexp, regression, series, string, system,
};
use crate::types::Type;

static BY_NAME: LazyLock<BTreeMap<&'static str, Vec<Function>>> = LazyLock::new(|| {
    let mut registry = Registry(Vec::new());
    for register in [
        access::register,
        aggregate::register,
        arithmetic::register,
        array::register,
        bytes::register,
        catalog::register,
        comparison::register,
        datetime::register,
        degrees::register,
        enumeration::register,
        formatting::register,
        hash::register,
        json::register,
        like::register,
        math::register,
        network::register,
        quoting::register,
        regexp::register,
        regression::register,
        series::register,
        string::register,
        system::register,
    ] {
        register(&mut registry);
    }
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for function in registry.0 {
        by_name.entry(function.name).or_default().push(function);
    }
    by_name
});

/// A twin of each variadic row, for a call that says VARIADIC.
static SPREADING: LazyLock<Vec<Function>> = LazyLock::new(|| {
    let variadic = BY_NAME.values().flatten().filter(|function| function.variadic);
    variadic.map(|function| Function { spreads: true, ..function.clone() }).collect()
});

pub(super) fn spreading(name: &str) -> impl Iterator<Item = &'static Function> {
    SPREADING.iter().filter(move |function| function.name == name)
}

/// Every row, ordered by name.
pub fn all_functions() -> impl Iterator<Item = &'static Function> {
    BY_NAME.values().flatten()
}

pub fn overloads(name: &str) -> &'static [Function] {
    BY_NAME.get(name).map_or(&[], Vec::as_slice)
}

/// Collects rows. Each method takes one name, or several synonyms with spaces between them, and makes
/// rows that are strict and immutable until they are told otherwise.
#[derive(Default)]
pub(super) struct Registry(Vec<Function>);

impl Registry {
    pub fn into_rows(self) -> Vec<Function> {
        self.0
    }

    /// The result of a function that has several OUT parameters.
    pub fn columns(columns: &[(&str, Type)]) -> Type {
        let fields = columns.iter().map(|(name, ty)| (name.to_string(), (*ty).into()));
        Type::row(fields.collect()).expect("a built-in row type is small")
    }

    pub fn scalar(
        &mut self,
        names: &'static str,
        arguments: &[Type],
        result: Type,
        body: ScalarBody,
    ) -> Rows<'_> {
        self.add(names, &[arguments], result, Body::Scalar(body))
    }

    /// Adds a row for each number of arguments from `required` up. The body sees how many it was given.
    pub fn optional(
        &mut self,
        names: &'static str,
        (arguments, required): (&[Type], usize),
        result: Type,
        body: ScalarBody,
    ) -> Rows<'_> {
        let signatures: Vec<_> = (required..=arguments.len()).map(|count| &arguments[..count]).collect();
        self.add(names, &signatures, result, Body::Scalar(body))
    }

    pub fn aggregate(
        &mut self,
        names: &'static str,
        arguments: &[Type],
        result: Type,
        start: fn() -> Box<dyn Accumulator>,
    ) -> Rows<'_> {
        self.add(names, &[arguments], result, Body::Aggregate(start))
    }

    pub fn set(&mut self, names: &'static str, arguments: &[Type], result: Type, body: SetBody) -> Rows<'_> {
        self.add(names, &[arguments], result, Body::Set(body))
    }

    fn add(&mut self, names: &'static str, signatures: &[&[Type]], result: Type, body: Body) -> Rows<'_> {
        let first = self.0.len();
        for name in names.split(' ') {
            let (schema, name) = name.split_once('.').unwrap_or(("pg_catalog", name));
            self.0.extend(signatures.iter().map(|arguments| Function {
                schema,
                name,
                arguments: arguments.to_vec(),
                variadic: false,
                result,
                strict: true,
                volatility: Volatility::Immutable,
                comparison: None,
                body,
                column: None,
                reads_catalog: false,
                widened: None,
                takes_types: false,
                spreads: false,
            }));
        }
        Rows(&mut self.0[first..])
    }
}

/// The rows just added.
pub(super) struct Rows<'a>(&'a mut [Function]);

impl Rows<'_> {
    fn change(self, change: impl Fn(&mut Function)) -> Self {
        self.0.iter_mut().for_each(change);
        self
    }

    pub fn stable(self) -> Self {
        self.change(|row| row.volatility = Volatility::Stable)
    }

    /// Stable if it takes a `timestamptz`, whose fields depend on the session's time zone.
    pub fn stable_if_zoned(self) -> Self {
        let is_zoned = self.0.iter().any(|row| row.arguments.contains(&Type::TimestampTz));
        if is_zoned { self.stable() } else { self }
    }

    /// Stable, and needs the statement to have a snapshot.
    pub fn reads_catalog(self) -> Self {
        self.stable().change(|row| row.reads_catalog = true)
    }

    pub fn volatile(self) -> Self {
        self.change(|row| row.volatility = Volatility::Volatile)
    }

    pub fn takes_nulls(self) -> Self {
        self.change(|row| row.strict = false)
    }

    pub fn variadic(self) -> Self {
        self.change(|row| row.variadic = true)
    }

    /// The body gets a further argument, which [`super::typed`] reads.
    pub fn takes_types(self) -> Self {
        self.change(|row| row.takes_types = true)
    }

    pub fn column(self, name: &'static str) -> Self {
        self.change(|row| row.column = Some(name))
    }

    pub fn comparison(self, comparison: Comparison) -> Self {
        self.change(|row| row.comparison = Some(comparison))
    }

    pub fn widened(self, ty: Option<Type>) -> Self {
        self.change(|row| row.widened = ty)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_rows_share_a_signature() {
        let mut seen = std::collections::BTreeSet::new();
        for function in all_functions() {
            assert!(seen.insert((function.name, &function.arguments)), "{function:?}");
        }
    }
}
