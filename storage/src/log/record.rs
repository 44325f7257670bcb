//! The records of the log: `kind: u8 | length: u32 | body`. A zero kind is a byte of padding.

use bytes::Bytes;

use crate::encoding::{Decoder, malformed, put_bytes, put_optional, put_varint};
use crate::{ChangeSet, GroupId, Key, Memo, Point, Positions, Rebase, Result, RunId, Timestamp, Writes};

const PADDING: u8 = 0;
const COMMITTED: u8 = 1;
const PENDING: u8 = 2;
const DECIDED: u8 = 3;
const MERGED: u8 = 4;
const REBASE: u8 = 5;
const MEMO: u8 = 6;

/// Bounds on a record's size apart from its writes and positions, and on each position.
const HEAD_BYTES: usize = 64;
const POSITION_BYTES: usize = 25;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A change set that takes effect as soon as it is durable.
    Committed(ChangeSet),
    /// A change set that nobody may see until a `Decided` covers it.
    Pending(ChangeSet),
    /// A group's change sets up to this point take effect.
    Decided(GroupId, Point),
    /// A change set from another origin, and the writes that a merger made of it here.
    Merged(ChangeSet, Writes),
    Rebase(Rebase),
    /// Sets or removes one of a group's memos.
    Memo(GroupId, Key, Option<Memo>),
}

impl Record {
    pub fn change_set(&self) -> Option<&ChangeSet> {
        match self {
            Self::Committed(change) | Self::Pending(change) | Self::Merged(change, _) => Some(change),
            Self::Decided(..) | Self::Rebase(_) | Self::Memo(..) => None,
        }
    }

    pub fn group(&self) -> GroupId {
        match self {
            Self::Committed(change) | Self::Pending(change) | Self::Merged(change, _) => change.stream.group,
            Self::Decided(group, _) | Self::Memo(group, ..) | Self::Rebase(Rebase { group, .. }) => *group,
        }
    }

    pub fn timestamp(&self) -> Timestamp {
        match self {
            Self::Rebase(rebase) => rebase.timestamp,
            _ => self.change_set().map_or(Timestamp::default(), |change| change.timestamp),
        }
    }

    /// The run that holds what this record writes on this node.
    pub fn run(&self) -> Option<RunId> {
        match self {
            Self::Committed(change) | Self::Pending(change) => change.writes.run(),
            Self::Merged(_, writes) | Self::Rebase(Rebase { writes, .. }) => writes.run(),
            Self::Decided(..) | Self::Memo(..) => None,
        }
    }

    /// At least the encoded size of a record with these parts.
    pub fn size_bound(writes: &[&Writes], positions: &Positions) -> usize {
        HEAD_BYTES
            + writes.iter().map(|writes| writes.encoded().len()).sum::<usize>()
            + positions.len() * POSITION_BYTES
    }

    /// At least the encoded size.
    pub fn size(&self) -> usize {
        match self {
            Self::Committed(change) | Self::Pending(change) => {
                Self::size_bound(&[&change.writes], &change.dependencies)
            }
            Self::Merged(change, local) => Self::size_bound(&[&change.writes, local], &change.dependencies),
            Self::Rebase(rebase) => Self::size_bound(&[&rebase.writes], &rebase.positions),
            Self::Decided(..) => HEAD_BYTES,
            Self::Memo(_, key, memo) => {
                HEAD_BYTES + key.len() + memo.as_ref().map_or(0, |memo| memo.body.len())
            }
        }
    }

    pub fn encode(&self, output: &mut Vec<u8>) {
        let start = output.len();
        output.extend([0; 5]);
        output[start] = match self {
            Self::Committed(_) => COMMITTED,
            Self::Pending(_) => PENDING,
            Self::Decided(group, point) => {
                [group.0.into(), point.epoch, point.position]
                    .into_iter()
                    .for_each(|number| put_varint(output, number));
                DECIDED
            }
            Self::Merged(_, local) => {
                put_bytes(output, local.encoded());
                MERGED
            }
            Self::Rebase(Rebase { group, positions, timestamp, replaces, writes }) => {
                put_varint(output, group.0.into());
                output.push((*replaces).into());
                output.extend(timestamp.0.to_le_bytes());
                positions.encode_within_group(output);
                output.extend_from_slice(writes.encoded());
                REBASE
            }
            Self::Memo(group, key, memo) => {
                put_varint(output, group.0.into());
                put_bytes(output, key);
                put_optional(output, memo.as_ref().map(|memo| &memo.body[..]));
                if let Some(run) = memo.as_ref().and_then(|memo| memo.run) {
                    output.extend([run.number, run.bytes].map(u64::to_le_bytes).concat());
                }
                MEMO
            }
        };
        if let Some(change) = self.change_set() {
            change.encode(output);
        }
        let length = u32::try_from(output.len() - start - 5).expect("larger transactions spill");
        output[start + 1..start + 5].copy_from_slice(&length.to_le_bytes());
    }

    /// The records of one frame.
    pub fn decode_all(frame: &Bytes) -> Result<Vec<Self>> {
        let (mut decoder, mut records) = (Decoder(frame), Vec::new());
        while !decoder.is_empty() {
            let kind = decoder.u8()?;
            if kind != PADDING {
                let length = decoder.u32()?;
                records.push(Self::decode(kind, &frame.slice_ref(decoder.take(length.into())?))?);
            }
        }
        Ok(records)
    }

    fn decode(kind: u8, body: &Bytes) -> Result<Self> {
        let mut decoder = Decoder(body);
        match kind {
            COMMITTED => ChangeSet::decode(body).map(Self::Committed),
            PENDING => ChangeSet::decode(body).map(Self::Pending),
            DECIDED => Ok(Self::Decided(
                GroupId(decoder.varint_u32()?),
                Point { epoch: decoder.varint()?, position: decoder.varint()? },
            )),
            MERGED => {
                let local = Writes::decode(body.slice_ref(decoder.bytes()?))?;
                Ok(Self::Merged(ChangeSet::decode(&body.slice_ref(decoder.0))?, local))
            }
            REBASE => {
                let (group, replaces) = (GroupId(decoder.varint_u32()?), decoder.u8()? != 0);
                let (timestamp, positions) =
                    (Timestamp(decoder.u64()?), Positions::decode_within_group(group, &mut decoder)?);
                Ok(Self::Rebase(Rebase {
                    group,
                    positions,
                    timestamp,
                    replaces,
                    writes: Writes::decode(body.slice_ref(decoder.0))?,
                }))
            }
            MEMO => {
                let (group, key) = (GroupId(decoder.varint_u32()?), Key::from_slice(decoder.bytes()?));
                let memo = decoder.optional()?.map(Bytes::copy_from_slice);
                let run = match decoder.is_empty() {
                    true => None,
                    false => Some(RunId { number: decoder.u64()?, bytes: decoder.u64()? }),
                };
                Ok(Self::Memo(group, key, memo.map(|body| Memo { body, run })))
            }
            _ => Err(malformed("the log has an unknown kind of record")),
        }
    }
}
