//! The page file, and how it moves atomically from one checkpoint to the next.
//!
//! Pages 0 and 1 are two copies of the header, which points to the manifest, which points to the
//! trees. A checkpoint flushes its pages, then one copy, then the other. A crash can tear only one,
//! and afterwards both name the same checkpoint, so damage to one never revives an older state.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use super::free::FreePages;
use super::merge::merge;
use super::page::{PAGE_BYTES, PageRef};
use super::writer::PageWriter;
use super::{Forest, Root, TreeId};
use crate::encoding::malformed;
use crate::env::{Directory, NamedFile};
use crate::version::Versions;
use crate::{Envelope, Error, Result};

pub const FILE_NAME: &str = "pages";
const ENVELOPE: Envelope = Envelope { magic: *b"QuirePag", version: 1 };
const HEADER_COPIES: u64 = 2;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Header {
    generation: u64,
    /// The number of pages in use or free. The file may be longer.
    pages: u64,
    /// A new file has none.
    manifest: Option<PageRef>,
}

impl Header {
    fn encode(&self) -> Vec<u8> {
        let mut page = ENVELOPE.seal(self);
        page.resize(PAGE_BYTES, 0);
        page
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Manifest {
    roots: BTreeMap<TreeId, Root>,
    /// What the caller of [`Draft::commit`] wants back after a restart.
    note: Vec<u8>,
    free: Vec<u8>,
}

pub struct PageFile {
    file: NamedFile,
    state: State,
}

struct State {
    header: Header,
    free: FreePages,
    forest: Arc<Forest>,
    /// Earlier forests, by generation, that snapshots may still be reading.
    older: Vec<(u64, Weak<Forest>)>,
}

impl PageFile {
    pub fn create(directory: &Directory) -> Result<()> {
        let header = Header { generation: 0, pages: HEADER_COPIES, manifest: None };
        directory.replace(FILE_NAME, &header.encode().repeat(HEADER_COPIES as usize)).map(drop)
    }

    /// Opens the latest checkpoint, and returns its note. Changes nothing.
    pub fn open(directory: &Directory) -> Result<(Self, Vec<u8>)> {
        let file = directory.open(FILE_NAME)?;
        let map = file.map()?;
        let copy = |number: usize| map.chunks(PAGE_BYTES).nth(number).unwrap_or_default();
        let header = match [0, 1].map(|number| ENVELOPE.open::<Header>(copy(number), file.path())) {
            [Err(newer @ Error::Refused(_)), _] | [_, Err(newer @ Error::Refused(_))] => return Err(newer),
            [Ok(first), Ok(second)] => std::cmp::max_by_key(first, second, |header| header.generation),
            [Ok(header), Err(_)] | [Err(_), Ok(header)] => header,
            [Err(error), Err(_)] => return Err(error),
        };
        if ((map.len() / PAGE_BYTES) as u64) < header.pages {
            return Err(Error::Damaged(format!("\"{}\" is damaged: it has been cut short", file.path())));
        }
        let mut forest = Forest::new(map, file.path(), BTreeMap::new());
        let Manifest { roots, note, free } = match header.manifest {
            Some(first) => {
                postcard::from_bytes(&forest.read_chain(first)?).map_err(|_| malformed("the manifest"))?
            }
            None => Manifest::default(),
        };
        forest.roots = roots;
        let free = FreePages::from_bitmap(&free, header.pages);
        Ok((Self { file, state: State { header, free, forest: Arc::new(forest), older: Vec::new() } }, note))
    }

    /// The forest that the file names and its free pages, provided that both headers are sound.
    pub fn inspect(directory: &Directory) -> Result<(Arc<Forest>, Vec<u8>)> {
        let (Self { file, state }, _) = Self::open(directory)?;
        for copy in 0..HEADER_COPIES {
            ENVELOPE.open::<Header>(&file.read(copy * PAGE_BYTES as u64, PAGE_BYTES as u64)?, file.path())?;
        }
        Ok((state.forest, state.free.to_bitmap()))
    }

    /// Finishes a switch of headers that a crash interrupted, or that is not yet flushed. This
    /// must precede any reuse of pages and any trimming of the log.
    pub fn settle(&self) -> Result<()> {
        let header = self.state.header.encode();
        let (mut good, mut bad) = (0, PAGE_BYTES as u64);
        if self.file.read(good, PAGE_BYTES as u64)? != header {
            std::mem::swap(&mut good, &mut bad);
        }
        // After a failed flush the kernel may show bytes that it will never write, so both copies
        // are written again. Writing the same bytes over the good one cannot tear it.
        for offset in [good, bad] {
            self.file.write(offset, &header)?;
            self.file.sync()?;
        }
        Ok(())
    }

    pub fn forest(&self) -> &Arc<Forest> {
        &self.state.forest
    }

    /// Starts the next checkpoint. Dropping the draft abandons it, and changes nothing.
    pub fn draft(&mut self) -> Draft<'_> {
        let state = &mut self.state;
        state.older.retain(|(_, forest)| forest.strong_count() > 0);
        state.free.reclaim(&state.older.iter().map(|(generation, _)| *generation).collect::<BTreeSet<_>>());
        let pages = PageWriter::new(&self.file, state.free.clone(), state.header.generation + 1);
        Draft { file: &self.file, roots: state.forest.roots.clone(), state, pages }
    }

    /// Checks that every page is sound, and is either free or used exactly once.
    #[cfg(test)]
    pub fn audit(&self) -> Result<u64> {
        let State { header, free, forest, .. } = &self.state;
        let mut used = vec![0, 1];
        for root in forest.roots.values() {
            forest.walk_tree(root.page, None, &mut |page| used.push(page.number))?;
        }
        if let Some(first) = header.manifest {
            forest.walk_chain(first, |page, _| used.push(page.number))?;
        }
        let (in_use, bitmap) = (used.len() as u64, free.to_bitmap());
        used.extend((0..header.pages).filter(|page| bitmap[*page as usize / 8] >> (page % 8) & 1 == 1));
        used.sort_unstable();
        assert_eq!(used, (0..header.pages).collect::<Vec<_>>());
        Ok(in_use)
    }
}

pub struct Draft<'a> {
    file: &'a NamedFile,
    state: &'a mut State,
    pages: PageWriter<'a>,
    roots: BTreeMap<TreeId, Root>,
}

impl Draft<'_> {
    /// Applies `changes`, which run forwards. A draft may merge into each tree once.
    pub fn merge(&mut self, tree: TreeId, changes: &mut dyn Versions) -> Result<()> {
        let root = merge(&self.state.forest, self.roots.remove(&tree), changes, &mut self.pages)?;
        self.roots.extend(root.map(|root| (tree, root)));
        Ok(())
    }

    pub fn drop_tree(&mut self, tree: TreeId) -> Result<()> {
        let Some(root) = self.roots.remove(&tree) else { return Ok(()) };
        match self.state.forest.walk_tree(root.page, None, &mut |page| self.pages.retire(page)) {
            // Dropping a damaged table is how a user gets rid of the damage.
            Err(Error::Damaged(why)) => {
                tracing::warn!("some pages of a dropped table cannot be reused: {why}");
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Makes the draft the file's state, durably.
    pub fn commit(self, note: Vec<u8>) -> Result<()> {
        let Self { file, state, mut pages, roots } = self;
        if let Some(first) = state.header.manifest {
            state.forest.walk_chain(first, |page, _| pages.retire(page))?;
        }
        // The manifest lists the free pages, so its own are taken first, with some slack for
        // the bits that they may add to the list.
        let encode = |manifest: &Manifest| postcard::to_stdvec(manifest).expect("plain data serializes");
        let mut manifest = Manifest { roots, note, free: pages.free.to_bitmap() };
        let length = encode(&manifest).len();
        let chain = pages.allocate_chain(length + length / 1024 + 16);
        manifest.free = pages.free.to_bitmap();
        let first = pages.write_chain(&chain, &encode(&manifest))?;
        let free = pages.finish()?;
        let forest = Arc::new(Forest::new(file.map()?, file.path(), manifest.roots));

        let header = Header { generation: first.generation, pages: free.end(), manifest: Some(first) };
        for copy in 0..HEADER_COPIES {
            // Whatever the cause, it is now unknown which checkpoint the disk names.
            file.write(copy * PAGE_BYTES as u64, &header.encode())
                .map_err(|error| Error::Io(error.to_string()))?;
            file.sync()?;
        }
        state.older.push((state.header.generation, Arc::downgrade(&state.forest)));
        (state.header, state.free, state.forest) = (header, free, forest);
        Ok(())
    }
}
