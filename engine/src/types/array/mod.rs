//! Arrays: up to six dimensions, each with a lower bound, over elements in row-major order.
//!
//! An empty array has no dimensions. Subscripts fit 32 bits, and an array's text stays within the limit on a
//! value's size.

pub(super) mod text;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use smallvec::SmallVec;

use super::{MAX_VALUE_BYTES, Value};
use crate::error::{Error, Result, SqlState};

pub const MAX_DIMENSIONS: usize = 6;
pub const MAX_ELEMENTS: usize = 1 << 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dimension {
    pub lower: i64,
    pub length: usize,
}

/// The bounds written in `a[lower:upper]`. One that is left out is the array's own.
pub type SliceBounds = (Option<i64>, Option<i64>);

type Dimensions = SmallVec<[Dimension; 1]>;

#[derive(Clone, Debug, Default)]
pub struct Array {
    dimensions: Dimensions,
    elements: Vec<Value>,
    /// Whether it is written as an `int2vector` or an `oidvector` is.
    is_vector: bool,
}

impl Dimension {
    pub fn from_one(length: usize) -> Self {
        Self { lower: 1, length }
    }

    /// Empty if the bounds cross.
    pub fn between(lower: i64, upper: i64) -> Self {
        Self { lower, length: usize::try_from(upper.saturating_sub(lower).saturating_add(1)).unwrap_or(0) }
    }

    pub fn upper(self) -> i64 {
        self.lower + self.length as i64 - 1
    }

    fn offset(self, subscript: i64) -> Option<usize> {
        usize::try_from(subscript.checked_sub(self.lower)?).ok().filter(|offset| *offset < self.length)
    }
}

pub fn subscript_error(message: impl Into<String>) -> Error {
    Error::new(SqlState::ARRAY_SUBSCRIPT_ERROR, message)
}

fn limit(message: String) -> Error {
    Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
}

pub fn too_large() -> Error {
    limit(format!("array size exceeds the maximum allowed ({MAX_ELEMENTS})")).with_detail(format!(
        "An array can have that many elements, of {} MiB in all.",
        MAX_VALUE_BYTES >> 20
    ))
}

pub fn check_dimension_count(count: usize) -> Result<()> {
    if count > MAX_DIMENSIONS {
        return Err(limit(format!(
            "number of array dimensions ({count}) exceeds the maximum allowed ({MAX_DIMENSIONS})"
        )));
    }
    Ok(())
}

/// How many elements an array of this shape has, if there can be one.
pub fn element_count(dimensions: &[Dimension]) -> Result<usize> {
    check_dimension_count(dimensions.len())?;
    let mut count = usize::from(!dimensions.is_empty());
    for dimension in dimensions {
        count = count
            .checked_mul(dimension.length)
            .filter(|count| *count <= MAX_ELEMENTS)
            .ok_or_else(too_large)?;
        let end = dimension.lower.saturating_add_unsigned(dimension.length as u64);
        if i32::try_from(dimension.lower).and(i32::try_from(end)).is_err() {
            return Err(limit(format!("array lower bound is too large: {}", dimension.lower)));
        }
    }
    Ok(count)
}

impl Array {
    pub fn new(dimensions: &[Dimension], elements: Vec<Value>) -> Result<Self> {
        if element_count(dimensions)? != elements.len() {
            return Err(Error::internal("an array's elements do not fill its dimensions"));
        }
        // Elements can be shared, so this stops at the limit rather than weigh them all.
        let weigh = |room: usize, element: &Value| room.checked_sub(element.weight_bytes());
        elements.iter().try_fold(MAX_VALUE_BYTES, weigh).ok_or_else(too_large)?;
        let dimensions = if elements.is_empty() { &[] } else { dimensions };
        Ok(Self { dimensions: dimensions.into(), elements, is_vector: false })
    }

    /// One dimension, from 1.
    pub fn list(elements: Vec<Value>) -> Result<Self> {
        Self::new(&[Dimension::from_one(elements.len())], elements)
    }

    /// An `int2vector` or an `oidvector`.
    pub fn vector(elements: Vec<Value>) -> Result<Self> {
        Ok(Self {
            is_vector: true,
            ..Self::new(&[Dimension { lower: 0, length: elements.len() }], elements)?
        })
    }

    /// `ARRAY[a, b]` of arrays, which must be of one shape, or else all empty or NULL.
    pub fn nested(parts: &[Value]) -> Result<Self> {
        let (mut shape, mut elements) = (None, Vec::new());
        for part in parts {
            let array = if part.is_null() { &Self::default() } else { part.as_array()? };
            if array.is_vector {
                return Err(Error::unsupported("an array of int2vector or oidvector"));
            } else if *shape.get_or_insert_with(|| array.dimensions.clone()) != array.dimensions {
                return Err(subscript_error(
                    "multidimensional arrays must have array expressions with matching dimensions",
                ));
            } else if elements.len() + array.elements.len() > MAX_ELEMENTS {
                return Err(too_large());
            }
            elements.extend_from_slice(&array.elements);
        }
        let Some(mut dimensions) = shape.filter(|_| !elements.is_empty()) else { return Ok(Self::default()) };
        dimensions.insert(0, Dimension::from_one(parts.len()));
        Self::new(&dimensions, elements)
    }

    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions
    }

    pub fn elements(&self) -> &[Value] {
        &self.elements
    }

    pub fn is_vector(&self) -> bool {
        self.is_vector
    }

    /// `[1:2][0:5]`.
    pub fn bounds(&self) -> String {
        self.dimensions
            .iter()
            .map(|dimension| format!("[{}:{}]", dimension.lower, dimension.upper()))
            .collect()
    }

    /// An array of the same shape.
    pub fn map(&self, convert: impl FnMut(Value) -> Result<Value>) -> Result<Self> {
        Self::new(&self.dimensions, self.elements.iter().cloned().map(convert).collect::<Result<_>>()?)
    }

    /// `a[i][j]`, which is NULL outside the array.
    pub fn get(&self, subscripts: &[i64]) -> Value {
        position(&self.dimensions, subscripts).map_or(Value::Null, |position| self.elements[position].clone())
    }

    /// `a[i:j][k:l]`: the part that lies within the array, numbered from 1.
    pub fn slice(&self, bounds: &[SliceBounds]) -> Result<Self> {
        if bounds.len() > self.dimensions.len() {
            return Ok(Self::default());
        }
        let mut window = self.dimensions.clone();
        for (own, (lower, upper)) in window.iter_mut().zip(bounds) {
            let lower = lower.map_or(own.lower, |lower| lower.max(own.lower));
            *own = Dimension::between(lower, upper.map_or(own.upper(), |upper| upper.min(own.upper())));
        }
        let elements = positions(&self.dimensions, &window).into_iter().map(|at| self.elements[at].clone());
        let shape: Dimensions = window.iter().map(|part| Dimension::from_one(part.length)).collect();
        Self::new(&shape, elements.collect())
    }

    /// `SET a[i][j] = value`.
    pub fn with_element(&self, subscripts: &[i64], value: Value) -> Result<Self> {
        if !self.elements.is_empty() && subscripts.len() != self.dimensions.len() {
            return Err(subscript_error("wrong number of array subscripts"));
        }
        let window: Dimensions =
            subscripts.iter().map(|lower| Dimension { lower: *lower, length: 1 }).collect();
        self.with_window(&window, &[value])
    }

    /// `SET a[i:j] = source`.
    pub fn with_slice(&self, bounds: &[SliceBounds], source: &Self) -> Result<Self> {
        if !self.elements.is_empty() && bounds.len() > self.dimensions.len() {
            return Err(subscript_error("wrong number of array subscripts"));
        }
        let mut window = Dimensions::new();
        for (index, (lower, upper)) in bounds.iter().enumerate() {
            let own = self.dimensions.get(index);
            let (Some(lower), Some(upper)) =
                (lower.or(own.map(|own| own.lower)), upper.or(own.map(|own| own.upper())))
            else {
                return Err(subscript_error("array slice subscript must provide both boundaries").with_detail(
                    "When assigning to a slice of an empty array value, slice boundaries must be fully specified.",
                ));
            };
            if upper < lower {
                return Err(subscript_error("upper bound cannot be less than lower bound"));
            }
            window.push(Dimension::between(lower, upper));
        }
        window.extend(self.dimensions.iter().skip(bounds.len()).copied());
        self.with_window(&window, &source.elements)
    }

    /// Only an array that is empty, or has one dimension, grows to hold what is assigned.
    fn with_window(&self, window: &[Dimension], source: &[Value]) -> Result<Self> {
        let count = element_count(window)?;
        let within =
            |(part, own): (&Dimension, &Dimension)| own.lower <= part.lower && part.upper() <= own.upper();
        let dimensions: Dimensions = match (&self.dimensions[..], window) {
            ([], _) => window.into(),
            ([own], [part]) => {
                [Dimension::between(own.lower.min(part.lower), own.upper().max(part.upper()))].into()
            }
            (own, _) if window.iter().zip(own).all(within) => own.into(),
            _ => return Err(subscript_error("array subscript out of range")),
        };
        if source.len() < count {
            return Err(subscript_error("source array too small"));
        }
        let mut elements = vec![Value::Null; element_count(&dimensions)?];
        for (part, values) in [(&self.dimensions[..], &self.elements[..]), (window, source)] {
            for (position, value) in positions(&dimensions, part).into_iter().zip(values) {
                elements[position] = value.clone();
            }
        }
        Self::new(&dimensions, elements)
    }
}

fn position(dimensions: &[Dimension], subscripts: &[i64]) -> Option<usize> {
    if dimensions.is_empty() || dimensions.len() != subscripts.len() {
        return None;
    }
    let mut pairs = dimensions.iter().zip(subscripts);
    pairs.try_fold(0, |position, (own, subscript)| Some(position * own.length + own.offset(*subscript)?))
}

/// Where the elements of a window that lies within an array are.
fn positions(dimensions: &[Dimension], window: &[Dimension]) -> Vec<usize> {
    let mut positions = vec![0; usize::from(!window.is_empty())];
    for (own, part) in dimensions.iter().zip(window) {
        let first = own.offset(part.lower).unwrap_or(0);
        let row = |outer: usize| outer * own.length + first..outer * own.length + first + part.length;
        positions = positions.into_iter().flat_map(row).collect();
    }
    positions
}

/// By the elements, and then by the shape.
impl Ord for Array {
    fn cmp(&self, other: &Self) -> Ordering {
        let (own, others) = (self.dimensions.iter(), other.dimensions.iter());
        (self.elements.cmp(&other.elements))
            .then(own.len().cmp(&others.len()))
            .then_with(|| own.clone().map(|own| own.length).cmp(others.clone().map(|other| other.length)))
            .then_with(|| own.map(|own| own.lower).cmp(others.map(|other| other.lower)))
    }
}

impl PartialOrd for Array {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Array {
    fn eq(&self, other: &Self) -> bool {
        self.dimensions == other.dimensions && self.elements == other.elements
    }
}

impl Eq for Array {}

impl Hash for Array {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.dimensions, &self.elements).hash(state);
    }
}

impl From<Array> for Value {
    fn from(array: Array) -> Self {
        Self::Array(Arc::new(array))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{Format, Type, samples};

    fn array(input: &str) -> Array {
        samples::value(Type::Array(&Type::Int4), input).as_array().unwrap().clone()
    }

    fn shown(outcome: Result<Array>) -> String {
        outcome.map_or_else(
            |error| error.state.to_string(),
            |array| Value::from(array).to_text(&Format::default()),
        )
    }

    #[test]
    fn reading_outside_an_array_finds_nothing() {
        let square = array("[0:1][2:3]={{1,2},{3,4}}");
        assert_eq!(
            [&[1, 2][..], &[1], &[2, 2]].map(|at| square.get(at)),
            [3.into(), Value::Null, Value::Null]
        );
        assert_eq!(shown(square.slice(&[(Some(-5), None), (Some(3), Some(9))])), "{{2},{4}}");
        assert_eq!(shown(square.slice(&[(Some(1), Some(0))])), "{}");
    }

    #[test]
    fn only_one_dimension_grows() {
        assert_eq!(shown(array("{1}").with_element(&[-1], 7.into())), "[-1:1]={7,NULL,1}");
        assert_eq!(shown(array("{}").with_element(&[2, 1], 7.into())), "[2:2][1:1]={{7}}");
        assert_eq!(shown(array("{{1},{2}}").with_element(&[3, 1], 7.into())), "2202E");
        assert_eq!(shown(array("{1}").with_element(&[2_000_000_000], 7.into())), "54000");
        assert_eq!(
            shown(array("{{1,2},{3,4}}").with_slice(&[(Some(2), None)], &array("{8,9}"))),
            "{{1,2},{8,9}}"
        );
    }
}
