//! Finds each row's frame within a partition. Rows are asked about in order, so an edge only moves forwards.

use std::cmp::Ordering;
use std::ops::Range;

use super::Run;
use super::buffer::Rows;
use crate::bind::{Edge, Frame, FrameUnits};
use crate::error::{Error, Result, SqlState};
use crate::functions::{CallContext, compare_shifted};
use crate::parse::Exclusion;
use crate::types::key::Order;
use crate::types::{TimeZone, Value};

/// A partition's rows, in groups that are equal in the window's order.
#[derive(Default)]
pub struct Peers {
    /// For each row.
    groups: Vec<usize>,
    /// For each group, its first row and its keys.
    starts: Vec<usize>,
    keys: Rows,
}

impl Peers {
    pub fn add<'v>(&mut self, keys: impl Iterator<Item = &'v Value> + Clone) -> Result<()> {
        if self.groups.last().is_none_or(|last| keys.clone().ne(self.keys.row(*last))) {
            self.starts.push(self.groups.len());
            self.keys.push(keys.cloned())?;
        }
        self.groups.push(self.starts.len() - 1);
        Ok(())
    }

    pub fn group(&self, row: usize) -> usize {
        self.groups[row]
    }

    pub fn rows_of(&self, group: usize) -> Range<usize> {
        self.start(group)..self.start(group + 1)
    }

    fn start(&self, group: usize) -> usize {
        self.starts.get(group).copied().unwrap_or(self.groups.len())
    }
}

pub struct Frames<'a> {
    frame: &'a Frame,
    peers: &'a Peers,
    /// Of the first key.
    order: Order,
    zone: TimeZone,
    /// For the start and the end: its offset, and for RANGE the first group that is past it.
    offsets: [Value; 2],
    reached: [usize; 2],
}

impl<'a> Frames<'a> {
    pub fn new(run: &mut Run, frame: &'a Frame, order: Option<Order>, peers: &'a Peers) -> Result<Self> {
        let mut offsets = [Value::Null, Value::Null];
        for ((edge, offset), which) in frame.edges.iter().zip(&mut offsets).zip(["starting", "ending"]) {
            let Some(expression) = edge.offset() else { continue };
            *offset = run.evaluate(expression)?;
            let (state, problem) = match offset {
                Value::Null => (SqlState::NULL_VALUE_NOT_ALLOWED, "null"),
                Value::Int(..0) if frame.units != FrameUnits::Range => {
                    (SqlState::INVALID_PRECEDING_OR_FOLLOWING_SIZE, "negative")
                }
                _ => continue,
            };
            return Err(Error::new(state, format!("frame {which} offset must not be {problem}")));
        }
        let (order, zone) = (order.unwrap_or(Order::ASCENDING), run.cx.format().time_zone.clone());
        Ok(Self { frame, peers, order, zone, offsets, reached: [0; 2] })
    }

    /// The rows of a frame: those before what it excludes, the current row if that alone is left of them, and
    /// those after.
    pub fn parts(&mut self, row: usize) -> Result<[Range<usize>; 3]> {
        let start = self.edge(row, 0)?;
        let end = self.edge(row, 1)?.max(start);
        let (hole, kept) = match self.frame.exclusion {
            Exclusion::Nothing => (end..end, end..end),
            Exclusion::CurrentRow => (row..row + 1, end..end),
            Exclusion::Group => (self.peers.rows_of(self.peers.group(row)), end..end),
            Exclusion::Ties => (self.peers.rows_of(self.peers.group(row)), row..row + 1),
        };
        let parts = [start..hole.start, kept, hole.end..end];
        Ok(parts.map(|part| part.start.clamp(start, end)..part.end.clamp(start, end)))
    }

    /// The first row of the frame if `side` is 0, and the first after it if 1.
    fn edge(&mut self, row: usize, side: usize) -> Result<usize> {
        let (edge, count, group) = (&self.frame.edges[side], self.peers.groups.len(), self.peers.group(row));
        let precedes = matches!(edge, Edge::Preceding(_));
        let steps = match (edge, self.frame.units) {
            (Edge::Unbounded, _) => return Ok(side * count),
            (Edge::Current, _) => 0,
            (_, FrameUnits::Range) => {
                // A start passes the groups before its bound, and an end those at it too.
                let passes = |ordering: Ordering| ordering.is_lt() || side == 1 && ordering.is_eq();
                while self.reached[side] < self.peers.starts.len()
                    && passes(self.compare(self.reached[side], group, &self.offsets[side], precedes)?)
                {
                    self.reached[side] += 1;
                }
                return Ok(self.peers.start(self.reached[side]));
            }
            _ => self.offsets[side].as_int()? as usize,
        };
        let moved =
            |from: usize| if precedes { from.saturating_sub(steps) } else { from.saturating_add(steps) };
        Ok(match self.frame.units {
            FrameUnits::Rows => moved(row + side).min(count),
            FrameUnits::Range | FrameUnits::Groups => self.peers.start(moved(group + side)),
        })
    }

    /// Where a group comes in the window's order, against the current one's key moved by an offset.
    fn compare(&self, group: usize, current: usize, offset: &Value, precedes: bool) -> Result<Ordering> {
        let (value, base) = (&self.peers.keys.row(group)[0], &self.peers.keys.row(current)[0]);
        if value.is_null() || base.is_null() {
            return Ok(group.cmp(&current));
        }
        let ordering = compare_shifted(value, base, offset, precedes != self.order.descending, &self.zone)?;
        Ok(if self.order.descending { ordering.reverse() } else { ordering })
    }
}
