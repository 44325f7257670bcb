//! Builds a tree bottom-up from entries and whole existing subtrees, given in key order.
//!
//! Each level holds back up to two pages' worth of cells. A long run of cells therefore fills its
//! pages completely, and a run that ends just over one page is split evenly.

use super::page::{CELL_ROOM_BYTES, PageRef, cell_bytes};
use super::writer::PageWriter;
use crate::{Key, Result};

/// A page with less than this takes in its right-hand neighbour.
const UNDERFULL_BYTES: usize = CELL_ROOM_BYTES / 4;

/// The cells that are waiting for a page at one height.
#[derive(Default)]
struct Level {
    cells: Vec<u8>,
    ends: Vec<usize>,
}

impl Level {
    /// The room that the first `count` cells take on a page.
    fn bytes_of(&self, count: usize) -> usize {
        count.checked_sub(1).map_or(0, |last| self.ends[last] + 2 * count)
    }

    fn bytes(&self) -> usize {
        self.bytes_of(self.ends.len())
    }

    /// How many cells go on a page that aims for `target` bytes. Two always fit, and a branch
    /// that took fewer would not make the level above any narrower.
    fn count_for(&self, target: usize) -> usize {
        let fitting = (1..=self.ends.len()).take_while(|count| self.bytes_of(*count) <= CELL_ROOM_BYTES);
        fitting.take_while(|count| *count <= 2 || self.bytes_of(count - 1) < target).count()
    }

    fn first_cell(&self) -> (&[u8], &[u8]) {
        self.cells[2..self.ends[0]].split_at(u16::from_le_bytes([self.cells[0], self.cells[1]]).into())
    }
}

#[derive(Default)]
pub struct Builder {
    levels: Vec<Level>,
}

impl Builder {
    /// Adds a cell for a page at `height`. Nothing may be waiting below it.
    pub fn push(&mut self, pages: &mut PageWriter, height: usize, key: &[u8], payload: &[u8]) -> Result<()> {
        assert!(cell_bytes(key, payload) <= CELL_ROOM_BYTES / 2, "any two cells fit on a page");
        if self.levels.len() <= height {
            self.levels.resize_with(height + 1, Level::default);
        }
        let level = &mut self.levels[height];
        level.cells.extend((key.len() as u16).to_le_bytes());
        level.cells.extend_from_slice(key);
        level.cells.extend_from_slice(payload);
        level.ends.push(level.cells.len());
        if level.bytes() > 2 * CELL_ROOM_BYTES {
            self.write_page(pages, height, CELL_ROOM_BYTES)?;
        }
        Ok(())
    }

    /// Adds an existing subtree of `height`, whose least key is `key`.
    pub fn push_subtree(
        &mut self,
        pages: &mut PageWriter,
        height: usize,
        key: &[u8],
        top: PageRef,
    ) -> Result<()> {
        for below in 0..=height {
            self.drain(pages, below)?;
        }
        self.push(pages, height + 1, key, &top.encode())
    }

    /// Whether adding a subtree of `height` whole would leave an underfull page to its left.
    pub fn is_underfull(&self, height: usize) -> bool {
        (0..=height)
            .map(|height| self.levels.get(height).map_or(0, Level::bytes))
            .skip_while(|bytes| *bytes == 0)
            .any(|bytes| bytes < UNDERFULL_BYTES)
    }

    /// Writes what is left, and returns the root, unless the tree is empty.
    pub fn finish(mut self, pages: &mut PageWriter) -> Result<Option<PageRef>> {
        let mut height = 0;
        while height < self.levels.len() {
            let is_top = self.levels[height + 1..].iter().all(|level| level.ends.is_empty());
            if is_top && height > 0 && self.levels[height].ends.len() == 1 {
                return PageRef::decode(self.levels[height].first_cell().1).map(Some);
            }
            self.drain(pages, height)?;
            height += 1;
        }
        Ok(None)
    }

    fn drain(&mut self, pages: &mut PageWriter, height: usize) -> Result<()> {
        while let Some(bytes) = self.levels.get(height).map(Level::bytes).filter(|bytes| *bytes > 0) {
            self.write_page(pages, height, bytes.div_ceil(bytes.div_ceil(CELL_ROOM_BYTES)))?;
        }
        Ok(())
    }

    fn write_page(&mut self, pages: &mut PageWriter, height: usize, target_bytes: usize) -> Result<()> {
        let level = &mut self.levels[height];
        let count = level.count_for(target_bytes);
        let length = level.ends[count - 1];
        let written = pages.write_node(height, &level.cells[..length], &level.ends[..count])?;
        let least = Key::from_slice(level.first_cell().0);
        level.cells.drain(..length);
        level.ends.drain(..count);
        level.ends.iter_mut().for_each(|end| *end -= length);
        self.push(pages, height + 1, &least, &written.encode())
    }
}
