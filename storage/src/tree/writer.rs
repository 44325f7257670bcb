//! Puts one checkpoint's pages in free places, joining neighbours into large writes.

use super::free::FreePages;
use super::page::{self, OVERFLOW_ROOM_BYTES, PAGE_BYTES, PageRef};
use crate::Result;
use crate::env::NamedFile;

const LARGEST_WRITE_BYTES: usize = 1 << 20;
/// Flushing as we go keeps the kernel's backlog short, which the log's flushes would wait behind.
const LARGEST_BACKLOG_BYTES: usize = 16 << 20;

pub struct PageWriter<'a> {
    file: &'a NamedFile,
    pub free: FreePages,
    generation: u64,
    /// Encoded pages, consecutive from `first`.
    buffer: Vec<u8>,
    first: u64,
    backlog_bytes: usize,
}

impl<'a> PageWriter<'a> {
    pub fn new(file: &'a NamedFile, free: FreePages, generation: u64) -> Self {
        Self { file, free, generation, buffer: Vec::new(), first: 0, backlog_bytes: 0 }
    }

    pub fn allocate(&mut self) -> PageRef {
        PageRef { number: self.free.allocate(), generation: self.generation }
    }

    pub fn retire(&mut self, page: PageRef) {
        self.free.retire(page, self.generation);
    }

    pub fn write_node(&mut self, height: usize, cells: &[u8], ends: &[usize]) -> Result<PageRef> {
        let at = self.allocate();
        page::encode_node(self.buffer_for(at)?, at, height, cells, ends);
        Ok(at)
    }

    /// Takes the pages for a chain of `length` bytes.
    pub fn allocate_chain(&mut self, length: usize) -> Vec<PageRef> {
        (0..length.div_ceil(OVERFLOW_ROOM_BYTES).max(1)).map(|_| self.allocate()).collect()
    }

    /// Spreads `bytes` over `pages`, and returns the first.
    pub fn write_chain(&mut self, pages: &[PageRef], bytes: &[u8]) -> Result<PageRef> {
        assert!(bytes.len() <= pages.len() * OVERFLOW_ROOM_BYTES, "a chain is long enough for its bytes");
        let mut pieces = bytes.chunks(OVERFLOW_ROOM_BYTES);
        for (index, at) in pages.iter().enumerate() {
            let (piece, next) = (pieces.next().unwrap_or_default(), pages.get(index + 1).copied());
            page::encode_overflow(self.buffer_for(*at)?, *at, piece, next);
        }
        Ok(pages[0])
    }

    fn buffer_for(&mut self, page: PageRef) -> Result<&mut Vec<u8>> {
        let follows = page.number == self.first + (self.buffer.len() / PAGE_BYTES) as u64;
        if !follows || self.buffer.len() >= LARGEST_WRITE_BYTES {
            self.write_out()?;
            self.first = page.number;
        }
        Ok(&mut self.buffer)
    }

    fn write_out(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.file.write(self.first * PAGE_BYTES as u64, &self.buffer)?;
            self.backlog_bytes += self.buffer.len();
            self.buffer.clear();
        }
        if self.backlog_bytes >= LARGEST_BACKLOG_BYTES {
            self.file.sync()?;
            self.backlog_bytes = 0;
        }
        Ok(())
    }

    /// Makes every page durable.
    pub fn finish(mut self) -> Result<FreePages> {
        self.write_out()?;
        self.file.sync()?;
        Ok(self.free)
    }
}
