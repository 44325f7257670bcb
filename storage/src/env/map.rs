//! Read-only memory maps: the only `unsafe` in the store.

use std::fs::File;
use std::io;

use bytes::Bytes;
use parking_lot::Mutex;

/// A map that is longer than its file, so that the file can grow without a new map and the page
/// faults that come with one.
#[derive(Default)]
pub struct GrowingMap(Mutex<Bytes>);

impl GrowingMap {
    pub fn contents(&self, file: &File) -> io::Result<Bytes> {
        let length = usize::try_from(file.metadata()?.len()).map_err(io::Error::other)?;
        let mut map = self.0.lock();
        if map.len() < length {
            #[allow(unsafe_code, reason = "there is no safe way to map a file")]
            // SAFETY: A map is sound while the bytes that are read neither change nor vanish. The
            // directory's lock keeps other Quire processes out, Quire never shortens a file, and it
            // overwrites only pages that no reader can reach. The part beyond the file's end is
            // sliced off below.
            let wider = unsafe { memmap2::MmapOptions::new().len(length.saturating_mul(2)).map(file)? };
            *map = Bytes::from_owner(wider);
        }
        Ok(map.slice(..length))
    }
}
