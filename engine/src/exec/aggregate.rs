//! Groups rows in a hash table, and computes aggregates over each group. Groups come out in the order in which
//! they first appeared.

use std::sync::Arc;

use super::buffer::{Budget, Keys};
use super::sort::Sorter;
use super::{Operator, Run, start};
use crate::bind::AggregateCall;
use crate::error::Result;
use crate::expr::Environment;
use crate::functions::Accumulator;
use crate::plan::node;
use crate::types::Value;
use crate::types::key::Order;

/// A guess at the size of an accumulator.
const STATE_BYTES: usize = 96;

pub struct Aggregate {
    plan: Arc<node::Aggregate>,
    input: Box<dyn Operator>,
    groups: Option<Groups>,
    position: usize,
}

#[derive(Default)]
struct Groups {
    keys: Keys,
    /// For each group in turn, one for each call.
    states: Vec<State>,
}

struct State {
    accumulator: Box<dyn Accumulator>,
    /// The arguments so far, if they must be sorted before the accumulator takes them. DISTINCT sorts them too,
    /// since `string_agg(DISTINCT ...)` shows the order.
    sorter: Option<Box<Sorter>>,
}

impl Aggregate {
    pub fn new(plan: &Arc<node::Aggregate>) -> Self {
        Self { plan: plan.clone(), input: start(&plan.input), groups: None, position: 0 }
    }
}

impl Groups {
    fn fill(plan: &node::Aggregate, input: &mut dyn Operator, run: &mut Run) -> Result<Self> {
        let (mut groups, mut values, mut sort_keys) = (Self::default(), Vec::new(), Vec::new());
        // For each call with DISTINCT, the arguments that it has seen, each followed by the group's number.
        let mut seen: Vec<Keys> = plan.calls.iter().map(|_| Keys::default()).collect();
        if plan.keys.is_empty() {
            groups.find_or_add(plan, &[], run.call_context().format())?;
        }
        while input.next(run)? {
            let mut group = 0;
            if !plan.keys.is_empty() {
                run.evaluate_into(plan.keys.iter().map(|(_, key)| key), &mut values)?;
                group = groups.find_or_add(plan, &values, run.call_context().format())?;
            }
            let states = &mut groups.states[group * plan.calls.len()..];
            for ((call, state), seen) in plan.calls.iter().zip(states).zip(&mut seen) {
                if !run.evaluate(&call.filter)?.is_true() {
                    continue;
                }
                run.evaluate_into(&call.arguments, &mut values)?;
                if call.distinct && !is_first_time(seen, &mut values, group)? {
                    continue;
                }
                run.evaluate_into(call.order.iter().map(|(key, _)| key), &mut sort_keys)?;
                state.add(call, &values, &sort_keys, &mut groups.keys.budget)?;
            }
        }
        Ok(groups)
    }

    fn find_or_add(
        &mut self,
        plan: &node::Aggregate,
        key: &[Value],
        format: &crate::Format,
    ) -> Result<usize> {
        let (group, is_new) = self.keys.insert(key)?;
        if is_new {
            self.keys.budget.charge(&[], plan.calls.len() * STATE_BYTES)?;
            for call in &plan.calls {
                let sorts = !call.order.is_empty() || call.distinct && call.function.name != "count";
                self.states.push(State {
                    accumulator: call.function.accumulator(format)?,
                    sorter: sorts.then(Box::default),
                });
            }
        }
        Ok(group)
    }
}

fn is_first_time(seen: &mut Keys, arguments: &mut Vec<Value>, group: usize) -> Result<bool> {
    arguments.push(Value::Int(group as i64));
    let (_, is_new) = seen.insert(arguments)?;
    arguments.pop();
    Ok(is_new)
}

impl State {
    fn add(
        &mut self,
        call: &AggregateCall,
        arguments: &[Value],
        sort_keys: &[Value],
        budget: &mut Budget,
    ) -> Result<()> {
        let Some(sorter) = &mut self.sorter else { return self.accumulator.add(arguments) };
        let written = sort_keys.iter().zip(call.order.iter().map(|(_, order)| *order));
        let implied = arguments.iter().filter(|_| call.distinct).map(|argument| (argument, Order::ASCENDING));
        sorter.push(written.chain(implied), arguments.iter().cloned(), budget)
    }

    fn finish(&mut self, run: &mut Run) -> Result<Value> {
        if let Some(sorter) = self.sorter.take() {
            let mut sorted = sorter.finish()?;
            while let Some(arguments) = sorted.next_row()? {
                run.cx.tick()?;
                self.accumulator.add(&arguments)?;
            }
        }
        self.accumulator.finish()
    }
}

impl Operator for Aggregate {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let plan = &*self.plan;
        let groups = match &mut self.groups {
            Some(groups) => groups,
            None => self.groups.insert(Groups::fill(plan, &mut *self.input, run)?),
        };
        let Some(key) = groups.keys.get(self.position) else { return Ok(false) };
        plan.keys.iter().zip(key).for_each(|((slot, _), value)| run.frame.slots[slot.0] = value.clone());
        for (call, state) in plan.calls.iter().zip(&mut groups.states[self.position * plan.calls.len()..]) {
            run.frame.slots[call.slot.0] = state.finish(run)?;
        }
        self.position += 1;
        Ok(true)
    }

    fn rewind(&mut self) {
        (self.groups, self.position) = (None, 0);
        self.input.rewind();
    }
}
