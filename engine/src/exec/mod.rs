//! Runs plans, a row at a time.
//!
//! An execution has one array of slots, in its [`Frame`]. An [`Operator`] gives a row by filling the slots that
//! it defines, so a row that passes through a filter or a join is never copied. Between two calls an operator
//! may rely on its slots staying as it left them: the operators above write to them only once it has ended.
//!
//! An executor owns its state and borrows the context only for a call, so a portal can stop between rows. Every
//! loop ticks the context, or pulls from something that does.

mod aggregate;
mod buffer;
mod frame;
mod hash_join;
mod input;
mod join;
mod lock;
mod partition;
mod recursion;
mod scan;
pub mod scratch;
mod set;
mod sort;
mod source;
mod spool;
mod stream;
mod subquery;
mod window;
mod window_frame;

pub use self::buffer::{Rows, footprint};
use self::frame::{Frame, Run};
use self::input::Input;
pub use self::spool::{Spool, Spooled};
use crate::context::Context;
use crate::error::Result;
use crate::expr::Slot;
use crate::plan::node::{Node, Step};
use crate::plan::{Formula, Plan};
use crate::table::Locator;
use crate::types::Value;

trait Operator {
    /// Fills its slots with the next row, or returns false. After that it is not called until it is rewound.
    fn next(&mut self, run: &mut Run) -> Result<bool>;

    /// Starts again, perhaps with other values in the outer slots that it reads.
    fn rewind(&mut self);
}

fn start(node: &Node) -> Input {
    let operator = match &node.step {
        Step::Nothing => Box::new(source::Nothing) as Box<dyn Operator>,
        Step::Scan(plan) => boxed(scan::Scan::new, plan),
        Step::Virtual(plan) => boxed(source::Virtual::new, plan),
        Step::Values(plan) => boxed(source::Values::new, plan),
        Step::Common(plan) => boxed(source::Common::new, plan),
        Step::Stage(plan) => boxed(source::Stage::new, plan),
        Step::With(plan) => boxed(source::With::new, plan),
        Step::Filter(plan) => boxed(stream::Filter::new, plan),
        Step::Compute(plan) => boxed(stream::Compute::new, plan),
        Step::Expand(plan) => boxed(stream::Expand::new, plan),
        Step::Lock(plan) => boxed(lock::Lock::new, plan),
        Step::Limit(plan) => boxed(stream::Limit::new, plan),
        Step::LoopJoin(plan) => boxed(join::LoopJoin::new, plan),
        Step::HashJoin(plan) => boxed(hash_join::HashJoin::new, plan),
        Step::Lookup(plan) => boxed(join::Lookup::new, plan),
        Step::Aggregate(plan) if plan.is_sorted => boxed(aggregate::SortedAggregate::new, plan),
        Step::Aggregate(plan) => boxed(aggregate::HashAggregate::new, plan),
        Step::Window(plan) => boxed(window::Window::new, plan),
        Step::Recursion(plan) => boxed(recursion::Recursion::new, plan),
        Step::WorkTable(plan) => boxed(recursion::WorkTable::new, plan),
        Step::Sort(plan) => boxed(sort::Sort::new, plan),
        Step::Distinct(plan) => boxed(set::Distinct::new, plan),
        Step::Append(plan) => boxed(set::Append::new, plan),
        Step::SetOperation(plan) => boxed(set::SetOperation::new, plan),
    };
    Input::new(operator, Some(node.id()))
}

/// Keeps the operators out of the frame of [`start`], which recurses as deep as the plan is.
fn boxed<P, O: Operator + 'static>(new: fn(&P) -> O, plan: &P) -> Box<dyn Operator> {
    Box::new(new(plan))
}

/// One execution of a plan.
pub struct Executor {
    plan: Plan,
    /// `None` once it has ended.
    root: Option<Input>,
    frame: Frame,
    row: Vec<Value>,
}

impl Executor {
    pub fn new(plan: &Plan) -> Self {
        let program = plan.program();
        Self {
            plan: plan.clone(),
            root: Some(start(&program.main.node)),
            frame: Frame::new(program),
            row: Vec::new(),
        }
    }

    pub fn next(&mut self, cx: &mut Context) -> Result<Option<&[Value]>> {
        let Some(root) = &mut self.root else { return Ok(None) };
        let program = self.plan.program();
        let mut run = Run { program, frame: &mut self.frame, cx };
        if !root.next(&mut run)? {
            self.root = None;
            return Ok(None);
        }
        run.evaluate_into(&program.main.columns, &mut self.row)?;
        Ok(Some(&self.row))
    }

    /// Takes the identity of the row that a plan for matching rows last gave.
    pub fn locator(&mut self) -> Option<Locator> {
        self.frame.locator.take()
    }
}

/// Evaluates a formula during one statement, for which it keeps the results of uncorrelated subqueries.
pub struct Evaluator {
    formula: Formula,
    frame: Frame,
}

impl Evaluator {
    pub fn new(formula: &Formula) -> Self {
        Self { formula: formula.clone(), frame: Frame::new(formula.program()) }
    }

    /// Sets the row that the expressions read: a value for each column of the entered table.
    pub fn load(&mut self, row: &[Value]) {
        let Slot(first) = self.formula.first_slot();
        self.frame.slots[first..].iter_mut().zip(row).for_each(|(slot, value)| slot.clone_from(value));
    }

    /// Sets the row, and a value for each of the statement's companions.
    pub fn load_with(&mut self, row: &[Value], companions: &[Value]) {
        self.load(row);
        self.frame.write(self.formula.companion_slots(), companions.iter().cloned());
    }

    pub fn evaluate(&mut self, index: usize, cx: &mut Context) -> Result<Value> {
        let program = self.formula.program();
        Run { program, frame: &mut self.frame, cx }.evaluate(&program.main.columns[index])
    }
}
