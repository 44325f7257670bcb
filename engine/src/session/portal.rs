//! Prepared statements, and portals: statements that have their parameters and may be part-way through.

use std::sync::Arc;

use super::block::{Block, Status};
use super::compiled::{Compiled, Origin, Plannable};
use super::results::Results;
use super::utility::{self, Deallocated};
use crate::client::{Client, ColumnDescription, CommandTag};
use crate::context::Frame;
use crate::error::{Error, Result, SqlState};
use crate::host::Waiter;
use crate::parse::{self, Statement};
use crate::types::{Type, Value};

/// A statement that can be run many times in the session that prepared it. Clones are cheap.
#[derive(Clone)]
pub struct Prepared(Arc<Definition>);

struct Definition {
    body: Body,
    declared_oids: Vec<u32>,
    parameters: Vec<Type>,
    columns: Option<Arc<[ColumnDescription]>>,
}

enum Body {
    Empty,
    /// With the plan by which it was described.
    Planned(Plannable, Arc<Compiled>),
    Utility {
        sql: String,
        statement: Statement,
    },
}

impl Prepared {
    pub(super) fn new(block: &mut Block, waiter: &dyn Waiter, sql: &str, oids: &[u32]) -> Result<Prepared> {
        let mut statements = parse::parse(sql)?;
        if statements.len() > 1 {
            return Err(Error::syntax("cannot insert multiple commands into a prepared statement"));
        }
        let is_declared = |oid: u32| oid != 0 && oid != Type::Unknown.oid();
        let declared = oids.iter().map(|oid| is_declared(*oid).then(|| Type::try_from(*oid)).transpose());
        let declared = declared.collect::<Result<Vec<_>>>()?;
        let mut parameters = declared.iter().map(|declared| declared.unwrap_or(Type::Text)).collect();
        let (body, columns) = match statements.pop() {
            None => (Body::Empty, None),
            Some(statement) if Plannable::accepts(&statement) => {
                let plannable =
                    Plannable::new(&mut block.context(waiter)?, sql, statement, Origin::Prepared(declared))?;
                let compiled = plannable.compiled();
                parameters = compiled.parameters.clone();
                (Body::Planned(plannable, compiled.clone()), compiled.columns.clone())
            }
            Some(statement) => {
                if !Block::is_exit(&statement) {
                    block.refuse_if_failed()?;
                }
                let columns = utility::columns(&statement);
                (Body::Utility { sql: sql.to_owned(), statement }, columns)
            }
        };
        Ok(Prepared(Arc::new(Definition { body, declared_oids: oids.to_vec(), parameters, columns })))
    }

    /// Whether preparing the same text again would give just this.
    pub(super) fn is_as_new(&self, block: &mut Block, waiter: &dyn Waiter, oids: &[u32]) -> Result<bool> {
        match &self.0.body {
            _ if self.0.declared_oids != oids || block.status == Status::Failed => Ok(false),
            Body::Planned(_, described) => described.is_current(&mut block.context(waiter)?),
            Body::Empty | Body::Utility { .. } => Ok(true),
        }
    }

    pub fn parameters(&self) -> &[Type] {
        &self.0.parameters
    }

    /// `None` if the statement returns no rows.
    pub fn columns(&self) -> Option<&[ColumnDescription]> {
        self.0.columns.as_deref()
    }
}

/// How far [`super::Session::execute`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    /// The row limit was reached.
    Suspended,
}

/// A statement with its parameters. It is of use until its transaction ends.
pub struct Portal {
    prepared: Prepared,
    pub(super) number: u64,
    frame: Frame,
    /// `None` until the statement starts.
    results: Option<Results>,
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
        let (mut frame, mut results) = (Frame::with_parameters(parameters), None);
        match &prepared.0.body {
            Body::Planned(plannable, described) if described.targets().is_empty() => {
                let mut cx = block.context(waiter)?;
                cx.frame = frame;
                results = Some(plannable.start(&mut cx)?);
                frame = cx.frame;
            }
            Body::Utility { statement, sql: _ } if Block::is_exit(statement) => {}
            _ => block.refuse_if_failed()?,
        }
        Ok(Portal {
            prepared: prepared.clone(),
            number: block.open_portal(),
            frame,
            results,
            is_spent: false,
        })
    }

    /// `None` if the statement returns no rows.
    pub fn columns(&self) -> Option<&[ColumnDescription]> {
        self.prepared.columns()
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self.prepared.0.body, Body::Empty)
    }

    /// Returns the tag, unless the row limit came first.
    pub(super) fn run(
        &mut self,
        block: &mut Block,
        deallocated: &mut Vec<Deallocated>,
        waiter: &dyn Waiter,
        max_rows: u64,
        client: &mut dyn Client,
    ) -> Result<Option<CommandTag>> {
        if !block.is_portal_open(self.number) {
            block.refuse_if_failed()?;
            return Err(Error::new(SqlState::INVALID_CURSOR_NAME, "portal does not exist"));
        }
        if std::mem::replace(&mut self.is_spent, true) {
            return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, "portal cannot be run"));
        }
        if let (Body::Utility { sql, statement }, None) = (&self.prepared.0.body, &self.results) {
            let results = utility::run(block, deallocated, waiter, sql, statement, client)?;
            block.note_pipelined();
            if let Some(tag) = results.only_tag() {
                return Ok(Some(tag));
            }
            self.results = Some(results);
        }
        let mut cx = block.context(waiter)?;
        cx.frame = std::mem::take(&mut self.frame);
        let results = match (&mut self.results, &self.prepared.0.body) {
            (Some(results), _) => results,
            (unstarted, Body::Planned(plannable, _)) => unstarted.insert(plannable.start(&mut cx)?),
            (None, _) => return Err(Error::internal("a portal has nothing to run")),
        };
        let tag = results.send(&mut cx, max_rows, client)?;
        self.is_spent = results.columns.is_none();
        // A finished portal lets go of its snapshot, and one that goes on looks its sequences up afresh.
        if tag.is_none() {
            self.frame = cx.frame;
            self.frame.locked_sequences.clear();
        }
        block.note_pipelined();
        Ok(tag)
    }
}
