//! Aggregate functions. All but `count` give NULL for a group that has no value.

use super::registry::Registry;
use super::{Accumulator, arithmetic, string};
use crate::error::Result;
use crate::types::Type::{Any, Bool, Bytea, Float4, Float8, Int2, Int4, Int8, Text};
use crate::types::numeric::{Rounding, transcendental};
use crate::types::{Category, Numeric, Type, Value, float, text};

pub(super) fn register(r: &mut Registry) {
    r.aggregate("count", &[], Int8, || Box::new(Count(0)));
    r.aggregate("count", &[Any], Int8, || Box::new(Count(0)));

    let is_ordered = |ty: &Type| {
        matches!(ty.category(), Category::Numeric | Category::DateTime | Category::Timespan)
            && !ty.is_object_reference()
    };
    for ty in
        Type::all().filter(is_ordered).chain([Text, Type::Char, Type::Inet, Type::AnyArray, Type::AnyEnum])
    {
        r.aggregate("min", &[ty], ty, || {
            fold(|least, next| Ok(Value::clone(if least < next { least } else { next })))
        });
        r.aggregate("max", &[ty], ty, || {
            fold(|most, next| Ok(Value::clone(if most > next { most } else { next })))
        });
    }
    r.aggregate("bool_and every", &[Bool], Bool, || {
        fold(|all, next| Ok((all.is_true() && next.is_true()).into()))
    });
    r.aggregate("bool_or", &[Bool], Bool, || fold(|any, next| Ok((any.is_true() || next.is_true()).into())));
    for ty in [Int2, Int4, Int8] {
        r.aggregate("bit_and", &[ty], ty, || fold(|bits, next| Ok((bits.as_int()? & next.as_int()?).into())));
        r.aggregate("bit_or", &[ty], ty, || fold(|bits, next| Ok((bits.as_int()? | next.as_int()?).into())));
        r.aggregate("bit_xor", &[ty], ty, || fold(|bits, next| Ok((bits.as_int()? ^ next.as_int()?).into())));
    }
    r.aggregate("string_agg", &[Text, Text], Text, || joined(|bytes| Ok(text::from_utf8(bytes)?.into())))
        .takes_nulls();
    r.aggregate("string_agg", &[Bytea, Bytea], Bytea, || joined(|bytes| Ok(bytes.into()))).takes_nulls();
    register_sums(r);
    register_spreads::<false, false>(r, "var_pop");
    register_spreads::<true, false>(r, "var_samp variance");
    register_spreads::<false, true>(r, "stddev_pop");
    register_spreads::<true, true>(r, "stddev_samp stddev");
}

fn register_sums(r: &mut Registry) {
    for ty in [Int2, Int4] {
        r.aggregate("sum", &[ty], Int8, || integer_sum(|sum, _| Int8.fit_integer(sum.try_into().ok())));
    }
    r.aggregate("sum", &[Int8], Type::Numeric, || {
        integer_sum(|sum, _| Ok(Numeric::from_wide(sum, 0)?.into()))
    });
    for ty in [Int2, Int4, Int8] {
        r.aggregate("avg", &[ty], Type::Numeric, || {
            integer_sum(|sum, count| Ok(Numeric::from_wide(sum, 0)?.divide(&count.into())?.into()))
        });
    }
    for ty in [Float4, Float8] {
        r.aggregate("sum", &[ty], ty, || {
            fold(|sum, next| arithmetic::add_floats(sum, arithmetic::wide(next)?))
        });
        r.aggregate("avg", &[ty], Float8, || float_moments(|moments| Some(moments.sum / moments.count)));
    }
    let ty = Type::Numeric;
    r.aggregate("sum", &[ty], ty, || fold(add_numerics));
    r.aggregate("avg", &[ty], ty, || {
        average(add_numerics, |sum, count| Ok(sum.as_numeric()?.divide(&count.into())?.into()))
    });
    let ty = Type::Interval;
    r.aggregate("sum", &[ty], ty, || fold(add_intervals));
    r.aggregate("avg", &[ty], ty, || {
        average(add_intervals, |sum, count| {
            Ok(sum.as_interval()?.scale(|field| field / count as f64)?.into())
        })
    });
}

/// Variance, of a `SAMPLE` or of a whole population; or its square `ROOT`, the standard deviation.
fn register_spreads<const SAMPLE: bool, const ROOT: bool>(r: &mut Registry, names: &'static str) {
    for ty in [Float4, Float8] {
        r.aggregate(names, &[ty], Float8, || {
            float_moments(|moments| {
                let freedom = Some(moments.count - f64::from(SAMPLE)).filter(|freedom| *freedom > 0.0)?;
                let variance = moments.squared_deviations / freedom;
                Some(if ROOT { variance.sqrt() } else { variance })
            })
        });
    }
    for ty in [Int2, Int4, Int8, Type::Numeric] {
        r.aggregate(names, &[ty], Type::Numeric, || {
            Box::new(ExactSpread {
                sample: SAMPLE,
                root: ROOT,
                count: 0,
                sum: Numeric::ZERO,
                squares: Numeric::ZERO,
            })
        });
    }
}

fn add_numerics(sum: &Value, next: &Value) -> Result<Value> {
    sum.as_numeric()?.add(next.as_numeric()?).map(Value::Numeric)
}

fn add_intervals(sum: &Value, next: &Value) -> Result<Value> {
    sum.as_interval()?.plus(next.as_interval()?).map(Value::Interval)
}

struct Count(i64);

impl Accumulator for Count {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        self.0 += i64::from(!arguments.iter().any(Value::is_null));
        Ok(())
    }

    fn remove(&mut self, arguments: &[Value]) -> Result<bool> {
        self.0 -= i64::from(!arguments.iter().any(Value::is_null));
        Ok(true)
    }

    fn finish(&self) -> Result<Value> {
        Ok(self.0.into())
    }
}

/// Starts from the first value, and combines each later one into it.
struct Fold<Combine> {
    state: Value,
    count: i64,
    combine: Combine,
    finish: fn(&Value, i64) -> Result<Value>,
}

fn fold(combine: impl Fn(&Value, &Value) -> Result<Value> + 'static) -> Box<dyn Accumulator> {
    average(combine, |state, _| Ok(state.clone()))
}

fn average(
    combine: impl Fn(&Value, &Value) -> Result<Value> + 'static,
    finish: fn(&Value, i64) -> Result<Value>,
) -> Box<dyn Accumulator> {
    Box::new(Fold { state: Value::Null, count: 0, combine, finish })
}

impl<Combine: Fn(&Value, &Value) -> Result<Value>> Accumulator for Fold<Combine> {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        let next = &arguments[0];
        if !next.is_null() {
            self.state = if self.count == 0 { next.clone() } else { (self.combine)(&self.state, next)? };
            self.count += 1;
        }
        Ok(())
    }

    fn finish(&self) -> Result<Value> {
        if self.count == 0 { Ok(Value::Null) } else { (self.finish)(&self.state, self.count) }
    }
}

/// Sums in 128 bits, which no number of rows can overflow.
struct IntegerSum {
    sum: i128,
    count: i64,
    finish: fn(i128, i64) -> Result<Value>,
}

fn integer_sum(finish: fn(i128, i64) -> Result<Value>) -> Box<dyn Accumulator> {
    Box::new(IntegerSum { sum: 0, count: 0, finish })
}

impl Accumulator for IntegerSum {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        if !arguments[0].is_null() {
            self.sum += i128::from(arguments[0].as_int()?);
            self.count += 1;
        }
        Ok(())
    }

    fn remove(&mut self, arguments: &[Value]) -> Result<bool> {
        if !arguments[0].is_null() {
            self.sum -= i128::from(arguments[0].as_int()?);
            self.count -= 1;
        }
        Ok(true)
    }

    fn finish(&self) -> Result<Value> {
        if self.count == 0 { Ok(Value::Null) } else { (self.finish)(self.sum, self.count) }
    }
}

/// The Youngs-Cramer algorithm, which avoids subtracting two large sums.
struct FloatMoments {
    count: f64,
    sum: f64,
    squared_deviations: f64,
    finish: fn(&Self) -> Option<f64>,
}

fn float_moments(finish: fn(&FloatMoments) -> Option<f64>) -> Box<dyn Accumulator> {
    Box::new(FloatMoments { count: 0.0, sum: 0.0, squared_deviations: 0.0, finish })
}

impl Accumulator for FloatMoments {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        if arguments[0].is_null() {
            return Ok(());
        }
        let next = arithmetic::wide(&arguments[0])?;
        let (count, sum) = (self.count + 1.0, self.sum + next);
        if !next.is_finite() || !self.sum.is_finite() {
            self.squared_deviations = f64::NAN;
        } else if self.count > 0.0 {
            let deviation = next * count - sum;
            self.squared_deviations += deviation * deviation / (count * self.count);
            if sum.is_infinite() || self.squared_deviations.is_infinite() {
                return Err(float::overflow());
            }
        }
        (self.count, self.sum) = (count, sum);
        Ok(())
    }

    fn finish(&self) -> Result<Value> {
        Ok((self.finish)(self).filter(|_| self.count > 0.0).into())
    }
}

struct ExactSpread {
    sample: bool,
    root: bool,
    count: i64,
    sum: Numeric,
    squares: Numeric,
}

impl Accumulator for ExactSpread {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        let next = match &arguments[0] {
            Value::Null => return Ok(()),
            Value::Int(integer) => &Numeric::from(*integer),
            other => other.as_numeric()?,
        };
        self.count += 1;
        self.sum = self.sum.add(next)?;
        self.squares = self.squares.add(&next.multiply(next)?)?;
        Ok(())
    }

    fn finish(&self) -> Result<Value> {
        let (count, freedom) = (Numeric::from(self.count), self.count - i64::from(self.sample));
        if freedom <= 0 {
            return Ok(Value::Null);
        }
        let numerator = count.multiply(&self.squares)?.subtract(&self.sum.multiply(&self.sum)?)?;
        if numerator <= Numeric::ZERO {
            return Ok(Numeric::ZERO.into());
        }
        let denominator = count.multiply(&freedom.into())?;
        let scale = numerator.division_scale(&denominator);
        let variance = numerator.divide_to(&denominator, scale, Rounding::Nearest)?;
        Ok(if self.root { transcendental::square_root_to(&variance, scale)? } else { variance }.into())
    }
}

/// `string_agg`, in which a NULL delimiter is an empty one.
struct Joined {
    bytes: Option<Vec<u8>>,
    finish: fn(&[u8]) -> Result<Value>,
}

fn joined(finish: fn(&[u8]) -> Result<Value>) -> Box<dyn Accumulator> {
    Box::new(Joined { bytes: None, finish })
}

impl Accumulator for Joined {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        if arguments[0].is_null() {
            return Ok(());
        }
        let delimiter = self.bytes.is_some().then(|| &arguments[1]).filter(|delimiter| !delimiter.is_null());
        let bytes = self.bytes.get_or_insert_default();
        for part in delimiter.into_iter().chain([&arguments[0]]) {
            let part = string::raw_bytes(part)?;
            string::check_size(bytes.len() + part.len())?;
            bytes.extend_from_slice(part);
        }
        Ok(())
    }

    fn finish(&self) -> Result<Value> {
        self.bytes.as_deref().map_or(Ok(Value::Null), self.finish)
    }
}
