//! Checks a whole forest: each page's checksum, and what no single page can show.
//!
//! Keys rise from the first leaf to the last, a branch's key is its child's least, all leaves are at
//! one depth, a root counts its entries, and no page is used twice or is both used and free.

use super::page::{Body, Kind, LeafValue, PAGE_BYTES, Page, PageRef};
use super::{FILE_NAME, Forest, PageFile, TreeId};
use crate::env::Directory;
use crate::{Error, Result};

const MOST_FAULTS_PER_TREE: usize = 10;
const PAGES_PER_REPORT: u64 = 1024;
/// A checkpoint may be writing a header just as it is read.
const HEADER_READS: usize = 3;

pub struct Survey<'a> {
    forest: &'a Forest,
    /// A bit for each page that has been met.
    used: Vec<u8>,
    used_count: u64,
}

/// The way through one tree.
struct Walk<'a, 'b> {
    last_key: Option<&'a [u8]>,
    entries: u64,
    faults: Vec<Error>,
    report: &'b mut dyn FnMut(u64) -> Result<()>,
}

impl<'a> Survey<'a> {
    /// `forest` should have verified no page yet.
    pub fn new(forest: &'a Forest) -> Self {
        Self { forest, used: vec![0; (forest.map.len() / PAGE_BYTES).div_ceil(8)], used_count: 0 }
    }

    /// How many the file has, free ones too.
    pub fn pages(&self) -> u64 {
        (self.forest.map.len() / PAGE_BYTES) as u64
    }

    /// The first few faults of a tree. `report` is told now and then how many pages have been read.
    pub fn check_tree(
        &mut self,
        tree: TreeId,
        report: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<Vec<Error>> {
        let root = self.forest.roots[&tree];
        let mut walk = Walk { last_key: None, entries: 0, faults: Vec::new(), report };
        self.descend(root.page, None, &mut walk)?;
        if walk.faults.is_empty() && walk.entries != root.entries {
            let why = format!("its tree has {} entries and should have {}", walk.entries, root.entries);
            walk.faults.push(self.forest.fault(root.page, &why));
        }
        Ok(walk.faults)
    }

    fn claim(&mut self, reference: PageRef) -> Result<Page<'a>> {
        let page = self.forest.page(reference)?;
        let (byte, bit) = (&mut self.used[reference.number as usize / 8], 1 << (reference.number % 8));
        if *byte & bit != 0 {
            return Err(self.forest.fault(reference, "it is used twice"));
        }
        *byte |= bit;
        self.used_count += 1;
        Ok(page)
    }

    /// Notes damage at or under `top`, and goes on. `expected` is its height and least key.
    fn descend(
        &mut self,
        top: PageRef,
        expected: Option<(usize, &[u8])>,
        walk: &mut Walk<'a, '_>,
    ) -> Result<()> {
        match self.check_page(top, expected, walk) {
            Err(fault @ Error::Damaged(_)) => {
                walk.faults.extend((walk.faults.len() < MOST_FAULTS_PER_TREE).then_some(fault))
            }
            outcome => outcome?,
        }
        Ok(())
    }

    fn check_page(
        &mut self,
        at: PageRef,
        expected: Option<(usize, &[u8])>,
        walk: &mut Walk<'a, '_>,
    ) -> Result<()> {
        let page = self.claim(at)?;
        if self.used_count.is_multiple_of(PAGES_PER_REPORT) {
            (walk.report)(self.used_count)?;
        }
        if page.kind() == Kind::Overflow
            || expected.is_some_and(|expected| expected != (page.height(), page.key(0)))
        {
            return Err(self.forest.fault(at, "it is not the page that its parent describes"));
        }
        for cell in 0..page.cells() {
            let (key, payload) = page.cell(cell);
            if page.kind() == Kind::Branch {
                self.descend(page.child(cell)?, Some((page.height() - 1, key)), walk)?;
                continue;
            }
            if walk.last_key.replace(key).is_some_and(|last| last >= key) {
                return Err(self.forest.fault(at, "its keys are out of order"));
            }
            walk.entries += 1;
            let value = LeafValue::decode(payload).map_err(|why| self.forest.fault(at, &why.to_string()))?;
            let mut next = if let Body::Overflow(first) = value.body { Some(first) } else { None };
            while let Some(reference) = next {
                next = self.claim(reference)?.overflow()?.1;
            }
        }
        Ok(())
    }

    /// Once every tree is checked: the faults of the headers, the manifest and the list of free pages.
    pub fn check_file(&self, directory: &Directory) -> Option<Error> {
        let read = || PageFile::inspect(directory);
        let (on_disk, free) = match (1..HEADER_READS).fold(read(), |last, _| last.or_else(|_| read())) {
            Ok(found) => found,
            Err(fault) => return Some(fault),
        };
        // If a checkpoint has come since, its free pages may rightly include ones that were in use.
        let clash = free.iter().zip(&self.used).position(|(free, used)| free & used != 0);
        let byte = clash.filter(|_| on_disk.roots == self.forest.roots)?;
        let page = byte * 8 + (free[byte] & self.used[byte]).trailing_zeros() as usize;
        Some(Error::Damaged(format!(
            "page {page} of \"{}\" is both in use and free",
            directory.path(FILE_NAME)
        )))
    }
}
