//! The bytes of a page.
//!
//! ```text
//! every page    0 CRC-32C of the page's number and of bytes 4..: u32 | 4 kind: u8 | 5 height: u8
//!               6 count: u16 | 8 generation: u64
//! leaf, branch  16 count + 1 offsets: u16 | cells in key order, each from its offset to the next
//! cell          key length: u16 | key | payload
//! overflow      16 next page's number, or 0: u64 | 24 count bytes
//! ```
//!
//! A branch's payload is a child (number, generation: u64), whose least key is the cell's key. A
//! leaf's is a [`LeafValue`].

use serde::{Deserialize, Serialize};

use crate::encoding::{Decoder, malformed, put_varint};
use crate::{NodeId, Result, Stamp, Timestamp};

pub const PAGE_BYTES: usize = 8192;
const HEADER_BYTES: usize = 16;
/// The room for cells, each counted with [`cell_bytes`].
pub const CELL_ROOM_BYTES: usize = PAGE_BYTES - HEADER_BYTES - 2;
pub const OVERFLOW_ROOM_BYTES: usize = PAGE_BYTES - HEADER_BYTES - 8;

pub fn cell_bytes(key: &[u8], payload: &[u8]) -> usize {
    4 + key.len() + payload.len()
}

/// A page, and the checkpoint that wrote it. The generation exposes a write that the disk lost,
/// which leaves an older page with a good checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageRef {
    pub number: u64,
    pub generation: u64,
}

impl PageRef {
    pub fn encode(self) -> [u8; 16] {
        (u128::from(self.generation) << 64 | u128::from(self.number)).to_le_bytes()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut decoder = Decoder(bytes);
        Ok(Self { number: decoder.u64()?, generation: decoder.u64()? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Leaf = 1,
    Branch = 2,
    Overflow = 3,
}

/// A page's bytes. The accessors rely on [`Page::verify`] having passed.
#[derive(Clone, Copy)]
pub struct Page<'a>(pub &'a [u8; PAGE_BYTES]);

impl<'a> Page<'a> {
    fn u16_at(self, offset: usize) -> usize {
        u16::from_le_bytes([self.0[offset], self.0[offset + 1]]).into()
    }

    fn u64_at(self, offset: usize) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|index| self.0[offset + index]))
    }

    pub fn verify(self, number: u64) -> std::result::Result<(), &'static str> {
        if self.0[..4] != checksum(number, self.0) {
            return Err("it fails its checksum");
        }
        let sound = match self.0[4] {
            1 | 2 => self.cells_are_sound() && (self.kind() == Kind::Leaf) == (self.height() == 0),
            3 => self.cells() <= OVERFLOW_ROOM_BYTES,
            _ => false,
        };
        if sound { Ok(()) } else { Err("its layout makes no sense") }
    }

    fn cells_are_sound(self) -> bool {
        (1..=CELL_ROOM_BYTES / 4).contains(&self.cells())
            && (0..self.cells()).all(|cell| {
                let (start, end) = (self.offset(cell), self.offset(cell + 1));
                start + 2 <= end && end <= PAGE_BYTES && start + 2 + self.u16_at(start) <= end
            })
    }

    pub fn kind(self) -> Kind {
        match self.0[4] {
            1 => Kind::Leaf,
            2 => Kind::Branch,
            _ => Kind::Overflow,
        }
    }

    /// The number of levels below this page.
    pub fn height(self) -> usize {
        self.0[5].into()
    }

    pub fn cells(self) -> usize {
        self.u16_at(6)
    }

    pub fn generation(self) -> u64 {
        self.u64_at(8)
    }

    fn offset(self, cell: usize) -> usize {
        self.u16_at(HEADER_BYTES + 2 * cell)
    }

    pub fn key(self, cell: usize) -> &'a [u8] {
        let start = self.offset(cell);
        &self.0[start + 2..start + 2 + self.u16_at(start)]
    }

    /// The key and the payload.
    pub fn cell(self, cell: usize) -> (&'a [u8], &'a [u8]) {
        let start = self.offset(cell);
        self.0[start + 2..self.offset(cell + 1)].split_at(self.u16_at(start))
    }

    pub fn child(self, cell: usize) -> Result<PageRef> {
        PageRef::decode(self.cell(cell).1)
    }

    /// The number of leading cells whose keys are `before`.
    pub fn partition_point(self, before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.cells());
        while low < high {
            let middle = low.midpoint(high);
            if before(self.key(middle)) { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// An overflow page's bytes, and the page after it.
    pub fn overflow(self) -> Result<(&'a [u8], Option<PageRef>)> {
        if self.kind() != Kind::Overflow {
            return Err(malformed("a chain leads to a page of a tree"));
        }
        let number = self.u64_at(HEADER_BYTES);
        let next = (number != 0).then_some(PageRef { number, generation: self.generation() });
        Ok((&self.0[HEADER_BYTES + 8..][..self.cells()], next))
    }
}

fn checksum(number: u64, page: &[u8]) -> [u8; 4] {
    crc32c::crc32c_append(crc32c::crc32c(&number.to_le_bytes()), &page[4..]).to_le_bytes()
}

/// Appends a page to `output`; `fill` writes what follows the common header.
fn encode(
    output: &mut Vec<u8>,
    at: PageRef,
    kind: Kind,
    height: usize,
    count: usize,
    fill: impl FnOnce(&mut Vec<u8>),
) {
    let start = output.len();
    output.extend([0, 0, 0, 0, kind as u8, height as u8]);
    output.extend((count as u16).to_le_bytes());
    output.extend(at.generation.to_le_bytes());
    fill(output);
    assert!(output.len() <= start + PAGE_BYTES, "a page is never overfilled");
    output.resize(start + PAGE_BYTES, 0);
    let checksum = checksum(at.number, &output[start..]);
    output[start..start + 4].copy_from_slice(&checksum);
}

/// Appends a leaf or branch. `cells` holds them back to back, and `ends` says where each ends.
pub fn encode_node(output: &mut Vec<u8>, at: PageRef, height: usize, cells: &[u8], ends: &[usize]) {
    let kind = if height == 0 { Kind::Leaf } else { Kind::Branch };
    encode(output, at, kind, height, ends.len(), |output| {
        let first = HEADER_BYTES + 2 * (ends.len() + 1);
        for end in [0].iter().chain(ends) {
            output.extend(((first + end) as u16).to_le_bytes());
        }
        output.extend_from_slice(cells);
    });
}

pub fn encode_overflow(output: &mut Vec<u8>, at: PageRef, bytes: &[u8], next: Option<PageRef>) {
    encode(output, at, Kind::Overflow, 0, bytes.len(), |output| {
        output.extend(next.map_or(0, |next| next.number).to_le_bytes());
        output.extend_from_slice(bytes);
    });
}

/// A leaf's payload: `flags: u8 | timestamp: u64 | origin: varint | value or first overflow page`.
///
/// Bit 0 of the flags says that the value overflows. The other bits are the room for merge state
/// (a tombstone, a hidden loser, stamps or sums per column); they are zero, and are refused if set.
pub struct LeafValue<'a> {
    pub stamp: Stamp,
    pub body: Body<'a>,
}

pub enum Body<'a> {
    Inline(&'a [u8]),
    Overflow(PageRef),
}

impl<'a> LeafValue<'a> {
    pub fn encode(&self, output: &mut Vec<u8>) {
        output.push(matches!(self.body, Body::Overflow(_)).into());
        output.extend(self.stamp.timestamp.0.to_le_bytes());
        put_varint(output, self.stamp.origin.0.into());
        match self.body {
            Body::Inline(value) => output.extend_from_slice(value),
            Body::Overflow(first) => output.extend(first.encode()),
        }
    }

    #[inline]
    pub fn decode(payload: &'a [u8]) -> Result<Self> {
        let mut decoder = Decoder(payload);
        let flags = decoder.u8()?;
        let stamp = Stamp { timestamp: Timestamp(decoder.u64()?), origin: NodeId(decoder.varint_u32()?) };
        match flags {
            0 => Ok(Self { stamp, body: Body::Inline(decoder.0) }),
            1 => Ok(Self { stamp, body: Body::Overflow(PageRef::decode(decoder.0)?) }),
            _ => Err(malformed("a row has unknown flags")),
        }
    }
}
