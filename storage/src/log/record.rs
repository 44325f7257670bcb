//! The records of the log: `kind: u8 | length: u32 | body`. A zero kind is a byte of padding.

use bytes::Bytes;

use crate::encoding::{Decoder, malformed, put_bytes, put_varint};
use crate::{ChangeSet, GroupId, NodeId, Result, StreamId, Writes};

const PADDING: u8 = 0;
const COMMITTED: u8 = 1;
const PENDING: u8 = 2;
const DECIDED: u8 = 3;
const MERGED: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A change set that takes effect as soon as it is durable.
    Committed(ChangeSet),
    /// A change set that nobody may see until a `Decided` covers it.
    Pending(ChangeSet),
    /// A stream's change sets up to this position take effect.
    Decided(StreamId, u64),
    /// A change set from another origin, and the writes that a merger made of it here.
    Merged(ChangeSet, Writes),
}

impl Record {
    pub fn change_set(&self) -> Option<&ChangeSet> {
        match self {
            Self::Committed(change) | Self::Pending(change) | Self::Merged(change, _) => Some(change),
            Self::Decided(..) => None,
        }
    }

    pub fn encode(&self, output: &mut Vec<u8>) {
        let start = output.len();
        output.extend([0; 5]);
        output[start] = match self {
            Self::Committed(_) => COMMITTED,
            Self::Pending(_) => PENDING,
            Self::Decided(stream, position) => {
                for number in [stream.group.0.into(), stream.origin.0.into(), *position] {
                    put_varint(output, number);
                }
                DECIDED
            }
            Self::Merged(_, local) => {
                put_bytes(output, local.encoded());
                MERGED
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
            DECIDED => {
                let stream =
                    StreamId { group: GroupId(decoder.varint_u32()?), origin: NodeId(decoder.varint_u32()?) };
                Ok(Self::Decided(stream, decoder.varint()?))
            }
            MERGED => {
                let local = Writes::decode(body.slice_ref(decoder.bytes()?))?;
                Ok(Self::Merged(ChangeSet::decode(&body.slice_ref(decoder.0))?, local))
            }
            _ => Err(malformed("the log has an unknown kind of record")),
        }
    }
}
