//! The wrapping of everything that starts a file: what it is, its format version, and a checksum.
//!
//! ```text
//! magic: 8 bytes | version: u32 | length: u32 | contents (postcard) | CRC-32C of all that: u32
//! ```
//!
//! This layout is the same in every version, so that a newer file is told from a damaged one.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::encoding::Decoder;
use crate::{Error, Result};

/// One kind of file.
#[derive(Clone, Copy)]
pub struct Envelope {
    pub magic: [u8; 8],
    pub version: u32,
}

impl Envelope {
    /// The magic, the version and the length.
    pub(crate) const PREFIX_BYTES: usize = 16;

    pub fn seal(self, contents: &impl Serialize) -> Vec<u8> {
        let contents = postcard::to_stdvec(contents).expect("plain data serializes");
        let mut sealed = self.magic.to_vec();
        sealed.extend(self.version.to_le_bytes());
        sealed.extend((contents.len() as u32).to_le_bytes());
        sealed.extend(contents);
        sealed.extend(crc32c::crc32c(&sealed).to_le_bytes());
        sealed
    }

    /// The size of the envelope that starts with `prefix`, if that is to be believed.
    pub(crate) fn sealed_length(prefix: &[u8; Self::PREFIX_BYTES]) -> u64 {
        let [.., a, b, c, d] = *prefix;
        Self::PREFIX_BYTES as u64 + u64::from(u32::from_le_bytes([a, b, c, d])) + 4
    }

    /// Opens the envelope at the start of `sealed`, which was read from `path`.
    pub fn open<T: DeserializeOwned>(self, sealed: &[u8], path: &str) -> Result<T> {
        let damaged = || Error::Damaged(format!("\"{path}\" is damaged: its header fails its checksum"));
        let (magic, version, contents) = Self::split(sealed).ok_or_else(damaged)?;
        if magic != self.magic {
            return Err(Error::Damaged(format!("\"{path}\" is not the kind of file that its name says")));
        }
        if version != self.version {
            return Err(Error::Refused(format!(
                "\"{path}\" has format version {version}, and this Quire reads version {}: use a newer Quire",
                self.version
            )));
        }
        postcard::from_bytes(contents).map_err(|_| damaged())
    }

    fn split(sealed: &[u8]) -> Option<(&[u8], u32, &[u8])> {
        let mut decoder = Decoder(sealed);
        let (magic, version, length) = (decoder.take(8).ok()?, decoder.u32().ok()?, decoder.u32().ok()?);
        let contents = decoder.take(length.into()).ok()?;
        let checked = &sealed[..Self::PREFIX_BYTES + contents.len()];
        (decoder.u32().ok()? == crc32c::crc32c(checked)).then_some((magic, version, contents))
    }
}
