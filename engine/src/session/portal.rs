//! Portals: statements that have their parameters and may be part-way through. A cursor is one too.

use std::sync::Arc;

use super::block::Block;
use super::cursor::Cursor;
use super::prepared::{Body, Prepared};
use super::results::Results;
use super::utility;
use crate::client::{Client, ColumnDescription, CommandTag};
use crate::context::{Context, Frame};
use crate::error::{Error, Result, SqlState};
use crate::exec::Spool;
use crate::host::Waiter;
use crate::parse::Motion;
use crate::types::{Type, Value};

/// How far [`super::Session::execute`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    /// The row limit was reached.
    Suspended,
}

/// A statement with its parameters. It is of use until its transaction ends, unless it is a cursor WITH HOLD.
pub struct Portal {
    /// For the protocol: the type of each column that is wanted in binary.
    pub binary_columns: Box<[Option<Type>]>,
    pub(super) columns: Option<Arc<[ColumnDescription]>>,
    /// `None` once a cursor WITH HOLD has outlived its transaction.
    pub(super) number: Option<u64>,
    pub(super) holds: bool,
    /// A cursor has none.
    prepared: Option<Prepared>,
    frame: Frame,
    /// `None` until the statement starts.
    results: Option<Results>,
    /// `None` while it has only been executed.
    cursor: Option<Cursor>,
    /// Set once it has failed, or has done something that must not be done twice.
    is_spent: bool,
}

impl Portal {
    pub(super) fn new(
        block: &mut Block,
        waiter: &dyn Waiter,
        prepared: &Prepared,
        parameters: Vec<Value>,
    ) -> Result<Portal> {
        let (given, wanted) = (parameters.len(), prepared.parameters().len());
        if given != wanted {
            let message =
                format!("bind message supplies {given} parameters, but prepared statement requires {wanted}");
            return Err(Error::new(SqlState::PROTOCOL_VIOLATION, message));
        }
        let (mut frame, mut results, mut columns) =
            (Frame::with_parameters(parameters), None, prepared.shared_columns());
        match prepared.body() {
            Body::Planned(plannable, described) if described.targets().is_empty() => {
                let mut cx = block.context(waiter)?;
                cx.frame = frame;
                results = Some(plannable.start(&mut cx)?);
                frame = cx.frame;
            }
            Body::Utility(statement) if Block::is_exit(statement) => {}
            Body::Utility(statement) => {
                columns = block.refuse_if_failed().map(|()| utility::columns(block, statement))?
            }
            _ => block.refuse_if_failed()?,
        }
        Ok(Portal {
            prepared: Some(prepared.clone()),
            columns,
            ..Portal::started(block.open_portal(), frame, results)
        })
    }

    fn started(number: u64, frame: Frame, results: Option<Results>) -> Portal {
        let (binary_columns, columns, holds, prepared, cursor, is_spent) = Default::default();
        Portal {
            binary_columns,
            columns,
            number: Some(number),
            holds,
            prepared,
            frame,
            results,
            cursor,
            is_spent,
        }
    }

    pub(super) fn of_cursor(
        number: u64,
        frame: Frame,
        results: Results,
        scrolls: Option<bool>,
        holds: bool,
    ) -> Portal {
        let (columns, cursor) = (results.columns.clone(), Some(Cursor::new(scrolls, &results)));
        Portal { columns, cursor, holds, ..Portal::started(number, frame, Some(results)) }
    }

    /// `None` if the statement returns no rows.
    pub fn columns(&self) -> Option<&[ColumnDescription]> {
        self.columns.as_deref()
    }

    pub(super) fn sql(&self) -> Option<&str> {
        self.prepared.as_ref().map(Prepared::sql)
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self.prepared.as_ref().map(Prepared::body), Some(Body::Empty))
    }

    /// Returns the tag, unless the row limit came first.
    pub(super) fn run(
        &mut self,
        block: &mut Block,
        waiter: &dyn Waiter,
        max_rows: u64,
        client: &mut dyn Client,
    ) -> Result<Option<CommandTag>> {
        if !block.is_portal_open(self.number) {
            block.refuse_if_failed()?;
            return Err(Error::new(SqlState::INVALID_CURSOR_NAME, "portal does not exist"));
        } else if self.cursor.is_some() {
            let mut rows = Spool::default();
            let count = self.travel(
                block,
                waiter,
                Motion::Along(max_rows.try_into().unwrap_or(i64::MAX)),
                Some(&mut rows),
            )?;
            let mut results =
                Results::of_rows(self.columns.clone(), rows.finish()?, CommandTag::counted("SELECT", count));
            return Ok(results
                .send(&mut block.context(waiter)?, u64::MAX, client)?
                .filter(|_| count < max_rows));
        }
        if let (Some(prepared), None, false) = (&self.prepared, &self.results, self.is_spent)
            && let Body::Utility(statement) = prepared.body()
        {
            self.is_spent = true;
            let results = utility::run(
                block,
                waiter,
                prepared.sql(),
                statement,
                (prepared.parameters(), &self.frame.parameters),
                client,
            )?;
            block.note_pipelined();
            if let Some(tag) = results.only_tag() {
                return Ok(Some(tag));
            }
            (self.results, self.is_spent) = (Some(results), false);
        }
        let tag = self.resume(block, waiter, |cx, results, _| results.send(cx, max_rows, client))?;
        if tag.is_some() {
            // A finished portal lets go of its snapshot.
            self.frame = Frame::default();
        }
        block.note_pipelined();
        Ok(tag)
    }

    /// FETCH or MOVE. Returns how many rows it gave.
    pub(super) fn travel(
        &mut self,
        block: &mut Block,
        waiter: &dyn Waiter,
        motion: Motion,
        output: Option<&mut Spool<Vec<Value>>>,
    ) -> Result<u64> {
        self.resume(block, waiter, |cx, results, cursor| {
            cursor
                .get_or_insert_with(|| Cursor::new(Some(false), results))
                .travel(cx, results, motion, output)
        })
    }

    /// Makes a cursor WITH HOLD ready to outlive its transaction.
    pub(super) fn hold(&mut self, block: &mut Block, waiter: &dyn Waiter) -> Result<()> {
        if !self.is_spent {
            self.resume(block, waiter, |cx, results, cursor| {
                cursor.as_mut().map_or(Ok(()), |cursor| cursor.hold(cx, results))
            })?;
        }
        self.frame = Frame::default();
        Ok(())
    }

    /// Does `work` in the statement's own frame, once it has started.
    fn resume<T>(
        &mut self,
        block: &mut Block,
        waiter: &dyn Waiter,
        work: impl FnOnce(&mut Context, &mut Results, &mut Option<Cursor>) -> Result<T>,
    ) -> Result<T> {
        let mut cx = block.context(waiter)?;
        if std::mem::replace(&mut self.is_spent, true) {
            return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, "portal cannot be run"));
        }
        cx.frame = std::mem::take(&mut self.frame);
        let results = match (&mut self.results, self.prepared.as_ref().and_then(Prepared::plannable)) {
            (Some(results), _) => results,
            (unstarted, Some(plannable)) => unstarted.insert(plannable.start(&mut cx)?),
            (None, None) => return Err(Error::unsupported("FETCH from the portal of a utility statement")),
        };
        let output = work(&mut cx, results, &mut self.cursor)?;
        (self.is_spent, self.frame) = (results.columns.is_none(), cx.frame);
        // One that goes on looks its sequences up afresh.
        self.frame.locked_sequences.clear();
        Ok(output)
    }
}
