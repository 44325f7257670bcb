//! The joins that run one side again for each row of the other, or look its rows up instead.

use std::sync::Arc;

use super::buffer::Table;
use super::{Input, Operator, Run, start};
use crate::error::{Result, SqlState};
use crate::plan::node::{self, Keeps};
use crate::types::Value;

pub struct LoopJoin {
    plan: Arc<node::LoopJoin>,
    outer: Input,
    inner: Input,
    /// Whether the inner side is running for an outer row, which it has matched already.
    matching: bool,
}

impl LoopJoin {
    pub fn new(plan: &Arc<node::LoopJoin>) -> Self {
        Self { plan: plan.clone(), outer: start(&plan.outer), inner: start(&plan.inner), matching: false }
    }
}

impl Operator for LoopJoin {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        if self.matching && self.inner.next(run)? {
            return Ok(true);
        }
        while self.outer.next(run)? {
            self.inner.rewind();
            let is_matched = self.inner.next(run)?;
            self.matching = is_matched && self.plan.keeps.gives_pairs();
            if self.matching {
                return Ok(true);
            } else if self.plan.keeps.gives_alone(is_matched) {
                run.frame.clear(&self.plan.nulled);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn rewind(&mut self) {
        self.matching = false;
        self.outer.rewind();
    }
}

pub struct Lookup {
    plan: Arc<node::Lookup>,
    direct: Input,
    missing: Input,
    /// How many more times to run directly.
    patience: u64,
    table: Option<Table>,
    state: State,
    key: Vec<Value>,
}

enum State {
    Unstarted,
    Direct,
    Missing,
    /// The next row with the key.
    Stored(Option<usize>),
}

impl Lookup {
    pub fn new(plan: &Arc<node::Lookup>) -> Self {
        let (direct, missing, patience) = (start(&plan.direct), start(&plan.missing), plan.patience);
        Self {
            plan: plan.clone(),
            direct,
            missing,
            patience,
            table: None,
            state: State::Unstarted,
            key: Vec::new(),
        }
    }

    fn store(&mut self, run: &mut Run) -> Result<Table> {
        let (mut input, mut table) = (start(&self.plan.stored.node), Table::default());
        while input.next(run)? {
            run.frame.read_into(&self.plan.stored.keys, &mut self.key);
            table.insert(&self.key, run.frame.read(&self.plan.stored.carry), Keeps::Pairs)?;
        }
        Ok(table)
    }

    fn begin(&mut self, run: &mut Run) -> Result<State> {
        if self.table.is_none() && self.patience == 0 {
            match self.store(run) {
                Ok(table) => self.table = Some(table),
                // The rows at fault may be ones that nobody will ask for.
                Err(error)
                    if error.state == SqlState::PROGRAM_LIMIT_EXCEEDED
                        || error.state.code().starts_with('2') =>
                {
                    self.patience = u64::MAX;
                }
                Err(error) => return Err(error),
            }
        }
        let Some(table) = &self.table else {
            self.patience -= 1;
            self.direct.rewind();
            return Ok(State::Direct);
        };
        run.evaluate_into(&self.plan.keys, &mut self.key)?;
        self.missing.rewind();
        Ok(table.first(&self.key).map_or(State::Missing, |row| State::Stored(Some(row))))
    }
}

impl Operator for Lookup {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        if matches!(self.state, State::Unstarted) {
            self.state = self.begin(run)?;
        }
        match (&self.state, &self.table) {
            (State::Direct, _) => self.direct.next(run),
            (State::Missing, _) => self.missing.next(run),
            (&State::Stored(Some(row)), Some(table)) => {
                run.frame.write(&self.plan.stored.carry, table.rows.row(row).iter().cloned());
                self.state = State::Stored(table.after(row));
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    fn rewind(&mut self) {
        self.state = State::Unstarted;
    }
}
