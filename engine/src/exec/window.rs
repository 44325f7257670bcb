//! Computes window calls. It holds one partition at a time, and gives its rows once all their results are known.
//!
//! An aggregate follows its frame as that moves on: it takes the rows that enter, and gives back those that
//! leave. Only if it cannot give them back, or the frame has a hole, does it start again for a row.

use std::ops::Range;
use std::sync::Arc;

use super::buffer::Rows;
use super::window_frame::{Frames, Peers};
use super::{Input, Operator, Run, start};
use crate::bind::{WindowCall, Windowed};
use crate::error::{Error, Result, SqlState};
use crate::functions::{CallContext, Function, WindowFunction};
use crate::plan::node;
use crate::types::Value;

pub struct Window {
    plan: Arc<node::Window>,
    input: Input,
    rows: Rows,
    /// For each call, its result for each row.
    results: Vec<Vec<Value>>,
    position: usize,
    ahead: Ahead,
}

/// How far the input has been read beyond the partition.
enum Ahead {
    Unstarted,
    /// To the first row of the next, which must be put back in its slots.
    Row(Vec<Value>),
    Ended,
}

impl Window {
    pub fn new(plan: &Arc<node::Window>) -> Self {
        let (input, rows) = (start(&plan.input), Rows::default());
        Self { plan: plan.clone(), input, rows, results: Vec::new(), position: 0, ahead: Ahead::Unstarted }
    }

    fn read_partition(&mut self, run: &mut Run) -> Result<bool> {
        let plan = &*self.plan;
        match std::mem::replace(&mut self.ahead, Ahead::Ended) {
            Ahead::Row(row) => run.frame.write(&plan.carry, row),
            Ahead::Unstarted if self.input.next(run)? => {}
            _ => return Ok(false),
        }
        (self.rows, self.position) = Default::default();
        let partition: Vec<Value> = run.frame.read(&plan.partition).collect();
        let (mut peers, mut row) = (Peers::default(), Vec::new());
        // For each call, whether each row passes its filter, and then that row's arguments.
        let mut arguments: Vec<Rows> = plan.calls.iter().map(|_| Rows::default()).collect();
        loop {
            self.rows.push(run.frame.read(&plan.carry))?;
            peers.add(plan.order.iter().map(|key| &run.frame.slots[key.slot.0]))?;
            for (call, arguments) in plan.calls.iter().zip(&mut arguments) {
                let passes = run.holds(&call.filter)?;
                run.evaluate_into(call.arguments.iter().filter(|_| passes), &mut row)?;
                row.resize(call.arguments.len(), Value::Null);
                arguments.push([Value::Bool(passes)].into_iter().chain(row.drain(..)))?;
            }
            if !self.input.next(run)? {
                break;
            } else if plan
                .partition
                .iter()
                .zip(&partition)
                .any(|(slot, value)| run.frame.slots[slot.0] != *value)
            {
                self.ahead = Ahead::Row(run.frame.read(&plan.carry).collect());
                break;
            }
        }
        let results =
            plan.calls.iter().zip(&arguments).map(|(call, rows)| compute(run, plan, call, &peers, rows));
        self.results = results.collect::<Result<_>>()?;
        Ok(true)
    }
}

impl Operator for Window {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        if self.position == self.rows.len() && !self.read_partition(run)? {
            return Ok(false);
        }
        run.frame.write(&self.plan.carry, self.rows.row(self.position).iter().cloned());
        for (call, results) in self.plan.calls.iter().zip(&mut self.results) {
            run.frame.slots[call.slot.0] = std::mem::take(&mut results[self.position]);
        }
        self.position += 1;
        Ok(true)
    }

    fn rewind(&mut self) {
        (self.rows, self.position, self.ahead) = (Rows::default(), 0, Ahead::Unstarted);
        self.input.rewind();
    }
}

fn compute(
    run: &mut Run,
    plan: &node::Window,
    call: &WindowCall,
    peers: &Peers,
    rows: &Rows,
) -> Result<Vec<Value>> {
    let mut frames = Frames::new(run, &call.frame, plan.order.first().map(|key| key.order), peers)?;
    match call.function {
        Windowed::Aggregate(function) => aggregate(run, function, &mut frames, rows),
        Windowed::Function(function) => {
            let result = |row| run.cx.tick().and_then(|()| at_row(function, &mut frames, peers, rows, row));
            (0..rows.len()).map(result).collect()
        }
    }
}

fn aggregate(run: &mut Run, function: &Function, frames: &mut Frames, rows: &Rows) -> Result<Vec<Value>> {
    let arguments = |row| Some(rows.row(row)).filter(|row| row[0].is_true()).map(|row| &row[1..]);
    let (mut accumulator, mut held): (_, Option<Range<usize>>) =
        (function.accumulator(run.cx.format())?, None);
    let mut results: Vec<Value> = Vec::with_capacity(rows.len());
    for row in 0..rows.len() {
        run.cx.tick()?;
        let mut parts = frames.parts(row)?;
        let whole = parts[1..].iter().all(Range::is_empty).then(|| parts[0].clone());
        if let Some(last) = results.last().filter(|_| whole.is_some() && whole == held) {
            results.push(last.clone());
            continue;
        }
        let mut follows = false;
        if let (Some(old), Some(new)) = (&held, &whole)
            && (old.start..=old.end).contains(&new.start)
            && old.end <= new.end
        {
            let mut leaving = (old.start..new.start).filter_map(arguments).map(|row| accumulator.remove(row));
            follows = leaving.find(|removed| !matches!(removed, Ok(true))).transpose()?.is_none();
            parts[0].start = if follows { old.end } else { new.start };
        }
        if !follows {
            accumulator = function.accumulator(run.cx.format())?;
        }
        for entering in parts.into_iter().flatten().filter_map(arguments) {
            run.cx.tick()?;
            accumulator.add(entering)?;
        }
        held = whole;
        results.push(accumulator.finish()?);
    }
    Ok(results)
}

fn at_row(
    function: WindowFunction,
    frames: &mut Frames,
    peers: &Peers,
    rows: &Rows,
    row: usize,
) -> Result<Value> {
    use WindowFunction::*;
    let (arguments, count, group) = (&rows.row(row)[1..], rows.len(), peers.rows_of(peers.group(row)));
    let value_at = |row: Option<usize>| row.map_or(Value::Null, |row| rows.row(row)[1].clone());
    let positive = |argument: &Value, state| match argument.as_int()? {
        number @ 1.. => Ok(number as usize),
        _ => Err(Error::new(state, format!("argument of {} must be greater than zero", function.name()))),
    };
    Ok(match function {
        RowNumber => (row as i64 + 1).into(),
        Rank => (group.start as i64 + 1).into(),
        DenseRank => (peers.group(row) as i64 + 1).into(),
        PercentRank => (group.start as f64 / (count - 1).max(1) as f64).into(),
        CumulativeDistribution => (group.end as f64 / count as f64).into(),
        Tile if rows.row(0)[1].is_null() => Value::Null,
        // The rows that are left over go to the first tiles, one each.
        Tile => {
            let tiles = positive(&rows.row(0)[1], SqlState::INVALID_ARGUMENT_FOR_NTILE)?;
            let (size, larger) = (count / tiles, count % tiles);
            let tile = if row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size };
            (tile as i64 + 1).into()
        }
        Lag | Lead | NthValue if arguments.get(1).is_some_and(Value::is_null) => Value::Null,
        Lag | Lead => {
            let offset = arguments.get(1).map_or(Ok(1), Value::as_int)? as isize;
            match row.checked_add_signed(if function == Lag { -offset } else { offset }) {
                Some(other) if other < count => value_at(Some(other)),
                _ => arguments.get(2).cloned().unwrap_or_default(),
            }
        }
        FirstValue => value_at(frames.parts(row)?.into_iter().flatten().next()),
        LastValue => value_at(frames.parts(row)?.into_iter().flatten().next_back()),
        NthValue => {
            let number = positive(&arguments[1], SqlState::INVALID_ARGUMENT_FOR_NTH_VALUE)?;
            value_at(frames.parts(row)?.into_iter().flatten().nth(number - 1))
        }
    })
}
