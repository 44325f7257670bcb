//! The comparison operators, and what a planner needs in order to answer one from an index.

use std::cmp::Ordering;

use super::registry::Registry;
use super::{ScalarBody, cast};
use crate::types::numeric::Rounding;
use crate::types::{Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    /// Whether it is true of operands in this order.
    #[inline]
    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Greater => ordering.is_gt(),
            Self::GreaterOrEqual => ordering.is_ge(),
        }
    }

    /// The same test with its operands swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
        }
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
        }
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "<>",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
        }
    }
}

/// Types that compare with each other directly, narrowest first.
const FAMILIES: &[&[Type]] = &[
    &[Type::Bool],
    &[Type::Int2, Type::Int4, Type::Int8],
    &[Type::Float4, Type::Float8],
    &[Type::Numeric],
    &[Type::Name, Type::Text],
    &[Type::Char],
    &[Type::Bytea],
    &[Type::Date, Type::Timestamp, Type::TimestampTz],
    &[Type::Time],
    &[Type::Interval],
    &[Type::Oid],
    &[Type::TimeTz],
    &[Type::Uuid],
    &[Type::Inet],
    &[Type::Jsonb],
    &[Type::Byte],
    &[Type::Xid],
    &[Type::AclItem],
    &[Type::OidVector],
    &[Type::AnyArray],
    &[Type::AnyEnum],
    &[Type::Record],
];

pub(super) fn register(registry: &mut Registry) {
    let operators: [(Comparison, ScalarBody); 6] = [
        (Comparison::Equal, |a, _| Ok((a[0] == a[1]).into())),
        (Comparison::NotEqual, |a, _| Ok((a[0] != a[1]).into())),
        (Comparison::Less, |a, _| Ok((a[0] < a[1]).into())),
        (Comparison::LessOrEqual, |a, _| Ok((a[0] <= a[1]).into())),
        (Comparison::Greater, |a, _| Ok((a[0] > a[1]).into())),
        (Comparison::GreaterOrEqual, |a, _| Ok((a[0] >= a[1]).into())),
    ];
    for family in FAMILIES {
        let rungs = || 0..family.len();
        for (left, right) in rungs().flat_map(|left| rungs().map(move |right| (left, right))) {
            let (narrow, wide) = (family[left.min(right)], family[left.max(right)]);
            let widened = (!cast::keeps_values(narrow, wide)).then_some(wide);
            for (comparison, body) in operators {
                let arguments = [family[left], family[right]];
                registry
                    .scalar(comparison.symbol(), &arguments, Type::Bool, body)
                    .comparison(comparison)
                    .widened(widened);
            }
        }
    }
}

/// Whether casting a column to `compared_as` keeps its values distinct and in order, so that
/// [`column_bound`] can move the comparison back onto the column.
pub fn preserves_order(column: Type, compared_as: Type) -> bool {
    use Type::*;
    cast::keeps_values(column, compared_as)
        || matches!(
            (column, compared_as),
            (Int2 | Int4 | Int8, Numeric) | (Int2 | Int4 | Float4, Float8) | (Date, Timestamp)
        )
}

/// A comparison, restated in a column's own type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ColumnBound {
    /// No row passes.
    Never,
    /// Every row passes whose column is not NULL.
    NotNull,
    Compare(Comparison, Value),
}

/// Restates `column <comparison> value` exactly, for a value of a type that [`preserves_order`]: on an
/// integer column, `< 2.5` becomes `<= 2` and `= 2.5` is never true.
pub fn column_bound(column: Type, comparison: Comparison, value: &Value) -> ColumnBound {
    if value.is_null() {
        return ColumnBound::Never;
    }
    let (below, above) = match place(column, value) {
        Place::At(exact) => return ColumnBound::Compare(comparison, exact),
        Place::JustAbove(floor) => (
            ColumnBound::Compare(Comparison::LessOrEqual, floor.clone()),
            ColumnBound::Compare(Comparison::Greater, floor),
        ),
        Place::BelowAll => (ColumnBound::Never, ColumnBound::NotNull),
        Place::AboveAll => (ColumnBound::NotNull, ColumnBound::Never),
    };
    match comparison {
        Comparison::Equal => ColumnBound::Never,
        Comparison::NotEqual => ColumnBound::NotNull,
        Comparison::Less | Comparison::LessOrEqual => below,
        Comparison::Greater | Comparison::GreaterOrEqual => above,
    }
}

/// Where a value falls among those that a column can hold.
enum Place {
    At(Value),
    /// Between this one and the next.
    JustAbove(Value),
    BelowAll,
    AboveAll,
}

fn place(column: Type, value: &Value) -> Place {
    let near = |floor: Value, exact: bool| if exact { Place::At(floor) } else { Place::JustAbove(floor) };
    let beyond = |negative: bool| if negative { Place::BelowAll } else { Place::AboveAll };
    match value {
        Value::Numeric(number) if column.is_integer() => {
            match number.round(0, Rounding::Floor).ok().and_then(|floor| floor.to_integer()) {
                Some(floor) => near(floor.into(), *number == floor.into()),
                None => beyond(number.is_negative()),
            }
        }
        Value::Float8(number) if column.is_integer() => match number.abs() < 1e18 {
            true => near((number.floor() as i64).into(), number.fract() == 0.0),
            false => beyond(*number < 0.0),
        },
        Value::Float8(number) if column == Type::Float4 => match *number as f32 {
            nearest if f64::from(nearest) > *number => Place::JustAbove(nearest.next_down().into()),
            nearest => near(nearest.into(), f64::from(nearest) == *number || number.is_nan()),
        },
        Value::Timestamp(timestamp) if column == Type::Date => {
            near(timestamp.date().into(), !timestamp.is_finite() || timestamp.time().micros() == 0)
        }
        _ => Place::At(value.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::functions::Cast;
    use crate::types::{Format, text};

    #[test]
    fn a_restated_comparison_passes_the_same_rows() {
        use Comparison::*;
        let format = Format::default();
        let numbers = ["-1e30", "-2.5", "-2", "0.1", "2.0", "2.5", "3e9", "1e300", "inf", "-inf", "NaN"];
        let moments = ["-infinity", "1999-12-31 23:00", "2000-01-01", "2000-01-01 00:00:01", "infinity"];
        for (column, rows, compared_as, bounds) in [
            (Type::Int4, &["-3", "-2", "0", "2", "3", "2147483647"][..], Type::Numeric, &numbers[..]),
            (Type::Int4, &["-3", "-2", "0", "2", "3", "2147483647"], Type::Float8, &numbers),
            (Type::Float4, &["-inf", "-1e30", "0.1", "2.5", "3e38", "inf", "NaN"], Type::Float8, &numbers),
            (Type::Date, &["-infinity", "1999-12-31", "2000-01-01", "infinity"], Type::Timestamp, &moments),
        ] {
            assert!(preserves_order(column, compared_as));
            for (row, bound) in rows.iter().flat_map(|row| bounds.iter().map(move |bound| (row, bound))) {
                let row = text::parse(column, row, &format).unwrap();
                let bound = text::parse(compared_as, bound, &format).unwrap();
                let widened =
                    Cast::explicit(column, compared_as).unwrap().apply(row.clone(), &format).unwrap();
                for comparison in [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual] {
                    let passes = match column_bound(column, comparison, &bound) {
                        ColumnBound::Never => false,
                        ColumnBound::NotNull => true,
                        ColumnBound::Compare(comparison, bound) => comparison.holds(row.cmp(&bound)),
                    };
                    assert_eq!(
                        passes,
                        comparison.holds(widened.cmp(&bound)),
                        "{row:?} {comparison:?} {bound:?}"
                    );
                    assert_eq!(passes, comparison.flipped().holds(bound.cmp(&widened)));
                    assert_ne!(passes, comparison.negated().holds(widened.cmp(&bound)));
                }
            }
        }
    }
}
