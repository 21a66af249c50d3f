//! What a publisher signs, and how a file is cut into pieces.
//!
//! The manifest has the hashes of pages, and a page has the hashes of chunks. Both are pieces, numbered
//! with the pages first, and each fits one message to a neighbour.

use alloc::{string::String, vec::Vec};
use core::{fmt, ops::Range};

use serde::{Deserialize, Serialize};

use super::super::format::{Hash, Statement, base32, hash};
use crate::PeerId;

/// In bytes. Only the last page and the last chunk are shorter.
pub const PIECE_SIZE: usize = 60 << 10;
pub const CHUNKS_PER_PAGE: usize = PIECE_SIZE / size_of::<Hash>();
/// The largest file, in bytes.
pub const MAX_FILE_SIZE: u64 = 100 << 30;
/// The whole files that a member shares at a time. Other tables of files are bounded by multiples of it.
pub const MAX_FILES: usize = 1024;

/// A hash of a file's name and content, whoever publishes it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(Hash);

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&base32(&self.0))
    }
}

impl fmt::Debug for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FileId({self:.8})")
    }
}

/// A published file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// Its id.
    pub id: FileId,
    /// Its name. Unless the file is refused for it, it has no folder and no control character.
    pub name: String,
    /// In bytes.
    pub size: u64,
    /// Who signed its manifest.
    pub publisher: PeerId,
}

/// It is signed as it is encoded, so the order of its fields is fixed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub channel: [u8; 16],
    pub publisher: PeerId,
    pub name: String,
    pub size: u64,
    /// The hash of each page.
    pub pages: Vec<Hash>,
}

impl Statement for Manifest {
    const PURPOSE: &str = "relaygrid files 1 manifest";

    fn signer(&self) -> PeerId {
        self.publisher
    }
}

/// Whether a name is safe to show, and to use in a folder: no path, no line break, no change of direction.
pub fn is_plain_name(name: &str) -> bool {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '/' | '\\' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    !matches!(name, "" | "." | "..") && name.len() <= 255 && !name.contains(is_unsafe)
}

/// Where a chunk lies in a file of this size.
pub fn chunk_range(size: u64, chunk: usize) -> Range<u64> {
    let start = chunk as u64 * PIECE_SIZE as u64;
    start..size.min(start + PIECE_SIZE as u64)
}

pub fn chunk_count(size: u64) -> usize {
    size.div_ceil(PIECE_SIZE as u64) as usize
}

impl Manifest {
    pub fn info(&self) -> FileInfo {
        let id = FileId(hash("relaygrid files 1 id", &(&self.name, self.size, &self.pages)));
        FileInfo { id, name: self.name.clone(), size: self.size, publisher: self.publisher }
    }

    /// A name that is not plain passes here, so that the user can be told why the file is refused.
    pub fn is_well_formed(&self) -> bool {
        self.size <= MAX_FILE_SIZE
            && self.name.len() <= 1024
            && self.pages.len() == chunk_count(self.size).div_ceil(CHUNKS_PER_PAGE)
    }
}
