//! What a row must be on its own: its computed columns, NOT NULL, CHECK, and a view's CHECK OPTION.

use std::sync::Arc;

use bytes::Bytes;
use quire_storage::Key;

use crate::bind::{Binder, Clause, Parameters};
use crate::catalog::{Check, Names, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::functions::CallContext;
use crate::plan::{self, Formula};
use crate::table::{Indexer, Reader, StoredRow};
use crate::types::Value;

/// How much of each value an error's detail shows.
const SHOWN_BYTES: usize = 64;

/// A table, with its checks planned. Clones are cheap.
#[derive(Clone)]
pub struct Rules {
    pub table: Arc<Table>,
    pub reader: Reader,
    pub indexer: Indexer,
    checks: Arc<[Formula]>,
    /// One expression for each computed column, if there are any.
    computed: Option<Formula>,
    view_checks: Arc<[(String, Formula)]>,
}

/// What [`Rules::complete`] needs during one statement.
pub struct Evaluators {
    checks: Vec<Evaluator>,
    computed: Option<Evaluator>,
    view_checks: Vec<Evaluator>,
}

/// Plans each check as a formula of one expression over the table's row.
pub fn compile_checks<'a>(
    names: &Names,
    table: &Arc<Table>,
    checks: impl IntoIterator<Item = &'a Check>,
) -> Result<Vec<Formula>> {
    let compile = |check: &Check| {
        let mut binder = Binder::new(names, "", Parameters::None);
        binder.enter_table(table, None);
        let (condition, _) = binder.stored_expression(&check.condition, Clause::Check)?;
        plan::formula(&mut binder, vec![condition])
    };
    checks.into_iter().map(compile).collect()
}

impl Rules {
    pub fn new(names: &Names, table: Arc<Table>) -> Result<Rules> {
        let table = names.with_all_indexes(table);
        let checks = compile_checks(names, &table, &table.checks)?.into();
        let computed = table.columns.iter().any(|column| column.is_computed()).then(|| {
            let mut binder = Binder::new(names, "", Parameters::None);
            binder.enter_table(&table, None);
            let columns = table.columns.iter().filter(|column| column.is_computed());
            let values = columns.map(|column| binder.computed(column)).collect::<Result<_>>()?;
            plan::formula(&mut binder, values)
        });
        let (reader, indexer) =
            (Reader::of_all_columns(table.clone()), Indexer::new(names.catalog(), &table)?);
        Ok(Rules {
            computed: computed.transpose()?,
            reader,
            indexer,
            table,
            checks,
            view_checks: Arc::default(),
        })
    }

    pub fn with_view_checks(self, view_checks: Arc<[(String, Formula)]>) -> Rules {
        Rules { view_checks, ..self }
    }

    pub fn decode(&self, key: Key, bytes: Bytes) -> Result<StoredRow> {
        let mut values = Vec::new();
        self.reader.decode(&bytes, &mut values)?;
        Ok(StoredRow { key, bytes, values })
    }

    pub fn evaluators(&self) -> Evaluators {
        Evaluators {
            checks: self.checks.iter().map(Evaluator::new).collect(),
            computed: self.computed.as_ref().map(Evaluator::new),
            view_checks: self.view_checks.iter().map(|(_, check)| Evaluator::new(check)).collect(),
        }
    }

    /// Fills in the computed columns, and checks the row.
    pub fn complete(&self, cx: &mut Context, evaluators: &mut Evaluators, row: &mut [Value]) -> Result<()> {
        if let Some(computed) = &mut evaluators.computed {
            computed.load(row);
            let values = row.iter_mut().zip(&self.table.columns).filter(|(_, column)| column.is_computed());
            for (index, (value, _)) in values.enumerate() {
                *value = computed.evaluate(index, cx)?;
            }
        }
        self.check(cx, &mut evaluators.checks, row)?;
        for ((view, _), check) in self.view_checks.iter().zip(&mut evaluators.view_checks) {
            check.load(row);
            if !check.evaluate(0, cx)?.is_true() {
                let message = format!("new row violates check option for view \"{view}\"");
                return Err(self.failing_row(cx, SqlState::WITH_CHECK_OPTION_VIOLATION, message, row));
            }
        }
        Ok(())
    }

    fn check(&self, cx: &mut Context, evaluators: &mut [Evaluator], row: &[Value]) -> Result<()> {
        let Table { name: table, columns, checks, .. } = &*self.table;
        if let Some((column, _)) =
            columns.iter().zip(row).find(|(column, value)| column.not_null && value.is_null())
        {
            let name = &column.name;
            let message = format!(
                "null value in column \"{name}\" of relation \"{table}\" violates not-null constraint"
            );
            return Err(self.failing_row(cx, SqlState::NOT_NULL_VIOLATION, message, row).with_column(name));
        }
        for (Check { name, .. }, evaluator) in checks.iter().zip(evaluators) {
            evaluator.load(row);
            if evaluator.evaluate(0, cx)? == Value::Bool(false) {
                let message =
                    format!("new row for relation \"{table}\" violates check constraint \"{name}\"");
                return Err(self
                    .failing_row(cx, SqlState::CHECK_VIOLATION, message, row)
                    .with_constraint(name));
            }
        }
        Ok(())
    }

    fn failing_row(&self, cx: &Context, state: SqlState, message: String, row: &[Value]) -> Error {
        let shown = row.iter().map(|value| match value.to_text(cx.format()) {
            text if text.len() > SHOWN_BYTES => {
                format!("{}...", &text[..text.floor_char_boundary(SHOWN_BYTES)])
            }
            text => text,
        });
        Error::new(state, message)
            .with_detail(format!("Failing row contains ({}).", shown.collect::<Vec<_>>().join(", ")))
            .with_table(&self.table.schema, &self.table.name)
    }
}
