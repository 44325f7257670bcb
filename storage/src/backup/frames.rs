//! A file as a row of envelopes, each of which holds `salt, its own offset, contents`.
//!
//! The salt is random and the same throughout a file. So a frame that is missing, repeated, moved,
//! from another file, or only a user's value that looks like one, is not taken for the next.

use std::io::Read;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Envelope, Error, Result};

/// A place in such a file, for writing or for reading.
#[derive(Clone)]
pub struct Frames {
    envelope: Envelope,
    path: String,
    /// A reader learns it from the first frame.
    salt: u64,
    pub offset: u64,
}

impl Frames {
    pub fn for_writing(envelope: Envelope, salt: u64) -> Self {
        Self { envelope, path: String::new(), salt, offset: 0 }
    }

    pub fn for_reading(envelope: Envelope, path: &str) -> Self {
        Self { envelope, path: path.to_owned(), salt: 0, offset: 0 }
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn seal(&mut self, contents: &impl Serialize) -> Vec<u8> {
        let frame = self.envelope.seal(&(self.salt, self.offset, contents));
        self.offset += frame.len() as u64;
        frame
    }

    pub fn damaged(&self) -> Error {
        Error::Damaged(format!("\"{}\" is damaged at byte {}", self.path, self.offset))
    }

    /// Checks that `frame` is the next, and moves past it.
    pub fn open<T: DeserializeOwned>(&mut self, frame: &[u8]) -> Result<T> {
        match self.envelope.open::<(u64, u64, T)>(frame, &self.path) {
            Ok((salt, offset, contents)) if offset == self.offset && (offset == 0 || salt == self.salt) => {
                (self.salt, self.offset) = (salt, offset + frame.len() as u64);
                Ok(contents)
            }
            Err(newer @ Error::Refused(_)) => Err(newer),
            _ => Err(self.damaged()),
        }
    }

    /// The bytes of the next frame, as many as there are. None are left at the end of the input.
    pub fn cut(&self, input: &mut impl Read) -> Result<Vec<u8>> {
        let mut fill = |frame: &mut Vec<u8>, length: u64| {
            let read = input.by_ref().take(length - frame.len() as u64).read_to_end(frame);
            read.map_err(|error| Error::io("read", &self.path, &error))
        };
        let mut frame = Vec::new();
        fill(&mut frame, Envelope::PREFIX_BYTES as u64)?;
        if let Some(prefix) = frame.first_chunk().filter(|prefix| prefix.starts_with(&self.envelope.magic)) {
            let length = Envelope::sealed_length(prefix);
            fill(&mut frame, length)?;
        }
        Ok(frame)
    }

    /// Whether a sound frame starts in `file` anywhere beyond this place.
    pub fn has_later(&self, file: &[u8]) -> bool {
        let starts = self.offset as usize + 1..file.len();
        starts
            .filter(|start| file[*start..].starts_with(&self.envelope.magic))
            .any(|start| self.envelope.open(&file[start..], &self.path) == Ok((self.salt, start as u64)))
    }
}
