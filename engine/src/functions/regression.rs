//! The aggregates over pairs of numbers: correlation, covariance and a fitted line.

use super::Accumulator;
use super::registry::Registry;
use crate::error::Result;
use crate::types::Type::{Float8, Int8};
use crate::types::{Value, float};

pub(super) fn register(r: &mut Registry) {
    let pair = &[Float8, Float8];
    r.aggregate("regr_count", pair, Int8, || Box::new(Pairs::new(|sums| (sums.count as i64).into())));
    r.aggregate("regr_avgx", pair, Float8, || statistic(|sums| Some(sums.x / sums.count)));
    r.aggregate("regr_avgy", pair, Float8, || statistic(|sums| Some(sums.y / sums.count)));
    r.aggregate("regr_sxx", pair, Float8, || statistic(|sums| Some(sums.xx)));
    r.aggregate("regr_syy", pair, Float8, || statistic(|sums| Some(sums.yy)));
    r.aggregate("regr_sxy", pair, Float8, || statistic(|sums| Some(sums.xy)));
    r.aggregate("covar_pop", pair, Float8, || statistic(|sums| Some(sums.xy / sums.count)));
    r.aggregate("covar_samp", pair, Float8, || {
        statistic(|sums| (sums.count > 1.0).then(|| sums.xy / (sums.count - 1.0)))
    });
    r.aggregate("corr", pair, Float8, || {
        statistic(|sums| (sums.xx != 0.0 && sums.yy != 0.0).then(|| sums.xy / (sums.xx * sums.yy).sqrt()))
    });
    r.aggregate("regr_slope", pair, Float8, || statistic(|sums| (sums.xx != 0.0).then(|| sums.xy / sums.xx)));
    r.aggregate("regr_intercept", pair, Float8, || {
        statistic(|sums| (sums.xx != 0.0).then(|| (sums.y - sums.x * sums.xy / sums.xx) / sums.count))
    });
    r.aggregate("regr_r2", pair, Float8, || {
        statistic(|sums| {
            (sums.xx != 0.0)
                .then(|| if sums.yy == 0.0 { 1.0 } else { sums.xy * sums.xy / (sums.xx * sums.yy) })
        })
    });
}

/// The sums of the values, and of the products of their deviations from the mean.
#[derive(Default)]
struct Sums {
    count: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

struct Pairs<Finish> {
    sums: Sums,
    finish: Finish,
}

impl<Finish: Fn(&Sums) -> Value> Pairs<Finish> {
    fn new(finish: Finish) -> Self {
        Self { sums: Sums::default(), finish }
    }
}

fn statistic(compute: fn(&Sums) -> Option<f64>) -> Box<dyn Accumulator> {
    Box::new(Pairs::new(move |sums| compute(sums).filter(|_| sums.count > 0.0).into()))
}

/// The Youngs-Cramer algorithm. The dependent variable comes first.
impl<Finish: Fn(&Sums) -> Value> Accumulator for Pairs<Finish> {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        let (&[Value::Float8(y), Value::Float8(x)], sums) = (arguments, &mut self.sums) else {
            return Ok(());
        };
        let (earlier, was_finite) =
            (sums.count, [sums.x, sums.y, x, y].iter().all(|number| number.is_finite()));
        (sums.count, sums.x, sums.y) = (earlier + 1.0, sums.x + x, sums.y + y);
        let (dx, dy) = (x * sums.count - sums.x, y * sums.count - sums.y);
        let scale = 1.0 / (sums.count * earlier.max(1.0));
        (sums.xx, sums.yy, sums.xy) =
            (sums.xx + dx * dx * scale, sums.yy + dy * dy * scale, sums.xy + dx * dy * scale);
        let overflows =
            was_finite && [sums.x, sums.y, sums.xx, sums.yy, sums.xy].iter().any(|sum| sum.is_infinite());
        if overflows { Err(float::overflow()) } else { Ok(()) }
    }

    fn finish(&self) -> Result<Value> {
        Ok((self.finish)(&self.sums))
    }
}
