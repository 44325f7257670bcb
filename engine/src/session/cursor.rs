//! FETCH and MOVE: going back and forth over the rows of a portal.
//!
//! A query only runs forwards. A cursor that is to go back keeps the rows that it has passed, where they can spill
//! to disk. One declared with neither SCROLL nor NO SCROLL keeps none until it first turns round, and then runs its
//! query again on the same snapshot. WITH HOLD keeps them all when its transaction commits.

use quire_storage::{SpaceId, Temporaries};

use super::results::Results;
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::exec::Spool;
use crate::exec::scratch::Record;
use crate::parse::Motion;
use crate::types::Value;

const ROWS: SpaceId = SpaceId::FIRST_TEMPORARY;

pub struct Cursor {
    scrolls: Option<bool>,
    /// The row that it is on, from 1. It is 0 before the first, and one more than `length` after the last.
    position: i64,
    /// How many rows there are, once the end has been seen.
    length: Option<i64>,
    kept: Option<Box<Temporaries>>,
}

impl Cursor {
    pub fn new(scrolls: Option<bool>, results: &Results) -> Cursor {
        let kept = (scrolls == Some(true)).then(Box::default);
        Cursor { scrolls, position: results.count(), length: None, kept }
    }

    /// Moves, and returns how many rows that gives. They go to `output`, if there is one.
    pub fn travel(
        &mut self,
        cx: &mut Context,
        results: &mut Results,
        motion: Motion,
        mut output: Option<&mut Spool<Vec<Value>>>,
    ) -> Result<u64> {
        let (first, step, steps) = match motion {
            Motion::Along(0) => (self.position, 0, 1),
            Motion::Along(rows) => (self.position + rows.signum(), rows.signum(), rows.unsigned_abs()),
            Motion::Relative(rows) => (self.position + rows, 0, 1),
            Motion::Absolute(row @ 0..) => (row, 0, 1),
            Motion::Absolute(from_end) => {
                self.turn_round(results)?;
                self.row(cx, results, i64::MAX)?;
                (self.length.unwrap_or(0) + 1 + from_end, 0, 1)
            }
        };
        let is_on_row = self.position > 0 && self.length.is_none_or(|length| self.position <= length);
        if step < 0 || first < self.position || first == self.position && is_on_row {
            self.turn_round(results)?;
        }
        let mut count = 0;
        while count < steps {
            let wanted = (first + step * count as i64).max(0);
            let row = self.row(cx, results, wanted)?;
            self.position = self.length.map_or(wanted, |length| wanted.min(length + 1));
            let Some(row) = row else { break };
            output.as_mut().map_or(Ok(()), |output| output.push(cx, row))?;
            count += 1;
        }
        Ok(count)
    }

    fn turn_round(&mut self, results: &mut Results) -> Result<()> {
        if self.scrolls == Some(false) {
            return Err(Error::new(
                SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cursor can only scan forward",
            )
            .with_hint("Declare it with SCROLL option to enable backward scan."));
        } else if self.kept.is_none() {
            results.rewind();
            (self.kept, self.length) = (Some(Box::default()), None);
        }
        Ok(())
    }

    /// Runs the query to its end, so that it needs its transaction no more.
    pub fn hold(&mut self, cx: &mut Context, results: &mut Results) -> Result<()> {
        match self.scrolls {
            Some(false) => _ = self.kept.get_or_insert_default(),
            _ => self.turn_round(results)?,
        }
        self.row(cx, results, i64::MAX).map(drop)
    }

    fn row(&mut self, cx: &mut Context, results: &mut Results, number: i64) -> Result<Option<Vec<Value>>> {
        cx.tick()?;
        while self.length.is_none() && results.count() < number {
            let mut row = Vec::new();
            if !results.next_into(cx, &mut row)? {
                self.length = Some(results.count());
            } else if let Some(kept) = &mut self.kept {
                let mut bytes = Vec::new();
                row.encode(&mut bytes);
                kept.write(&cx.connection.group, ROWS, &results.count().to_be_bytes(), Some(bytes.into()))?;
            } else if results.count() == number {
                return Ok(Some(row));
            }
        }
        let stored =
            self.kept.as_ref().map(|kept| kept.get(ROWS, &number.to_be_bytes())).transpose()?.flatten();
        stored.map(|bytes| Vec::decode(&mut &bytes[..])).transpose()
    }
}
