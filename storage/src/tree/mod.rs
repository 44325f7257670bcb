//! The page store: one copy-on-write B+tree for each space, all in one file.
//!
//! A [`Forest`] is the file as one checkpoint left it. It never changes, and is read through a
//! read-only map with no locks. Only the checkpointer writes, through [`PageFile`]: it merges a
//! sorted batch of changes into each tree, putting every page that it touches in a free place.
//! There is no single-key insert, and so no splitting or rebalancing in place.

mod builder;
mod cursor;
mod file;
mod free;
mod merge;
mod page;
mod survey;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use cursor::TreeCursor;
pub use file::{FILE_NAME, PageFile};
use page::{Body, Kind, LeafValue, PAGE_BYTES, Page, PageRef};
pub use survey::Survey;

use crate::{Error, GroupId, Result, SpaceId, Stored};

pub type TreeId = (GroupId, SpaceId);

/// The way into a tree that has at least one entry.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Root {
    page: PageRef,
    entries: u64,
}

pub struct Forest {
    map: Bytes,
    path: String,
    roots: BTreeMap<TreeId, Root>,
    /// A bit for each page whose checksum has been found good, so that it is computed only once.
    verified: Box<[AtomicU64]>,
    /// The forest that this is a copy of, which keeps its pages from being reused.
    _original: Option<Arc<Forest>>,
}

impl Forest {
    fn new(map: Bytes, path: &str, roots: BTreeMap<TreeId, Root>) -> Self {
        let verified = (0..(map.len() / PAGE_BYTES).div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        Self { map, path: path.to_owned(), roots, verified, _original: None }
    }

    /// A copy that has verified no page yet.
    pub fn afresh(self: &Arc<Self>) -> Arc<Self> {
        let copy = Self::new(self.map.clone(), &self.path, self.roots.clone());
        Arc::new(Self { _original: Some(self.clone()), ..copy })
    }

    pub fn entries(&self, tree: TreeId) -> u64 {
        self.roots.get(&tree).map_or(0, |root| root.entries)
    }

    pub fn trees(&self) -> impl Iterator<Item = TreeId> + '_ {
        self.roots.keys().copied()
    }

    pub fn get(&self, tree: TreeId, key: &[u8]) -> Result<Option<Stored>> {
        let Some(root) = self.roots.get(&tree) else { return Ok(None) };
        let mut page = self.node(root.page, None)?;
        loop {
            let Some(cell) = page.partition_point(|other| other <= key).checked_sub(1) else {
                return Ok(None);
            };
            if page.kind() == Kind::Branch {
                page = self.node(page.child(cell)?, Some(page))?;
                continue;
            }
            let (found, payload) = page.cell(cell);
            if found != key {
                return Ok(None);
            }
            let LeafValue { stamp, body } = LeafValue::decode(payload)?;
            let value = match body {
                // Copied, because the value may outlive this forest, and the page be reused.
                Body::Inline(value) => Bytes::copy_from_slice(value),
                Body::Overflow(first) => self.read_chain(first)?.into(),
            };
            return Ok(Some(Stored { value, timestamp: stamp.timestamp }));
        }
    }

    #[cold]
    fn fault(&self, page: PageRef, why: &str) -> Error {
        Error::Damaged(format!("page {} of \"{}\" is damaged: {why}", page.number, self.path))
    }

    /// A leaf or a branch. It must be one level below its parent, so that no descent goes in a circle.
    fn node(&self, reference: PageRef, parent: Option<Page<'_>>) -> Result<Page<'_>> {
        let page = self.page(reference)?;
        if page.kind() == Kind::Overflow || parent.is_some_and(|parent| parent.height() != page.height() + 1)
        {
            return Err(self.fault(reference, "it is not the page that its parent describes"));
        }
        Ok(page)
    }

    fn page(&self, reference: PageRef) -> Result<Page<'_>> {
        let damaged = |why| self.fault(reference, why);
        let number = usize::try_from(reference.number).unwrap_or(usize::MAX);
        let bytes = self.map.as_chunks().0.get(number).ok_or_else(|| damaged("the file ends before it"))?;
        let page = Page(bytes);
        let (word, bit) = (&self.verified[number / 64], 1 << (number % 64));
        if word.load(Ordering::Relaxed) & bit == 0 {
            page.verify(reference.number).map_err(damaged)?;
            word.fetch_or(bit, Ordering::Relaxed);
        }
        if page.generation() != reference.generation {
            return Err(damaged("it belongs to another checkpoint"));
        }
        Ok(page)
    }

    /// A page that [`Forest::page`] has given before.
    #[inline]
    fn known_page(&self, reference: PageRef) -> Page<'_> {
        Page(&self.map.as_chunks().0[reference.number as usize])
    }

    /// Visits the pages of an overflow chain, with the bytes that each holds.
    fn walk_chain(&self, first: PageRef, mut visit: impl FnMut(PageRef, &[u8])) -> Result<()> {
        let mut reference = first;
        for _ in 0..self.map.len() / PAGE_BYTES {
            let (bytes, following) = self.page(reference)?.overflow()?;
            visit(reference, bytes);
            let Some(next) = following else { return Ok(()) };
            reference = next;
        }
        Err(self.fault(first, "its chain has no end"))
    }

    fn read_chain(&self, first: PageRef) -> Result<Vec<u8>> {
        let mut value = Vec::new();
        self.walk_chain(first, |_, bytes| value.extend_from_slice(bytes))?;
        Ok(value)
    }

    /// Visits every page of the tree under `top`.
    fn walk_tree(
        &self,
        top: PageRef,
        parent: Option<Page<'_>>,
        visit: &mut impl FnMut(PageRef),
    ) -> Result<()> {
        let page = self.node(top, parent)?;
        visit(top);
        for cell in 0..page.cells() {
            if page.kind() == Kind::Branch {
                self.walk_tree(page.child(cell)?, Some(page), visit)?;
            } else if let Body::Overflow(first) = LeafValue::decode(page.cell(cell).1)?.body {
                self.walk_chain(first, |reference, _| visit(reference))?;
            }
        }
        Ok(())
    }
}
