//! Groups rows, and computes aggregates over each group.
//!
//! Sorted rows are grouped as they come. Others go to a hash table, whose groups come out in the order in which
//! they first appeared. Once the table has outgrown `work_mem`, it takes no more groups: the rows of any others
//! are put off, in scratch files, for later passes.

use std::sync::Arc;

use super::buffer::{Budget, Keys};
use super::partition::{self, Partitions, Passes};
use super::sort::Sorter;
use super::{Input, Operator, Run, start};
use crate::bind::{AggregateCall, Aggregator, GroupingSets};
use crate::error::Result;
use crate::expr::{Expr, Slot};
use crate::functions::{Accumulator, CallContext};
use crate::plan::node;
use crate::types::Value;
use crate::types::key::Order;

/// A guess at the size of an accumulator.
const STATE_BYTES: usize = 96;

/// The state of some groups.
#[derive(Default)]
struct States {
    /// For each group in turn, one for each call.
    states: Vec<State>,
    /// For each call with DISTINCT, the arguments that it has seen, each followed by the group's number.
    seen: Vec<Keys>,
    budget: Budget,
    arguments: Vec<Value>,
    sort_keys: Vec<Value>,
}

enum State {
    Running(Box<dyn Accumulator>),
    /// The arguments so far, which must be sorted first. DISTINCT sorts them too, since `string_agg(DISTINCT ...)`
    /// shows the order.
    Gathering(Box<Sorter>),
}

impl States {
    fn add_group(&mut self, run: &Run, calls: &[AggregateCall]) -> Result<()> {
        for call in calls {
            self.states.push(match call.function {
                Aggregator::Plain(function)
                    if call.order.is_empty() && (!call.distinct || function.name == "count") =>
                {
                    State::Running(function.accumulator(run.cx.format())?)
                }
                _ => State::Gathering(Box::default()),
            });
        }
        self.budget.charge(&[], calls.len() * STATE_BYTES)
    }

    fn bytes(&self) -> usize {
        self.budget.bytes() + self.seen.iter().map(Keys::bytes).sum::<usize>()
    }

    /// Adds the row that is in the frame to a group.
    #[inline]
    fn add_row(&mut self, run: &mut Run, calls: &[AggregateCall], group: usize) -> Result<()> {
        for (number, call) in calls.iter().enumerate() {
            if !matches!(call.filter, Expr::Constant(Value::Bool(true))) && !run.holds(&call.filter)? {
                continue;
            }
            match (&mut self.states[group * calls.len() + number], &call.arguments[..], call.distinct) {
                (State::Running(accumulator), [], _) => accumulator.add(&[])?,
                (State::Running(accumulator), [Expr::Slot(slot)], false) => {
                    accumulator.add(std::slice::from_ref(&run.frame.slots[slot.0]))?
                }
                (State::Running(accumulator), [only], false) => accumulator.add(&[run.evaluate(only)?])?,
                _ => self.add_slowly(run, calls, group, number)?,
            }
        }
        Ok(())
    }

    fn add_slowly(
        &mut self,
        run: &mut Run,
        calls: &[AggregateCall],
        group: usize,
        number: usize,
    ) -> Result<()> {
        let (call, arguments) = (&calls[number], &mut self.arguments);
        run.evaluate_into(&call.arguments, arguments)?;
        if call.distinct {
            self.seen.resize_with(calls.len(), Keys::default);
            arguments.push(Value::Int(group as i64));
            if let (_, false) = self.seen[number].insert(arguments)? {
                return Ok(());
            }
            arguments.pop();
        }
        let sorter = match &mut self.states[group * calls.len() + number] {
            State::Running(accumulator) => return accumulator.add(arguments),
            State::Gathering(sorter) => sorter,
        };
        match call.function {
            Aggregator::Plain(_) => {
                run.evaluate_into(call.order.iter().map(|(key, _)| key), &mut self.sort_keys)?
            }
            Aggregator::OrderedSet(_) => self.sort_keys.clone_from(arguments),
        }
        let written = self.sort_keys.iter().zip(call.order.iter().map(|(_, order)| *order));
        let implied = arguments.iter().filter(|_| call.distinct).map(|argument| (argument, Order::ASCENDING));
        sorter.push(written.chain(implied), arguments.iter().cloned(), &mut self.budget)
    }

    /// Puts a group's results in their slots. Its keys must be in theirs.
    fn finish(&mut self, run: &mut Run, calls: &[AggregateCall], group: usize) -> Result<()> {
        for (call, state) in calls.iter().zip(&mut self.states[group * calls.len()..]) {
            run.frame.slots[call.slot.0] = match state {
                State::Running(accumulator) => accumulator.finish()?,
                State::Gathering(sorter) => finish_sorted(run, call, std::mem::take(&mut **sorter))?,
            };
        }
        Ok(())
    }
}

fn finish_sorted(run: &mut Run, call: &AggregateCall, sorter: Sorter) -> Result<Value> {
    let (mut sorted, mut rows) = (sorter.finish()?, Vec::new());
    while let Some(row) = sorted.next_row()? {
        run.cx.tick()?;
        rows.push(row);
    }
    match call.function {
        Aggregator::Plain(function) => {
            let mut accumulator = function.accumulator(run.cx.format())?;
            rows.iter().try_for_each(|row| run.cx.tick().and_then(|()| accumulator.add(row)))?;
            accumulator.finish()
        }
        Aggregator::OrderedSet(function) => {
            let (mut direct, orders): (_, Vec<_>) =
                (Vec::new(), call.order.iter().map(|(_, order)| *order).collect());
            run.evaluate_into(&call.direct, &mut direct)?;
            function.compute(&direct, &rows, &orders)
        }
    }
}

/// For rows whose groups are adjacent, or that have no keys.
pub struct SortedAggregate {
    plan: Arc<node::Aggregate>,
    input: Input,
    states: States,
    /// The key of the group in `states`. `None` before the first.
    key: Option<Vec<Value>>,
    /// What the input left in the slots of the keys, which it may still rely on.
    replaced: Vec<Value>,
    has_ended: bool,
}

impl SortedAggregate {
    pub fn new(plan: &Arc<node::Aggregate>) -> Self {
        let (input, states) = (start(&plan.input), States::default());
        Self { plan: plan.clone(), input, states, key: None, replaced: Vec::new(), has_ended: false }
    }
}

impl Operator for SortedAggregate {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let node::Aggregate { keys, calls, .. } = &*self.plan;
        if self.has_ended {
            return Ok(false);
        }
        let is_first = self.key.is_none();
        keys.iter()
            .zip(self.replaced.drain(..))
            .for_each(|((slot, _), value)| run.frame.slots[slot.0] = value);
        let has_row = !is_first || self.input.next(run)?;
        if !has_row && !keys.is_empty() {
            return Ok(false);
        }
        let key = self.key.get_or_insert_default();
        run.evaluate_into(keys.iter().map(|(_, key)| key), key)?;
        self.states.states.clear();
        (self.states.seen, self.states.budget) = Default::default();
        self.states.add_group(run, calls)?;
        self.has_ended = !has_row;
        while !self.has_ended
            && keys.iter().zip(&*key).all(|((slot, _), value)| run.frame.slots[slot.0] == *value)
        {
            self.states.add_row(run, calls, 0)?;
            self.has_ended = !self.input.next(run)?;
        }
        let replace =
            |((slot, _), value): (&(Slot, _), Value)| std::mem::replace(&mut run.frame.slots[slot.0], value);
        self.replaced.extend(keys.iter().zip(key.drain(..)).map(replace));
        self.states.finish(run, calls, 0).map(|()| true)
    }

    fn rewind(&mut self) {
        (self.key, self.has_ended) = (None, false);
        self.replaced.clear();
        self.input.rewind();
    }
}

pub struct HashAggregate {
    plan: Arc<node::Aggregate>,
    input: Passes,
    /// With grouping sets, each key ends in the number of its set.
    keys: Keys,
    states: States,
    /// The next group to give, once this pass has been read.
    position: Option<usize>,
}

impl HashAggregate {
    pub fn new(plan: &Arc<node::Aggregate>) -> Self {
        let input = Passes::new(start(&plan.input));
        Self { plan: plan.clone(), input, keys: Keys::default(), states: States::default(), position: None }
    }

    fn fill(&mut self, run: &mut Run) -> Result<()> {
        let (plan, splits) = (self.plan.clone(), self.input.splits());
        let (mut key, mut masked, mut overflow) = (Vec::new(), Vec::new(), None);
        (self.keys, self.states) = Default::default();
        let sets = plan.sets.as_ref().map_or(&[][..], |sets| &sets.members);
        // A set without keys has a group even if there are no rows.
        for number in (0..sets.len()).filter(|number| splits == 0 && !sets[*number].contains(&true)) {
            mask(&vec![Value::Null; plan.keys.len()], sets, number, &mut masked);
            self.keys.insert(&masked)?;
            self.states.add_group(run, &plan.calls)?;
        }
        while self.input.next(run)? {
            run.evaluate_into(plan.keys.iter().map(|(_, key)| key), &mut key)?;
            let Some(GroupingSets { number: slot, members }) = &plan.sets else {
                self.add(run, &key, &mut overflow)?;
                continue;
            };
            // A row that was put off was so for one set.
            let only = if splits > 0 { Some(run.frame.slots[slot.0].as_int()? as usize) } else { None };
            for number in only.map_or(0..members.len(), |only| only..only + 1) {
                run.cx.tick()?;
                run.frame.slots[slot.0] = Value::Int(number as i64);
                mask(&key, members, number, &mut masked);
                self.add(run, &masked, &mut overflow)?;
            }
        }
        overflow.map_or(Ok(()), |partitions| self.input.put_off(partitions, &plan.carry))
    }

    #[inline]
    fn add(&mut self, run: &mut Run, key: &[Value], overflow: &mut Option<Partitions>) -> Result<()> {
        let group = match overflow {
            Some(partitions) => match self.keys.find(key) {
                Some(group) => group,
                None => return partitions.push(run.cx, key, run.frame.read(&self.plan.carry)),
            },
            None => {
                let (group, is_new) = self.keys.insert(key)?;
                if is_new {
                    self.states.add_group(run, &self.plan.calls)?;
                    let (bytes, splits) = (self.keys.bytes() + self.states.bytes(), self.input.splits());
                    *overflow = partition::is_due(run.cx, bytes, splits).then(|| Partitions::new(splits));
                }
                group
            }
        };
        self.states.add_row(run, &self.plan.calls, group)
    }
}

/// The key as one of the grouping sets has it.
fn mask(key: &[Value], sets: &[Vec<bool>], number: usize, masked: &mut Vec<Value>) {
    masked.clear();
    masked.extend(
        key.iter().zip(&sets[number]).map(|(value, has)| if *has { value.clone() } else { Value::Null }),
    );
    masked.push(Value::Int(number as i64));
}

impl Operator for HashAggregate {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        loop {
            match self.position {
                Some(group) if group < self.keys.len() => {
                    let slots = self
                        .plan
                        .keys
                        .iter()
                        .map(|(slot, _)| slot)
                        .chain(self.plan.sets.iter().map(|sets| &sets.number));
                    slots
                        .zip(self.keys.get(group))
                        .for_each(|(slot, value)| run.frame.slots[slot.0] = value.clone());
                    self.position = Some(group + 1);
                    return self.states.finish(run, &self.plan.calls, group).map(|()| true);
                }
                Some(_) if !self.input.advance() => return Ok(false),
                _ => {
                    self.fill(run)?;
                    self.position = Some(0);
                }
            }
        }
    }

    fn rewind(&mut self) {
        self.position = None;
        self.input.rewind();
    }
}
