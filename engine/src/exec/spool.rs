//! A list that is filled and then read once, in order. Past `work_mem` it moves to a scratch file.

use super::scratch::{Record, Scratch, Tape};
use crate::context::Context;
use crate::error::Result;

pub struct Spool<T> {
    held: Vec<T>,
    held_bytes: usize,
    /// Once there is one, it has every record.
    scratch: Option<Box<Scratch>>,
}

impl<T> Default for Spool<T> {
    fn default() -> Self {
        Spool { held: Vec::new(), held_bytes: 0, scratch: None }
    }
}

impl<T: Record> Spool<T> {
    pub fn push(&mut self, cx: &mut Context, record: T) -> Result<()> {
        if let Some(scratch) = &mut self.scratch {
            return scratch.append(&record);
        }
        self.held_bytes += record.footprint();
        self.held.push(record);
        if self.held_bytes > cx.work_mem_bytes() {
            let scratch = self.scratch.insert(Box::new(Scratch::new(cx.connection.engine.env())?));
            for record in std::mem::take(&mut self.held) {
                cx.tick()?;
                scratch.append(&record)?;
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.scratch.is_none()
    }

    pub fn finish(self) -> Result<Spooled<T>> {
        Ok(match self.scratch {
            Some(mut scratch) => Spooled::Written(Box::new(scratch.cut()?)),
            None => self.held.into(),
        })
    }
}

pub enum Spooled<T> {
    Held(std::vec::IntoIter<T>),
    Written(Box<Tape>),
}

impl<T> From<Vec<T>> for Spooled<T> {
    fn from(records: Vec<T>) -> Self {
        Spooled::Held(records.into_iter())
    }
}

impl<T: Record> Spooled<T> {
    pub fn read(&mut self) -> Result<Option<T>> {
        match self {
            Spooled::Held(records) => Ok(records.next()),
            Spooled::Written(tape) => tape.read(),
        }
    }

    /// As many records as fit in `work_mem`, or `None` at the end.
    pub fn read_batch(&mut self, cx: &mut Context) -> Result<Option<Vec<T>>> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes <= cx.work_mem_bytes()
            && let Some(record) = self.read()?
        {
            cx.tick()?;
            bytes += record.footprint();
            batch.push(record);
        }
        Ok((!batch.is_empty()).then_some(batch))
    }
}
