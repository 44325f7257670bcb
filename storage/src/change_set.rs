//! The change set: one committed transaction, in the single form that is logged and shipped.
//!
//! ```text
//! change set = group, epoch, origin, position: varints | timestamp: u64
//!              | count, then (epoch, origin, position) of each dependency: varints | writes
//! writes     = a sequence of operations, each starting with a tag byte:
//!   1 rows of, 2 entries derived for: space (varint). Names the space of the writes that follow.
//!   3 write: key (bytes), before (optional bytes), after (optional bytes)
//!   4 drop a space (varint)      5 drop a group (varint)
//!   6 the writes of a large transaction are in a run: its number and length (u64). Comes first.
//! ```
//!
//! A value of these types has been checked from end to end, so reading it again cannot fail, and
//! half of a change set is never applied.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::encoding::{Decoder, malformed, put_bytes, put_optional, put_varint};
use crate::{
    GroupId, MAX_KEY_BYTES, NodeId, Point, Positions, Result, RunId, SpaceId, Stamp, StreamId, Timestamp,
    Vector,
};

const ROWS: u8 = 1;
const DERIVED: u8 = 2;
const WRITE: u8 = 3;
const DROP_SPACE: u8 = 4;
const DROP_GROUP: u8 = 5;
const RUN: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteKind {
    /// What the transaction meant to change.
    Row,
    /// What follows from the rows, such as an index entry. A merger derives its own.
    Derived,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Write<'a> {
    pub space: SpaceId,
    pub kind: WriteKind,
    pub key: &'a [u8],
    pub before: Option<&'a [u8]>,
    pub after: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation<'a> {
    Write(Write<'a>),
    DropSpace(SpaceId),
    DropGroup(GroupId),
}

/// All that a transaction changed, encoded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Writes {
    encoded: Bytes,
    run: Option<RunId>,
}

impl Writes {
    pub fn decode(encoded: Bytes) -> Result<Self> {
        let run = match encoded.split_first() {
            Some((&RUN, rest)) => {
                let mut decoder = Decoder(rest);
                Some(RunId { number: decoder.u64()?, bytes: decoder.u64()? })
            }
            _ => None,
        };
        let writes = Self { encoded, run };
        let mut operations = writes.undecoded();
        while operations.decode_next()?.is_some() {}
        Ok(writes)
    }

    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// The run that holds the writes of a large transaction.
    pub fn run(&self) -> Option<RunId> {
        self.run
    }

    /// Whether anything but the run writes to `space`.
    pub fn touches(&self, space: SpaceId) -> bool {
        self.operations()
            .any(|operation| matches!(operation, Operation::Write(write) if write.space == space))
    }

    /// Whether these are a merger's operations, which cannot be applied as they are.
    pub fn needs_merging(&self) -> bool {
        matches!(self.operations().next(), Some(Operation::Write(write)) if write.space == SpaceId::OPERATIONS)
    }

    fn undecoded(&self) -> Operations<'_> {
        let start = if self.run.is_some() { 1 + 2 * size_of::<u64>() } else { 0 };
        Operations { decoder: Decoder(&self.encoded[start..]), section: None }
    }

    /// Everything but what is in the run.
    pub fn operations(&self) -> impl Iterator<Item = Operation<'_>> {
        let mut operations = self.undecoded();
        std::iter::from_fn(move || operations.decode_next().expect("writes are checked when they are made"))
    }
}

struct Operations<'a> {
    decoder: Decoder<'a>,
    section: Option<(SpaceId, WriteKind)>,
}

impl<'a> Operations<'a> {
    fn decode_next(&mut self) -> Result<Option<Operation<'a>>> {
        let decoder = &mut self.decoder;
        while !decoder.is_empty() {
            match decoder.u8()? {
                ROWS => self.section = Some((SpaceId(decoder.varint()?), WriteKind::Row)),
                DERIVED => self.section = Some((SpaceId(decoder.varint()?), WriteKind::Derived)),
                WRITE => {
                    let (space, kind) = self.section.ok_or_else(|| malformed("a write names no space"))?;
                    let (key, before, after) = (decoder.bytes()?, decoder.optional()?, decoder.optional()?);
                    if key.len() > MAX_KEY_BYTES {
                        return Err(malformed("a key is too long"));
                    }
                    return Ok(Some(Operation::Write(Write { space, kind, key, before, after })));
                }
                DROP_SPACE => return Ok(Some(Operation::DropSpace(SpaceId(decoder.varint()?)))),
                DROP_GROUP => return Ok(Some(Operation::DropGroup(GroupId(decoder.varint_u32()?)))),
                _ => return Err(malformed("a change set has an unknown operation")),
            }
        }
        Ok(None)
    }
}

#[derive(Default)]
pub struct WritesBuilder {
    encoded: Vec<u8>,
    section: Option<(SpaceId, WriteKind)>,
}

impl WritesBuilder {
    pub fn push(&mut self, operation: Operation<'_>) {
        match operation {
            Operation::Write(Write { space, kind, key, before, after }) => {
                assert!(key.len() <= MAX_KEY_BYTES, "keys are checked when they are written");
                if self.section.replace((space, kind)) != Some((space, kind)) {
                    self.tagged(if kind == WriteKind::Row { ROWS } else { DERIVED }, space.0);
                }
                self.encoded.push(WRITE);
                put_bytes(&mut self.encoded, key);
                put_optional(&mut self.encoded, before);
                put_optional(&mut self.encoded, after);
            }
            Operation::DropSpace(space) => self.tagged(DROP_SPACE, space.0),
            Operation::DropGroup(group) => self.tagged(DROP_GROUP, group.0.into()),
        }
    }

    fn tagged(&mut self, tag: u8, id: u64) {
        self.encoded.push(tag);
        put_varint(&mut self.encoded, id);
    }

    pub fn finish(self) -> Writes {
        Writes { encoded: self.encoded.into(), run: None }
    }

    pub(crate) fn finish_with(self, run: RunId) -> Writes {
        let encoded =
            [&[RUN][..], &run.number.to_le_bytes(), &run.bytes.to_le_bytes(), &self.encoded].concat();
        Writes { encoded: encoded.into(), run: Some(run) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangeSet {
    pub stream: StreamId,
    pub position: u64,

    pub timestamp: Timestamp,
    /// What must be applied first, beyond the earlier change sets of its stream.
    pub dependencies: Positions,
    pub writes: Writes,
}

impl ChangeSet {
    /// The next change set of `stream`, on a node that has `logged`.
    pub(crate) fn next_of(
        stream: StreamId,
        logged: &Positions,
        timestamp: Timestamp,
        writes: Writes,
    ) -> Self {
        let position = logged.get(stream) + 1;
        // An earlier change set of this stream has already named the streams of earlier epochs.
        let is_news =
            |(other, _): &(StreamId, u64)| *other != stream && (position == 1 || other.epoch == stream.epoch);
        Self { stream, position, timestamp, dependencies: logged.iter().filter(is_news).collect(), writes }
    }

    /// What came before it in its own epoch.
    pub fn seen(&self) -> Vector {
        let others = self.dependencies.iter().filter(|(stream, _)| stream.epoch == self.stream.epoch);
        others
            .chain([(self.stream, self.position - 1)])
            .map(|(stream, position)| (stream.origin, position))
            .collect()
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { timestamp: self.timestamp, origin: self.stream.origin }
    }

    pub fn point(&self) -> Point {
        self.stream.at(self.position)
    }

    /// Whether this can be the next change set of someone who has `positions`.
    pub fn follows(&self, positions: &Positions) -> bool {
        self.position == positions.get(self.stream) + 1 && positions.covers(&self.dependencies)
    }

    pub fn encode(&self, output: &mut Vec<u8>) {
        for number in
            [self.stream.group.0.into(), self.stream.epoch, self.stream.origin.0.into(), self.position]
        {
            put_varint(output, number);
        }
        output.extend(self.timestamp.0.to_le_bytes());
        self.dependencies.encode_within_group(output);
        output.extend_from_slice(self.writes.encoded());
    }

    pub fn decode(encoded: &Bytes) -> Result<Self> {
        let mut decoder = Decoder(encoded);
        let group = GroupId(decoder.varint_u32()?);
        let stream = StreamId { group, epoch: decoder.varint()?, origin: NodeId(decoder.varint_u32()?) };
        let (position, timestamp) = (decoder.varint()?, Timestamp(decoder.u64()?));
        if position == 0 {
            return Err(malformed("a change set has no position"));
        }
        let dependencies = Positions::decode_within_group(group, &mut decoder)?;
        let writes = Writes::decode(encoded.slice_ref(decoder.0))?;
        Ok(Self { stream, position, timestamp, dependencies, writes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> ChangeSet {
        let mut writes = WritesBuilder::default();
        let row =
            Write { space: SpaceId(9), kind: WriteKind::Row, key: b"k", before: None, after: Some(b"v") };
        writes.push(Operation::Write(row));
        writes.push(Operation::Write(Write {
            kind: WriteKind::Derived,
            before: Some(b""),
            after: None,
            ..row
        }));
        writes.push(Operation::DropSpace(SpaceId(300)));
        writes.push(Operation::DropGroup(GroupId(7)));
        let stream = |origin| StreamId { group: GroupId(1), epoch: 4, origin: NodeId(origin) };
        ChangeSet {
            stream: stream(2),
            position: 3,
            timestamp: Timestamp(5),
            dependencies: [(stream(6), 7)].into_iter().collect(),
            writes: writes.finish(),
        }
    }

    #[test]
    fn the_format_is_fixed() {
        let mut encoded = Vec::new();
        sample().encode(&mut encoded);
        let header = [1, 4, 2, 3, 5, 0, 0, 0, 0, 0, 0, 0, 1, 4, 6, 7];
        let writes = [1, 9, 3, 1, b'k', 0, 2, b'v', 2, 9, 3, 1, b'k', 1, 0, 4, 0xac, 2, 5, 7];
        assert_eq!(encoded, [&header[..], &writes].concat());
        assert_eq!(ChangeSet::decode(&encoded.into()), Ok(sample()));
    }

    #[test]
    fn a_write_that_is_cut_short_is_refused() {
        assert!(Writes::decode(Bytes::from_static(&[1, 9, 3, 1, b'k', 0, 2])).is_err());
        assert!(Writes::decode(Bytes::from_static(&[3, 1, b'k', 0, 0])).is_err());
    }
}
