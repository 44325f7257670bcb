//! The keys of rows and of index entries.
//!
//! | What | Key | Value |
//! |---|---|---|
//! | Row with a primary key | the key's columns | the row |
//! | Row without one | a row id: 12 bytes, unique in the cluster | the row |
//! | Entry of a unique index that is not deferrable, and that no NULL excuses | the indexed columns | the row's key |
//! | Any other entry | the indexed columns, then the row's key | the row's key |
//!
//! Columns are in `types::key`'s encoding, one after another. Equal values have equal keys, so uniqueness is
//! the absence of a key, and a lock on that key is a lock on the value.

use std::ops::Bound;

use quire_storage::{Key, KeyRange, MAX_KEY_BYTES};

use crate::catalog::Index;
use crate::error::{Error, Result, SqlState};
use crate::types::Value;
use crate::types::key::{self, NOT_NULL};

/// Encodes values for the leading columns of an index.
pub fn prefix<'a>(index: &Index, values: impl IntoIterator<Item = &'a Value>) -> Key {
    let mut bytes = Key::new();
    for (column, value) in index.columns.iter().zip(values) {
        key::encode(value, column.order(), &mut bytes);
    }
    bytes
}

/// The key of a row, given its table's primary key.
pub fn of_row(primary: &Index, row: &[Value]) -> Result<Key> {
    within_limit(primary, prefix(primary, primary.positions().map(|position| &row[position])))
}

pub(super) fn within_limit(index: &Index, bytes: Key) -> Result<Key> {
    if bytes.len() <= MAX_KEY_BYTES {
        return Ok(bytes);
    }
    let (size, name) = (bytes.len(), &index.name);
    let message = format!("index row size {size} exceeds maximum {MAX_KEY_BYTES} for index \"{name}\"");
    Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message).with_constraint(name))
}

/// Part of an index: `equal` fixes the leading columns, and the bounds apply to the next one.
///
/// The bounds are on values (`lower` is `column > x`), whichever way the column sorts. As in SQL, a NULL on
/// either side of a comparison matches nothing.
#[derive(Clone, Copy, Debug)]
pub struct IndexRange<'a> {
    pub equal: &'a [Value],
    pub lower: Bound<&'a Value>,
    pub upper: Bound<&'a Value>,
}

impl<'a> IndexRange<'a> {
    pub fn equal_to(equal: &'a [Value]) -> Self {
        IndexRange { equal, lower: Bound::Unbounded, upper: Bound::Unbounded }
    }

    pub(super) fn has_null(&self) -> bool {
        let is_null = |bound| matches!(bound, Bound::Included(&Value::Null) | Bound::Excluded(&Value::Null));
        self.equal.iter().any(Value::is_null) || is_null(self.lower) || is_null(self.upper)
    }

    /// The keys in the range, or `None` if there can be none.
    pub(super) fn keys(&self, index: &Index) -> Option<KeyRange> {
        let fixed = prefix(index, self.equal);
        let column = match (index.columns.get(self.equal.len()), self.lower, self.upper) {
            (None, ..) | (_, Bound::Unbounded, Bound::Unbounded) => return Some(KeyRange::prefix(&fixed)),
            (Some(column), ..) => column,
        };
        let starting_with = |bound: Bound<&Value>, otherwise: u8| {
            let mut bytes = fixed.clone();
            match bound {
                Bound::Included(value) | Bound::Excluded(value) => {
                    key::encode(value, column.order(), &mut bytes)
                }
                Bound::Unbounded => bytes.push(otherwise),
            }
            KeyRange::prefix(&bytes)
        };
        let (first, last) =
            if column.descending { (self.upper, self.lower) } else { (self.lower, self.upper) };
        let start = match (first, starting_with(first, *NOT_NULL.start())) {
            (Bound::Excluded(_), KeyRange { end: Bound::Excluded(after), .. }) => Bound::Included(after),
            (Bound::Excluded(_), _) => return None,
            (_, keys) => keys.start,
        };
        let end = match (last, starting_with(last, *NOT_NULL.end())) {
            (Bound::Excluded(_), KeyRange { start: Bound::Included(before), .. }) => Bound::Excluded(before),
            (_, keys) => keys.end,
        };
        Some(KeyRange { start, end })
    }
}

#[cfg(test)]
mod tests {
    use std::ops::RangeBounds;

    use proptest::prelude::*;
    use quire_storage::SpaceId;

    use super::*;
    use crate::catalog::{IndexColumn, IndexKind, Oid};

    fn value() -> impl Strategy<Value = Value> {
        prop_oneof![Just(Value::Null), (-2..3i64).prop_map(Value::Int), any::<i64>().prop_map(Value::Int)]
    }

    proptest! {
        #[test]
        fn a_range_holds_the_keys_of_exactly_the_rows_that_match(
            row in [value(), value()],
            first in -1..2i64,
            (lower, upper) in any::<(Bound<i8>, Bound<i8>)>(),
            (descending, nulls_first) in any::<(bool, bool)>(),
        ) {
            let columns = (0..2).map(|position| IndexColumn { position, descending, nulls_first }).collect();
            let index = Index::new(Oid(1), "i".into(), IndexKind::Plain, SpaceId(9), columns);
            let [lower, upper] = [lower, upper].map(|bound| bound.map(|n| Value::Int((n % 3).into())));
            let range = IndexRange { equal: &[first.into()], lower: lower.as_ref(), upper: upper.as_ref() };
            let is_bounded = lower != Bound::Unbounded || upper != Bound::Unbounded;
            let matches = row[0] == first.into()
                && (range.lower, range.upper).contains(&row[1])
                && !(is_bounded && row[1].is_null());
            let entry = crate::table::indexer::entry(&index, row.iter(), b"\xff").unwrap().key;
            prop_assert_eq!(range.keys(&index).is_some_and(|keys| keys.contains(&entry)), matches);
        }
    }
}
