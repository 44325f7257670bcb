//! A session's planned statements, so that one seen before is neither parsed nor planned again.
//!
//! Simple queries are keyed by shape, with their literals lifted out as parameters, and prepared statements
//! by their text. What is cached only saves work: when in doubt, a statement is planned from its own text.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::compiled::{Origin, Plannable};
use crate::context::Context;
use crate::error::Result;
use crate::functions::CallContext;
use crate::parse::{self, Shape};

/// A cache holds between one and two times this many statements.
const GENERATION_SIZE: usize = 128;
/// A longer statement is most likely a bulk INSERT, which would fill memory and not come again.
pub const MAX_CACHED_BYTES: usize = 4096;

/// Keeps what was used lately: each lookup moves its entry to the young generation, and when that is full
/// the old one is dropped.
pub struct Cache<K: ToOwned + ?Sized, T> {
    young: HashMap<K::Owned, T, FixedState>,
    old: HashMap<K::Owned, T, FixedState>,
}

impl<K: ToOwned + ?Sized, T> Default for Cache<K, T> {
    fn default() -> Self {
        Cache { young: HashMap::default(), old: HashMap::default() }
    }
}

impl<K: ToOwned<Owned: Hash + Eq> + Hash + Eq + ?Sized, T: Clone> Cache<K, T> {
    pub fn get(&mut self, key: &K) -> Option<T> {
        if let Some(entry) = self.young.get(key) {
            return Some(entry.clone());
        }
        let entry = self.old.remove(key)?;
        self.insert(key, entry.clone());
        Some(entry)
    }

    pub fn insert(&mut self, key: &K, entry: T) {
        if self.young.len() >= GENERATION_SIZE {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key.to_owned(), entry);
    }
}

/// Simple queries by shape.
#[derive(Default)]
pub struct Shapes {
    shape: Shape,
    plans: Cache<str, Arc<Plannable>>,
}

impl Shapes {
    /// Whether `sql` has a shape. If so, [`Shapes::plan`] goes on with it.
    pub fn scan(&mut self, sql: &str) -> bool {
        sql.len() <= MAX_CACHED_BYTES && self.shape.scan(sql)
    }

    /// The plan for the scanned shape, with `sql`'s literals as the parameters of `cx`. Given `None`, the
    /// caller starts over from the text, which gives any error its true wording and position.
    pub fn plan(&mut self, cx: &mut Context, sql: &str) -> Result<Option<Arc<Plannable>>> {
        let plannable = match self.plans.get(self.shape.key()) {
            Some(cached) if cached.compiled().is_current(cx)? && cached.compiled().is_reusable => cached,
            _ => {
                let Some(plannable) = self.plan_shape(cx) else { return Ok(None) };
                self.plans.insert(self.shape.key(), plannable.clone());
                plannable
            }
        };
        let Ok(values) = self.shape.values(sql, &plannable.compiled().parameters, cx.format()) else {
            return Ok(None);
        };
        cx.frame.parameters = values;
        Ok(Some(plannable))
    }

    fn plan_shape(&self, cx: &mut Context) -> Option<Arc<Plannable>> {
        let text = self.shape.text();
        let statement = parse::parse(text).ok()?.pop().filter(Plannable::accepts)?;
        let plannable =
            Plannable::new(cx, text, statement, Origin::Shape(self.shape.parameter_types())).ok()?;
        plannable.compiled().is_reusable.then(|| Arc::new(plannable))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_is_bounded_and_keeps_what_is_in_use() {
        let mut cache = Cache::<str, _>::default();
        cache.insert("hot", 0);
        for number in 1..10 * GENERATION_SIZE {
            cache.insert(&number.to_string(), number);
            assert_eq!(cache.get("hot"), Some(0));
            assert!(cache.young.len() + cache.old.len() <= 2 * GENERATION_SIZE);
        }
        assert_eq!(cache.get("1"), None);
    }
}
