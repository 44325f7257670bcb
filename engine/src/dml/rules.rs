//! The constraints that a row must meet on its own: NOT NULL and CHECK.

use std::sync::Arc;

use bytes::Bytes;
use quire_storage::Key;

use crate::bind::{Binder, Parameters};
use crate::catalog::{Check, Names, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::functions::CallContext;
use crate::plan::{self, Formula};
use crate::table::{Reader, StoredRow};
use crate::types::{Format, TimeZone, Value};

/// How much of each value an error's detail shows.
const SHOWN_BYTES: usize = 64;

/// A table, with its checks planned. Clones are cheap.
#[derive(Clone)]
pub struct Rules {
    pub table: Arc<Table>,
    pub reader: Reader,
    checks: Arc<[Formula]>,
}

/// Plans each check as a formula of one expression over the table's row.
pub fn compile_checks<'a>(
    names: &Names,
    table: &Arc<Table>,
    checks: impl IntoIterator<Item = &'a Check>,
) -> Result<Vec<Formula>> {
    let compile = |check: &Check| {
        let time_zone = TimeZone::from_setting(&check.time_zone).unwrap_or_else(TimeZone::utc);
        let format = Format { time_zone, ..names.format().clone() };
        let names = names.with_format(&format);
        let mut binder = Binder::new(&names, &check.condition, Parameters::None);
        binder.enter_table(table, None);
        let condition = binder.stored_condition(&check.condition)?;
        plan::formula(&mut binder, vec![condition])
    };
    checks.into_iter().map(compile).collect()
}

impl Rules {
    pub fn new(names: &Names, table: Arc<Table>) -> Result<Rules> {
        let table = names.with_all_indexes(table);
        let checks = compile_checks(names, &table, &table.checks)?.into();
        Ok(Rules { reader: Reader::of_all_columns(table.clone()), table, checks })
    }

    pub fn decode(&self, key: Key, bytes: Bytes) -> Result<StoredRow> {
        let mut values = Vec::new();
        self.reader.decode(&bytes, &mut values)?;
        Ok(StoredRow { key, bytes, values })
    }

    /// What [`Rules::check`] needs during one statement.
    pub fn evaluators(&self) -> Vec<Evaluator> {
        self.checks.iter().map(Evaluator::new).collect()
    }

    pub fn check(&self, cx: &mut Context, evaluators: &mut [Evaluator], row: &[Value]) -> Result<()> {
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
