//! Walks a range of one tree, in either direction.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::page::{Body, Kind, LeafValue, PageRef};
use super::{Forest, TreeId};
use crate::version::{Version, Versions, place_in};
use crate::{Direction, KeyRange, Result, Stamp};

pub struct TreeCursor {
    forest: Arc<Forest>,
    range: KeyRange,
    direction: Direction,
    /// The root, until the first step.
    unopened: Option<PageRef>,
    /// From the root down: each page, and those of its cells in the range that are still to come.
    path: SmallVec<[(PageRef, Range<usize>); 4]>,
    current: Option<Current>,
}

/// An entry, as places in the map.
struct Current {
    key: Range<usize>,
    value: Range<usize>,
    overflow: Option<Vec<u8>>,
    stamp: Stamp,
}

impl TreeCursor {
    pub fn new(forest: Arc<Forest>, tree: TreeId, range: KeyRange, direction: Direction) -> Self {
        let unopened = forest.roots.get(&tree).map(|root| root.page);
        Self { forest, range, direction, unopened, path: SmallVec::new(), current: None }
    }

    fn descend(&mut self, reference: PageRef) -> Result<()> {
        let parent = self.path.last().map(|(parent, _)| self.forest.page(*parent)).transpose()?;
        let page = self.forest.node(reference, parent)?;
        let first = page.partition_point(|key| self.range.starts_after(key));
        // A child holds keys above its own, so the last one that starts too early may reach in.
        let first = if page.kind() == Kind::Branch { first.saturating_sub(1) } else { first };
        self.path.push((reference, first..page.partition_point(|key| !self.range.ends_before(key))));
        Ok(())
    }
}

impl Versions for TreeCursor {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        let (map, current) = (&self.forest.map[..], self.current.as_ref()?);
        let value = current.overflow.as_deref().unwrap_or_else(|| &map[current.value.clone()]);
        Some(Version { key: &map[current.key.clone()], value: Some(value), stamp: current.stamp })
    }

    fn advance(&mut self) -> Result<()> {
        self.current = None;
        if let Some(root) = self.unopened.take() {
            self.descend(root)?;
        }
        while let Some((reference, cells)) = self.path.last_mut() {
            let next = if self.direction == Direction::Forward { cells.next() } else { cells.next_back() };
            let Some(cell) = next else {
                self.path.pop();
                continue;
            };
            let page = self.forest.known_page(*reference);
            if page.kind() == Kind::Branch {
                self.descend(page.child(cell)?)?;
                continue;
            }
            let (key, payload) = page.cell(cell);
            let LeafValue { stamp, body } = LeafValue::decode(payload)?;
            let (value, overflow) = match body {
                Body::Inline(value) => (place_in(&self.forest.map, value), None),
                Body::Overflow(first) => (0..0, Some(self.forest.read_chain(first)?)),
            };
            self.current = Some(Current { key: place_in(&self.forest.map, key), value, overflow, stamp });
            break;
        }
        Ok(())
    }
}
