//! The state that all the operators of one execution share.

use std::collections::BTreeMap;

use super::buffer::Rows;
use super::source::CommonRows;
use super::subquery::{self, SubqueryState};
use crate::context::Context;
use crate::error::Result;
use crate::expr::{self, Environment, Expr, Slot, Subquery};
use crate::functions::CallContext;
use crate::plan::Program;
use crate::table::Locator;
use crate::types::Value;

pub struct Frame {
    pub slots: Vec<Value>,
    /// By id. Each is absent until it first runs, and while it is running.
    pub subqueries: Vec<Option<SubqueryState>>,
    /// By id. Each is absent until it is first read, and while it is computing a row.
    pub common_tables: Vec<Option<CommonRows>>,
    /// By the slot of its round, the rows of each running recursion's last round.
    pub work_tables: BTreeMap<Slot, Rows>,
    pub locator: Option<Locator>,
    operand: Value,
}

impl Frame {
    pub fn new(program: &Program) -> Self {
        Self {
            slots: vec![Value::Null; program.labels.len()],
            subqueries: program.subqueries.iter().map(|_| None).collect(),
            common_tables: program.common_tables.iter().map(|_| None).collect(),
            work_tables: BTreeMap::new(),
            locator: None,
            operand: Value::Null,
        }
    }

    pub fn read<'a>(&'a self, slots: &'a [Slot]) -> impl Iterator<Item = Value> {
        slots.iter().map(|slot| self.slots[slot.0].clone())
    }

    /// Replaces the contents of `values`.
    pub fn read_into(&self, slots: &[Slot], values: &mut Vec<Value>) {
        values.clear();
        values.extend(self.read(slots));
    }

    pub fn write(&mut self, slots: &[Slot], values: impl IntoIterator<Item = Value>) {
        slots.iter().zip(values).for_each(|(slot, value)| self.slots[slot.0] = value);
    }

    pub fn clear(&mut self, slots: &[Slot]) {
        self.write(slots, std::iter::repeat(Value::Null));
    }
}

/// An execution, for the length of one call into it.
pub struct Run<'a, 'c> {
    pub program: &'a Program,
    pub frame: &'a mut Frame,
    pub cx: &'a mut Context<'c>,
}

impl Run<'_, '_> {
    pub fn evaluate(&mut self, expression: &Expr) -> Result<Value> {
        expr::evaluate(expression, self)
    }

    /// Replaces the contents of `values`.
    pub fn evaluate_into<'e>(
        &mut self,
        expressions: impl IntoIterator<Item = &'e Expr>,
        values: &mut Vec<Value>,
    ) -> Result<()> {
        let expressions = expressions.into_iter();
        values.clear();
        values.reserve(expressions.size_hint().0);
        for expression in expressions {
            values.push(self.evaluate(expression)?);
        }
        Ok(())
    }

    /// Evaluates expressions into slots, none of which they read.
    pub fn fill(&mut self, slots: &[Slot], expressions: &[Expr]) -> Result<()> {
        for (slot, expression) in slots.iter().zip(expressions) {
            self.frame.slots[slot.0] = self.evaluate(expression)?;
        }
        Ok(())
    }

    #[inline]
    pub fn holds(&mut self, condition: &Expr) -> Result<bool> {
        expr::holds(condition, self)
    }

    #[inline]
    pub fn passes(&mut self, filters: &[Expr]) -> Result<bool> {
        for filter in filters {
            if !self.holds(filter)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Environment for Run<'_, '_> {
    fn slot(&self, slot: Slot) -> &Value {
        &self.frame.slots[slot.0]
    }

    fn parameter(&self, index: usize) -> Option<&Value> {
        self.cx.parameters().get(index)
    }

    fn operand(&mut self) -> &mut Value {
        &mut self.frame.operand
    }

    fn call_context(&mut self) -> &mut dyn CallContext {
        self.cx
    }

    #[inline]
    fn poll(&self) -> Result<()> {
        self.cx.poll()
    }

    fn subquery(&mut self, subquery: Subquery, arguments: &[Expr]) -> Result<Value> {
        subquery::evaluate(self, subquery, arguments)
    }
}
