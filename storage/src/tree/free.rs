//! Which pages may be written.
//!
//! A page lives from the checkpoint that wrote it until the one that replaced it. It is free once
//! that later checkpoint is durable and no reader holds a forest from within its life. So a long
//! snapshot keeps only the pages that it can reach, not everything written since it began.

use std::collections::BTreeSet;
use std::ops::Range;

use super::page::PageRef;

#[derive(Clone)]
pub struct FreePages {
    free: BTreeSet<u64>,
    /// Replaced pages, each with the generations of the forests that include it.
    retired: Vec<(u64, Range<u64>)>,
    /// The first page beyond all that were ever handed out.
    end: u64,
}

impl FreePages {
    pub fn from_bitmap(bitmap: &[u8], end: u64) -> Self {
        let is_free =
            |page: &u64| bitmap.get(*page as usize / 8).is_some_and(|byte| byte >> (page % 8) & 1 == 1);
        Self { free: (0..end).filter(is_free).collect(), retired: Vec::new(), end }
    }

    /// The pages that are free after a restart, which ends every snapshot.
    pub fn to_bitmap(&self) -> Vec<u8> {
        let mut bitmap = vec![0; self.end.div_ceil(8) as usize];
        for page in self.free.iter().chain(self.retired.iter().map(|(page, _)| page)) {
            bitmap[*page as usize / 8] |= 1 << (page % 8);
        }
        bitmap
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// The lowest free page, so that neighbours in a tree tend to be neighbours in the file.
    pub fn allocate(&mut self) -> u64 {
        self.free.pop_first().unwrap_or_else(|| {
            self.end += 1;
            self.end - 1
        })
    }

    /// Notes that the checkpoint `generation` no longer includes `page`.
    pub fn retire(&mut self, page: PageRef, generation: u64) {
        self.retired.push((page.number, page.generation..generation));
    }

    /// Frees the retired pages that none of the forests `in_use` includes.
    pub fn reclaim(&mut self, in_use: &BTreeSet<u64>) {
        let unreachable =
            self.retired.extract_if(.., |(_, life)| in_use.range(life.clone()).next().is_none());
        self.free.extend(unreachable.map(|(page, _)| page));
    }
}
