//! What a started statement has yet to tell its client.

use std::sync::Arc;

use crate::client::{Client, ColumnDescription, CommandTag};
use crate::context::Context;
use crate::error::Result;
use crate::exec::{Executor, Spooled};
use crate::functions::CallContext;
use crate::plan::Plan;
use crate::types::Value;

pub struct Results {
    /// `None` if the statement gives no rows at all, as opposed to none this time.
    pub columns: Option<Arc<[ColumnDescription]>>,
    rows: Rows,
    tag: CommandTag,
}

#[allow(clippy::large_enum_variant, reason = "a box would cost every statement an allocation")]
enum Rows {
    /// Computed as they are sent.
    Streamed(Executor),
    Ready(Spooled<Vec<Value>>),
}

impl Results {
    pub fn of_query(columns: Option<Arc<[ColumnDescription]>>, plan: &Plan) -> Results {
        Results { columns, rows: Rows::Streamed(Executor::new(plan)), tag: CommandTag::counted("SELECT", 0) }
    }

    pub fn of_rows(
        columns: Option<Arc<[ColumnDescription]>>,
        rows: impl Into<Spooled<Vec<Value>>>,
        tag: CommandTag,
    ) -> Results {
        Results { columns, rows: Rows::Ready(rows.into()), tag }
    }

    pub fn of_tag(tag: CommandTag) -> Results {
        Results::of_rows(None, Vec::new(), tag)
    }

    /// The tag, if that is all there is.
    pub fn only_tag(&self) -> Option<CommandTag> {
        self.columns.is_none().then_some(self.tag)
    }

    /// Hands the next row to `consume`, or returns false at the end.
    pub fn next(
        &mut self,
        cx: &mut Context,
        consume: impl FnOnce(&Context, &[Value]) -> Result<()>,
    ) -> Result<bool> {
        let consumed = match &mut self.rows {
            Rows::Streamed(executor) => executor.next(cx)?.map(|row| consume(cx, row)),
            Rows::Ready(rows) => rows.read()?.map(|row| consume(cx, &row)),
        };
        if consumed.is_none() {
            self.rows = Rows::Ready(Vec::new().into());
        }
        cx.tick()?;
        consumed.transpose().map(|row| row.is_some())
    }

    /// Sends up to `max_rows` rows. Returns the tag if it reached the end.
    pub fn send(
        &mut self,
        cx: &mut Context,
        max_rows: u64,
        client: &mut dyn Client,
    ) -> Result<Option<CommandTag>> {
        if let Some(tag) = self.only_tag() {
            return Ok(Some(tag));
        }
        for sent in 0..max_rows {
            if !self.next(cx, |cx, row| client.row(row, cx.format()))? {
                return Ok(Some(CommandTag { rows: self.tag.rows.map(|_| sent), ..self.tag }));
            }
        }
        Ok(None)
    }
}
