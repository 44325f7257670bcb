//! What a row has in each index of its table. It needs no session, since an index's expressions are immutable.

use std::sync::Arc;

use quire_storage::{Direction, Key, KeyRange, Transaction};

use super::key;
use crate::bind::{Binder, Clause, Parameters};
use crate::catalog::{Catalog, Index, IndexKind, Names, Source, Table};
use crate::error::Result;
use crate::expr::{self, Expr};
use crate::functions::quote_identifier;
use crate::types::{Format, Value};

/// A table with the expressions of its indexes bound. Clones are cheap.
#[derive(Clone)]
pub struct Indexer {
    table: Arc<Table>,
    formulas: Arc<[Formulas]>,
}

/// The expressions of one index, folded. A column's slot is its position.
#[derive(Default)]
pub struct Formulas {
    pub keys: Vec<Expr>,
    pub predicate: Option<Expr>,
}

/// A row's entry in a secondary index. Its value is the row's key.
#[derive(PartialEq)]
pub struct Entry {
    pub key: Key,
    /// If no other row may have the same values: how many bytes of `key` they take up. That is all of it,
    /// unless the index is deferrable.
    pub claim: Option<usize>,
}

impl Entry {
    pub fn claimed(&self) -> Option<&[u8]> {
        self.claim.map(|length| &self.key[..length])
    }
}

impl Indexer {
    pub fn new(catalog: &Arc<Catalog>, table: &Arc<Table>) -> Result<Indexer> {
        let format = Format::default();
        let names = Names::detached(catalog.clone(), &format);
        let bind = |source: &Source, clause| {
            let mut binder = Binder::new(&names, "", Parameters::None);
            binder.enter_table(table, None);
            let (bound, _) = binder.stored_expression(source, clause)?;
            binder.with_stack(|binder| expr::fold(&bound, &[], binder.names()))
        };
        let formulas = table.indexes.iter().map(|index| {
            let keys = index.expressions.iter().map(|(source, _)| bind(source, Clause::IndexExpression));
            let predicate = index.predicate.as_ref().map(|source| bind(source, Clause::IndexPredicate));
            Ok(Formulas { keys: keys.collect::<Result<_>>()?, predicate: predicate.transpose()? })
        });
        Ok(Indexer { table: table.clone(), formulas: formulas.collect::<Result<_>>()? })
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Those of `table.indexes[number]`.
    pub fn formulas(&self, number: usize) -> &Formulas {
        &self.formulas[number]
    }

    /// The row's keys in `table.indexes[number]`, unless the index leaves the row out.
    fn values(&self, number: usize, row: &[Value]) -> Result<Option<Vec<Value>>> {
        let Formulas { keys, predicate } = &self.formulas[number];
        if let Some(predicate) = predicate
            && !expr::evaluate_immutable(predicate, row)?.is_true()
        {
            return Ok(None);
        }
        let columns = self.table.indexes[number].columns.iter();
        let values = columns.map(|column| match column.expression() {
            Some(expression) => expr::evaluate_immutable(&keys[expression], row),
            None => Ok(row[column.position].clone()),
        });
        values.collect::<Result<_>>().map(Some)
    }

    pub fn entry(&self, number: usize, row: &[Value], row_key: &[u8]) -> Result<Option<Entry>> {
        let index = &self.table.indexes[number];
        if index.is_plain() {
            return entry(index, index.positions().map(|position| &row[position]), row_key).map(Some);
        }
        self.values(number, row)?.map(|values| entry(index, values.iter(), row_key)).transpose()
    }

    /// Spells a row's keys in an index as errors do.
    pub fn describe(&self, number: usize, row: &[Value], format: &Format) -> Result<String> {
        let index = &self.table.indexes[number];
        let names = index.columns.iter().map(|column| match column.expression() {
            Some(expression) => index.expressions[expression].0.sql.clone(),
            None => quote_identifier(&self.table.columns[column.position].name).to_string(),
        });
        Ok(spell(names, &self.values(number, row)?.unwrap_or_default(), format))
    }
}

pub(super) fn entry<'a>(
    index: &Index,
    values: impl Iterator<Item = &'a Value> + Clone,
    row_key: &[u8],
) -> Result<Entry> {
    let is_claimed =
        index.kind != IndexKind::Plain && (index.nulls_conflict || !values.clone().any(Value::is_null));
    let mut key = key::prefix(index, values);
    let claim = is_claimed.then_some(key.len());
    if !is_claimed || index.is_deferrable() {
        key.extend_from_slice(row_key);
    }
    Ok(Entry { key: key::within_limit(index, key)?, claim })
}

/// How many of the latest entries of a deferrable index have the values that `claim` encodes: none, one or two.
pub fn count_entries(storage: &Transaction, index: &Index, claim: &[u8]) -> Result<usize> {
    let mut cursor = storage.scan(
        &storage.view(storage.latest()),
        index.space,
        KeyRange::prefix(claim),
        Direction::Forward,
    );
    let is_any = cursor.next(storage)?.is_some();
    Ok(usize::from(is_any) + usize::from(is_any && cursor.next(storage)?.is_some()))
}

/// Spells a key as errors do: `(a, b)=(1, x)`.
pub fn describe_key<'a>(
    table: &Table,
    positions: impl IntoIterator<Item = usize>,
    values: impl IntoIterator<Item = &'a Value>,
    format: &Format,
) -> String {
    spell(
        positions.into_iter().map(|at| quote_identifier(&table.columns[at].name).to_string()),
        values,
        format,
    )
}

fn spell<'a>(
    names: impl Iterator<Item = String>,
    values: impl IntoIterator<Item = &'a Value>,
    format: &Format,
) -> String {
    let values: Vec<_> = values.into_iter().map(|value| value.to_text(format)).collect();
    format!("({})=({})", names.collect::<Vec<_>>().join(", "), values.join(", "))
}
