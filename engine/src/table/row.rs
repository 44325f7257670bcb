//! The stored form of a row.
//!
//! ```text
//! flags (1 byte)  birth (8 bytes)  slot count (varint)  one stored value for each slot
//! ```
//!
//! A column's slot is its id, so neither adding nor dropping a column rewrites a row: a slot past the count
//! has the column's `missing` value, and the slot of a dropped column is skipped. The key's columns are in
//! the row too, since a key forgets a numeric's scale and a string's padding.
//!
//! `birth` is an arbitrary number that a row keeps for life. By it a writer that waited tells a later version
//! of the row that it saw from another row that took over the key. The one flag says that the row has had
//! another key: see `forwarding`. A row that has any other flag is refused.

use std::borrow::Cow;

use bytes::Bytes;

use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::types::{Type, Value, stored};

const HAS_MOVED: u8 = 1;

/// What makes the versions of a row one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub birth: u64,
    pub has_moved: bool,
}

impl Identity {
    pub fn new(birth: u64) -> Identity {
        Identity { birth, has_moved: false }
    }

    pub fn of(row: &[u8]) -> Result<Identity> {
        split_header(row).map(|(identity, _)| identity)
    }
}

/// Encodes one value for each of the table's columns, using `buffer` as scratch space.
pub fn encode(table: &Table, identity: Identity, values: &[Value], buffer: &mut Vec<u8>) -> Bytes {
    buffer.clear();
    buffer.push(if identity.has_moved { HAS_MOVED } else { 0 });
    buffer.extend(identity.birth.to_le_bytes());
    stored::write_varint(table.columns.last().map_or(0, |column| u64::from(column.id.0) + 1), buffer);
    let mut next_slot = 0;
    for (column, value) in table.columns.iter().zip(values) {
        for _dropped in next_slot..column.id.0 {
            stored::encode(&Value::Null, buffer);
        }
        stored::encode(value, buffer);
        next_slot = column.id.0 + 1;
    }
    Bytes::copy_from_slice(buffer)
}

#[inline]
fn split_header(row: &[u8]) -> Result<(Identity, &[u8])> {
    match row.split_first_chunk::<9>() {
        Some(([flags @ (0 | HAS_MOVED), birth @ ..], rest)) => {
            Ok((Identity { birth: u64::from_le_bytes(*birth), has_moved: *flags == HAS_MOVED }, rest))
        }
        _ => Err(Error::damaged("a row has a format that this version of Quire does not know")),
    }
}

/// A row taken apart without its table's definition.
pub struct Slots<'a> {
    header: &'a [u8],
    values: Vec<Cow<'a, [u8]>>,
}

impl<'a> Slots<'a> {
    pub fn of(row: &'a [u8]) -> Result<Self> {
        let (_, mut rest) = split_header(row)?;
        let mut slots = Slots { header: &row[..row.len() - rest.len()], values: Vec::new() };
        for _ in 0..stored::read_varint(&mut rest)? {
            let start = rest;
            stored::skip(&mut rest)?;
            slots.values.push(start[..start.len() - rest.len()].into());
        }
        Ok(slots)
    }

    /// A value in its stored form.
    pub fn get(&self, slot: u16) -> Option<&[u8]> {
        self.values.get(usize::from(slot)).map(|value| &value[..])
    }

    /// Does nothing to a slot that the row lacks.
    pub fn set(&mut self, slot: u16, value: &Value) {
        if let Some(own) = self.values.get_mut(usize::from(slot)) {
            own.to_mut().clear();
            stored::encode(value, own.to_mut());
        }
    }

    /// Takes the slots that `is_wanted` from another row, and any that only that one has.
    pub fn take_from(&mut self, other: &Slots<'a>, is_wanted: impl Fn(u16) -> bool) {
        for (slot, value) in (0..).zip(&other.values) {
            match self.values.get_mut(usize::from(slot)) {
                Some(own) if is_wanted(slot) => own.clone_from(value),
                Some(_) => {}
                None => self.values.push(value.clone()),
            }
        }
    }

    pub fn to_row(&self) -> Bytes {
        let mut row = self.header.to_vec();
        stored::write_varint(self.values.len() as u64, &mut row);
        self.values.iter().for_each(|value| row.extend_from_slice(value));
        row.into()
    }
}

/// Decodes some of a table's columns and skips the rest.
#[derive(Debug)]
pub struct Decoder {
    /// In order of slot.
    wanted: Vec<Wanted>,
}

#[derive(Debug)]
struct Wanted {
    slot: u64,
    output: usize,
    missing: Value,
    /// Its type, if that has an enum in it, whose labels may have been renamed since the row was written.
    labelled: Option<Type>,
}

impl Decoder {
    /// `positions` may be in any order, and may repeat.
    pub fn new(table: &Table, positions: &[usize]) -> Decoder {
        let columns = positions.iter().map(|position| &table.columns[*position]).enumerate();
        let mut wanted: Vec<_> = columns
            .map(|(output, column)| Wanted {
                slot: column.id.0.into(),
                output,
                missing: column.missing.clone(),
                labelled: Some(column.data_type.base)
                    .filter(|base| base.contains(&|part| matches!(part, Type::Enum(_)))),
            })
            .collect();
        wanted.sort_by_key(|wanted| wanted.slot);
        Decoder { wanted }
    }

    /// How many columns it gives.
    pub fn width(&self) -> usize {
        self.wanted.len()
    }

    /// Appends the wanted columns to `values`.
    pub fn decode(&self, row: &[u8], values: &mut Vec<Value>) -> Result<()> {
        let start = values.len();
        values.resize_with(start + self.width(), Value::default);
        self.decode_into(row, values, |output| start + output)
    }

    /// Puts each wanted column in `values`, at the `place` of its number.
    #[inline]
    pub fn decode_into(
        &self,
        row: &[u8],
        values: &mut [Value],
        place: impl Fn(usize) -> usize,
    ) -> Result<()> {
        let (_, mut rest) = split_header(row)?;
        let slot_count = stored::read_varint(&mut rest)?;
        let (mut next_slot, mut last_place) = (0, 0);
        for wanted in &self.wanted {
            let place = place(wanted.output);
            if wanted.slot >= slot_count {
                values[place] = wanted.missing.clone();
            } else if wanted.slot < next_slot {
                values[place] = values[last_place].clone();
            } else {
                for _unwanted in next_slot..wanted.slot {
                    stored::skip(&mut rest)?;
                }
                (next_slot, last_place) = (wanted.slot + 1, place);
                stored::decode_into(&mut rest, &mut values[place])?;
            }
            if let Some(labelled) = wanted.labelled {
                values[place] = labelled.relabel(std::mem::take(&mut values[place]))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use quire_storage::SpaceId;

    use super::*;
    use crate::catalog::{Column, ColumnId, Oid};

    fn table(ids: &[u16]) -> Table {
        let mut table = Table::new(Oid(1), "public".into(), "t".into(), SpaceId(9));
        for id in ids {
            let column = Column::new(ColumnId(*id), format!("c{id}"), Type::Int4.into());
            table.columns.push(Column { missing: Value::Int(-i64::from(*id)), ..column });
        }
        table
    }

    #[test]
    fn a_row_outlives_changes_to_its_columns() {
        let row =
            encode(&table(&[0, 2, 3]), Identity::new(7), &[10.into(), 12.into(), 13.into()], &mut Vec::new());
        assert_eq!(row[..10], [0, 7, 0, 0, 0, 0, 0, 0, 0, 4]);
        let mut values = vec![Value::Null];
        Decoder::new(&table(&[0, 3, 5]), &[2, 1, 0, 1]).decode(&row, &mut values).unwrap();
        assert_eq!(values, [Value::Null, (-5).into(), 13.into(), 10.into(), 13.into()]);
    }

    #[test]
    fn a_truncated_row_is_damage() {
        let table = table(&[0, 1]);
        let row = encode(&table, Identity::new(7), &[1000.into(), 2000.into()], &mut Vec::new());
        for length in 0..row.len() {
            let error = Decoder::new(&table, &[1]).decode(&row[..length], &mut Vec::new()).unwrap_err();
            assert_eq!(error.state.code(), "XX001");
        }
    }
}
