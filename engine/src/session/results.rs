//! What a started statement has yet to tell its client.

use std::sync::Arc;

use crate::client::{Client, ColumnDescription, CommandTag};
use crate::context::Context;
use crate::error::Result;
use crate::exec::{Executor, Spool, Spooled};
use crate::functions::CallContext;
use crate::plan::Plan;
use crate::types::Value;

pub struct Results {
    /// `None` if the statement gives no rows at all, as opposed to none this time.
    pub columns: Option<Arc<[ColumnDescription]>>,
    rows: Rows,
    tag: CommandTag,
    /// How many rows it has given.
    count: i64,
    /// Of a query, so that it can be run again.
    plan: Option<Plan>,
}

#[allow(clippy::large_enum_variant, reason = "a box would cost every statement an allocation")]
enum Rows {
    /// Computed as they are sent.
    Streamed(Executor),
    Ready(Spooled<Vec<Value>>),
}

impl Results {
    pub fn of_query(columns: Option<Arc<[ColumnDescription]>>, plan: &Plan) -> Results {
        Results {
            columns,
            rows: Rows::Streamed(Executor::new(plan)),
            tag: CommandTag::counted("SELECT", 0),
            count: 0,
            plan: Some(plan.clone()),
        }
    }

    pub fn of_rows(
        columns: Option<Arc<[ColumnDescription]>>,
        rows: impl Into<Spooled<Vec<Value>>>,
        tag: CommandTag,
    ) -> Results {
        Results { columns, rows: Rows::Ready(rows.into()), tag, count: 0, plan: None }
    }

    pub fn of_tag(tag: CommandTag) -> Results {
        Results::of_rows(None, Vec::new(), tag)
    }

    pub fn count(&self) -> i64 {
        self.count
    }

    /// Starts a query again.
    pub fn rewind(&mut self) {
        if let Some(plan) = self.plan.as_ref().filter(|_| self.count > 0) {
            (self.rows, self.count) = (Rows::Streamed(Executor::new(plan)), 0);
        }
    }

    /// Computes all the rows, so that they need this context no more.
    pub fn gather(mut self, cx: &mut Context) -> Result<Results> {
        let (mut rows, mut row) = (Spool::default(), Vec::new());
        while self.next_into(cx, &mut row)? {
            rows.push(cx, std::mem::take(&mut row))?;
        }
        Ok(Results::of_rows(self.columns, rows.finish()?, self.tag))
    }

    pub fn next_into(&mut self, cx: &mut Context, row: &mut Vec<Value>) -> Result<bool> {
        self.next(cx, |_, values| {
            values.clone_into(row);
            Ok(())
        })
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
        self.count += i64::from(consumed.is_some());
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
