//! An operator as the one above it holds it. This is where EXPLAIN ANALYZE counts rows and takes times.

use super::{Operator, Run};
use crate::error::Result;
use crate::plan::NodeId;

pub struct Input {
    operator: Box<dyn Operator>,
    node: Option<NodeId>,
    /// Whether it has been measured since it was last rewound.
    is_counted: bool,
}

impl Input {
    pub(super) fn new(operator: Box<dyn Operator>, node: Option<NodeId>) -> Self {
        Self { operator, node, is_counted: false }
    }

    /// For an operator that no step of the plan stands for.
    pub(super) fn unplanned(operator: impl Operator + 'static) -> Self {
        Self::new(Box::new(operator), None)
    }

    #[inline]
    pub fn next(&mut self, run: &mut Run) -> Result<bool> {
        if run.cx.frame.measures.is_none() { self.operator.next(run) } else { self.measured(run) }
    }

    pub fn rewind(&mut self) {
        self.is_counted = false;
        self.operator.rewind();
    }

    #[cold]
    fn measured(&mut self, run: &mut Run) -> Result<bool> {
        let now = |run: &Run| run.cx.connection.engine.env().clock.now_micros();
        let start_micros = now(run);
        let found = self.operator.next(run)?;
        let micros = (now(run) - start_micros).max(0);
        if let Some((node, measures)) = self.node.zip(run.cx.frame.measures.as_mut()) {
            let measure = measures.entry(node).or_default();
            if !std::mem::replace(&mut self.is_counted, true) {
                measure.loops += 1;
                measure.first_row_micros += micros;
            }
            measure.rows += u64::from(found);
            measure.total_micros += micros;
        }
        Ok(found)
    }
}
