//! A simulated disk that is as unkind as [`Disk`] and [`File`] allow.
//!
//! It remembers what has been flushed. A crash keeps a random choice of the other sectors and name
//! changes, which drops, tears and reorders writes.

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::{Disk, File, Random};

const SECTOR_BYTES: usize = 512;

/// What goes wrong at a chosen call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// That call and all later ones fail.
    PowerCut,
    /// That call alone fails. A failed flush forgets what it should have flushed, as Linux does.
    Failure,
    /// That flush reports success and does nothing. Tests use it to show that they can fail.
    SkippedFlush,
}

/// One process's hold on the disk. After [`MemoryDisk::crash`] it is dead, with all its files.
#[derive(Clone, Default)]
pub struct MemoryDisk {
    state: Arc<Mutex<State>>,
    boot: u64,
}

type Inode = Arc<Mutex<Contents>>;

#[derive(Default)]
struct State {
    boot: u64,
    names: BTreeMap<String, Inode>,
    flushed_names: BTreeMap<String, Inode>,
    unflushed_names: Vec<NameChange>,
    lock: Weak<()>,
    calls: u64,
    faults: BTreeMap<u64, Fault>,
    full: bool,
}

struct NameChange {
    removed: Option<String>,
    added: Option<(String, Inode)>,
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, Inode>) {
        if let Some(name) = &self.removed {
            names.remove(name);
        }
        names.extend(self.added.clone());
    }
}

#[derive(Default)]
struct Contents {
    current: Vec<u8>,
    flushed: Vec<u8>,
    unflushed: Vec<(usize, Vec<u8>)>,
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..offset + bytes.len()].copy_from_slice(bytes);
}

impl Contents {
    fn crash(&mut self, survives: &mut impl FnMut() -> bool) {
        for (mut offset, bytes) in std::mem::take(&mut self.unflushed) {
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let (sector, later) = rest.split_at(rest.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
                if survives() {
                    overwrite(&mut self.flushed, offset, sector);
                }
                (offset, rest) = (offset + sector.len(), later);
            }
        }
        self.current.clone_from(&self.flushed);
    }
}

impl MemoryDisk {
    /// Cuts the power, and returns the disk as the next process finds it.
    pub fn crash(&self, random: &dyn Random) -> Self {
        let restarted = self.kill();
        let state = &mut *self.state.lock();
        let percent = [0, 50, 90, 100][random.next_u64() as usize % 4];
        let mut survives = || random.next_u64() % 100 < percent;
        for change in std::mem::take(&mut state.unflushed_names) {
            if survives() {
                change.apply(&mut state.flushed_names);
            }
        }
        state.names = state.flushed_names.clone();
        state.names.values().for_each(|inode| inode.lock().crash(&mut survives));
        restarted
    }

    /// Ends the process but not the machine: unflushed writes are still there, and still at risk.
    pub fn kill(&self) -> Self {
        let mut state = self.state.lock();
        state.boot += 1;
        (state.lock, state.faults, state.calls) = (Weak::new(), BTreeMap::new(), 0);
        Self { state: self.state.clone(), boot: state.boot }
    }

    /// Arranges a fault at the `call`th change to the disk since the last start, counting from 1.
    pub fn inject(&self, call: u64, fault: Fault) {
        self.state.lock().faults.insert(call, fault);
    }

    /// How many changes (writes, flushes, name changes) were asked for since the last start.
    pub fn calls(&self) -> u64 {
        self.state.lock().calls
    }

    /// While the disk is full, no file can grow.
    pub fn set_full(&self, full: bool) {
        self.state.lock().full = full;
    }

    fn alive(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        let cut = state.faults.range(..=state.calls).any(|(_, fault)| *fault == Fault::PowerCut);
        if cut || state.boot != self.boot { Err(io::Error::other("the power is off")) } else { Ok(state) }
    }

    /// Counts a change, and returns the fault that strikes it, if any.
    fn count(&self) -> io::Result<Option<Fault>> {
        self.alive()?.calls += 1;
        let state = self.alive()?;
        Ok(state.faults.get(&state.calls).copied())
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        if self.count()? == Some(Fault::Failure) { Err(injected()) } else { self.alive() }
    }

    fn change_names(&self, removed: Option<&str>, added: Option<(&str, Inode)>) -> io::Result<()> {
        let mut state = self.change()?;
        let change = NameChange {
            removed: removed.map(Into::into),
            added: added.map(|(name, inode)| (name.into(), inode)),
        };
        change.apply(&mut state.names);
        state.unflushed_names.push(change);
        Ok(())
    }

    fn inode(&self, name: &str) -> io::Result<Inode> {
        self.alive()?.names.get(name).cloned().ok_or(io::ErrorKind::NotFound.into())
    }
}

fn injected() -> io::Error {
    io::Error::other("injected failure")
}

impl Disk for MemoryDisk {
    fn lock(&self) -> io::Result<Box<dyn Any + Send + Sync>> {
        let mut state = self.alive()?;
        if state.lock.strong_count() > 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let guard = Arc::new(());
        state.lock = Arc::downgrade(&guard);
        Ok(Box::new(guard))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.alive()?.names.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(MemoryFile { disk: self.clone(), inode: self.inode(name)? }))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.change_names(None, Some((name, Inode::default())))?;
        self.open(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change_names(Some(from), Some((to, self.inode(from)?)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.inode(name)?;
        self.change_names(Some(name), None)
    }

    fn sync(&self) -> io::Result<()> {
        match self.count()? {
            Some(Fault::SkippedFlush) => Ok(()),
            Some(_) => Err(injected()),
            None => {
                let state = &mut *self.alive()?;
                state.flushed_names = state.names.clone();
                state.unflushed_names.clear();
                Ok(())
            }
        }
    }

    fn path(&self, name: &str) -> String {
        format!("memory/{name}")
    }
}

struct MemoryFile {
    disk: MemoryDisk,
    inode: Inode,
}

impl File for MemoryFile {
    fn length(&self) -> io::Result<u64> {
        let _alive = self.disk.alive()?;
        Ok(self.inode.lock().current.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (_alive, contents) = (self.disk.alive()?, self.inode.lock());
        let bytes = contents.current.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (state, mut contents) = (self.disk.change()?, self.inode.lock());
        if state.full && offset as usize + bytes.len() > contents.current.len() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        overwrite(&mut contents.current, offset as usize, bytes);
        contents.unflushed.push((offset as usize, bytes.to_vec()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let fault = self.disk.count()?;
        if fault == Some(Fault::SkippedFlush) {
            return Ok(());
        }
        let (_alive, mut contents) = (self.disk.alive()?, self.inode.lock());
        let unflushed = std::mem::take(&mut contents.unflushed);
        if fault.is_some() {
            return Err(injected());
        }
        for (offset, bytes) in unflushed {
            overwrite(&mut contents.flushed, offset, &bytes);
        }
        Ok(())
    }

    fn map(&self) -> io::Result<Bytes> {
        let _alive = self.disk.alive()?;
        Ok(Bytes::copy_from_slice(&self.inode.lock().current))
    }
}
