//! Merges sorted changes into a tree, sharing every subtree that they do not touch.

use super::builder::Builder;
use super::page::{Body, Kind, LeafValue, Page, PageRef};
use super::writer::PageWriter;
use super::{Forest, Root};
use crate::Result;
use crate::version::{Version, Versions};

/// A longer value goes to overflow pages, unless it is no longer than the reference to them.
const LARGEST_INLINE_ENTRY_BYTES: usize = 4000;
const REFERENCE_BYTES: usize = 16;

pub fn merge(
    forest: &Forest,
    root: Option<Root>,
    changes: &mut dyn Versions,
    pages: &mut PageWriter,
) -> Result<Option<Root>> {
    changes.advance()?;
    if changes.current().is_none() {
        return Ok(root);
    }
    let entries = root.map_or(0, |root| root.entries);
    let mut merge =
        Merge { forest, changes, pages, builder: Builder::default(), entries, payload: Vec::new() };
    match root {
        Some(root) => merge.rewrite(root.page, None, None)?,
        None => merge.insert_below(None)?,
    }
    let Merge { builder, entries, pages, .. } = merge;
    Ok(builder.finish(pages)?.map(|page| Root { page, entries }))
}

struct Merge<'a, 'file> {
    forest: &'a Forest,
    changes: &'a mut dyn Versions,
    pages: &'a mut PageWriter<'file>,
    builder: Builder,
    entries: u64,
    payload: Vec<u8>,
}

impl Merge<'_, '_> {
    fn has_change_below(&self, limit: Option<&[u8]>) -> bool {
        self.changes.current().is_some_and(|change| limit.is_none_or(|limit| change.key < limit))
    }

    /// Replaces a page, and takes in all the changes whose keys are below `limit`.
    fn rewrite(&mut self, reference: PageRef, parent: Option<Page>, limit: Option<&[u8]>) -> Result<()> {
        let page = self.forest.node(reference, parent)?;
        self.pages.retire(reference);
        if page.kind() == Kind::Branch {
            self.rewrite_branch(page, limit)
        } else {
            self.rewrite_leaf(page, limit)
        }
    }

    fn rewrite_branch(&mut self, page: Page, limit: Option<&[u8]>) -> Result<()> {
        let height = page.height() - 1;
        for cell in 0..page.cells() {
            let limit = if cell + 1 < page.cells() { Some(page.key(cell + 1)) } else { limit };
            if self.has_change_below(limit) || self.builder.is_underfull(height) {
                self.rewrite(page.child(cell)?, Some(page), limit)?;
            } else {
                self.builder.push_subtree(self.pages, height, page.key(cell), page.child(cell)?)?;
            }
        }
        Ok(())
    }

    fn rewrite_leaf(&mut self, page: Page, limit: Option<&[u8]>) -> Result<()> {
        let mut cell = 0;
        while cell < page.cells() {
            let kept_until = match self.changes.current() {
                Some(change) => page.partition_point(|key| key < change.key),
                None => page.cells(),
            };
            for (key, payload) in (cell..kept_until).map(|kept| page.cell(kept)) {
                self.builder.push(self.pages, 0, key, payload)?;
            }
            cell = kept_until;
            if cell < page.cells() {
                let (key, payload) = page.cell(cell);
                self.insert_below(Some(key))?;
                if self.changes.current().is_some_and(|change| change.key == key) {
                    self.remove(payload)?;
                    self.insert_current()?;
                    cell += 1;
                }
            }
        }
        self.insert_below(limit)
    }

    fn remove(&mut self, payload: &[u8]) -> Result<()> {
        self.entries -= 1;
        match LeafValue::decode(payload)?.body {
            Body::Overflow(first) => self.forest.walk_chain(first, |page, _| self.pages.retire(page)),
            Body::Inline(_) => Ok(()),
        }
    }

    fn insert_below(&mut self, limit: Option<&[u8]>) -> Result<()> {
        while self.has_change_below(limit) {
            self.insert_current()?;
        }
        Ok(())
    }

    fn insert_current(&mut self) -> Result<()> {
        if let Some(Version { key, value: Some(value), stamp }) = self.changes.current() {
            let body =
                if key.len() + value.len() <= LARGEST_INLINE_ENTRY_BYTES || value.len() <= REFERENCE_BYTES {
                    Body::Inline(value)
                } else {
                    let chain = self.pages.allocate_chain(value.len());
                    Body::Overflow(self.pages.write_chain(&chain, value)?)
                };
            self.payload.clear();
            LeafValue { stamp, body }.encode(&mut self.payload);
            self.builder.push(self.pages, 0, key, &self.payload)?;
            self.entries += 1;
        }
        self.changes.advance()
    }
}
