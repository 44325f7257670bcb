//! The sources of rows other than stored tables: VALUES, virtual tables and WITH queries.

use std::sync::Arc;

use super::buffer::Rows;
use super::{Input, Operator, Run, start};
use crate::error::{Error, Result};
use crate::plan::node;
use crate::types::Value;

pub struct Nothing;

impl Operator for Nothing {
    fn next(&mut self, _: &mut Run) -> Result<bool> {
        Ok(false)
    }

    fn rewind(&mut self) {}
}

pub struct Values {
    plan: Arc<node::Values>,
    position: usize,
}

impl Values {
    pub fn new(plan: &Arc<node::Values>) -> Self {
        Self { plan: plan.clone(), position: 0 }
    }
}

impl Operator for Values {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let Some(row) = self.plan.rows.get(self.position) else { return Ok(false) };
        self.position += 1;
        run.fill(&self.plan.slots, row).map(|()| true)
    }

    fn rewind(&mut self) {
        self.position = 0;
    }
}

pub struct Virtual {
    plan: Arc<node::Virtual>,
    /// Fetched once, so that every pass sees the same rows.
    rows: Option<Vec<Vec<Value>>>,
    position: usize,
}

impl Virtual {
    pub fn new(plan: &Arc<node::Virtual>) -> Self {
        Self { plan: plan.clone(), rows: None, position: 0 }
    }
}

impl Operator for Virtual {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let rows = match &self.rows {
            Some(rows) => rows,
            None => self.rows.insert(self.plan.table.rows(run.cx)?),
        };
        let Some(row) = rows.get(self.position) else { return Ok(false) };
        self.position += 1;
        run.frame.write(&self.plan.slots, row.iter().cloned());
        Ok(true)
    }

    fn rewind(&mut self) {
        self.position = 0;
    }
}

/// The rows of a WITH query, computed only as far as its furthest reader has got.
pub struct CommonRows {
    rows: Rows,
    /// `None` once it has ended.
    producer: Option<Input>,
}

pub struct Common {
    plan: Arc<node::Common>,
    position: usize,
    row: Vec<Value>,
}

impl Common {
    pub fn new(plan: &Arc<node::Common>) -> Self {
        Self { plan: plan.clone(), position: 0, row: Vec::new() }
    }
}

impl Operator for Common {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let id = self.plan.id;
        let (_, branch) = run.program.common_tables[id]
            .as_ref()
            .ok_or_else(|| Error::internal("a WITH query has no plan"))?;
        let fresh = || CommonRows { rows: Rows::default(), producer: Some(start(&branch.node)) };
        let mut common = run.frame.common_tables[id].take().unwrap_or_else(fresh);
        if let Some(producer) = common.producer.as_mut().filter(|_| self.position == common.rows.len()) {
            run.cx.check_stack()?;
            if producer.next(run)? {
                run.evaluate_into(&branch.columns, &mut self.row)?;
                common.rows.push(self.row.drain(..))?;
            } else {
                common.producer = None;
            }
        }
        let found = self.position < common.rows.len();
        if found {
            run.frame.write(&self.plan.slots, common.rows.row(self.position).iter().cloned());
            self.position += 1;
        }
        run.frame.common_tables[id] = Some(common);
        Ok(found)
    }

    fn rewind(&mut self) {
        self.position = 0;
    }
}

pub struct Stage {
    plan: Arc<node::Common>,
    position: usize,
}

impl Stage {
    pub fn new(plan: &Arc<node::Common>) -> Self {
        Self { plan: plan.clone(), position: 0 }
    }
}

impl Operator for Stage {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let rows = run.cx.frame.stages.get(self.plan.id).filter(|rows| self.position < rows.len());
        let Some(rows) = rows else { return Ok(false) };
        run.frame.write(&self.plan.slots, rows.row(self.position).iter().cloned());
        self.position += 1;
        Ok(true)
    }

    fn rewind(&mut self) {
        self.position = 0;
    }
}

pub struct With {
    plan: Arc<node::With>,
    input: Input,
    started: bool,
}

impl With {
    pub fn new(plan: &Arc<node::With>) -> Self {
        Self { plan: plan.clone(), input: start(&plan.input), started: false }
    }
}

impl Operator for With {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        if !std::mem::replace(&mut self.started, true) {
            self.plan.ids.iter().for_each(|id| run.frame.common_tables[*id] = None);
        }
        self.input.next(run)
    }

    fn rewind(&mut self) {
        self.started = false;
        self.input.rewind();
    }
}
