//! The pieces that a member has of one file. None is stored or sent unless it matches its hash.

use alloc::{string::String, vec, vec::Vec};
use core::ops::Range;

use sha2::{Digest, Sha256};

use super::super::{
    access::Access,
    format::{Hash, Signed},
};
use super::{
    event::FileError,
    manifest::{CHUNKS_PER_PAGE, FileInfo, Manifest, PIECE_SIZE, chunk_count, chunk_range},
    store::Store,
};
use crate::{Bytes, ChannelId};

type Result<T, S> = core::result::Result<T, FileError<<S as Store>::Error>>;

fn digest(bytes: &[u8]) -> Hash {
    Sha256::digest(bytes).into()
}

fn read_chunk<S: Store>(
    store: &mut S,
    file: &mut S::File,
    file_size: u64,
    chunk: usize,
) -> Result<Vec<u8>, S> {
    let range = chunk_range(file_size, chunk);
    let mut bytes = vec![0; (range.end - range.start) as usize];
    store.read(file, range.start, &mut bytes).map_err(FileError::Store)?;
    Ok(bytes)
}

/// A file that is being hashed, to be published.
pub struct Draft<S: Store> {
    pub name: String,
    pub size: u64,
    file: S::File,
    /// Of the chunks so far.
    hashes: Vec<Hash>,
}

impl<S: Store> Draft<S> {
    pub fn new(name: String, size: u64, file: S::File) -> Self {
        Self { name, size, file, hashes: Vec::new() }
    }

    pub fn bytes_hashed(&self) -> u64 {
        chunk_range(self.size, self.hashes.len()).start.min(self.size)
    }

    pub fn hash_some(&mut self, store: &mut S, max_chunks: usize) -> Result<(), S> {
        for chunk in (self.hashes.len()..chunk_count(self.size)).take(max_chunks) {
            let bytes = read_chunk(store, &mut self.file, self.size, chunk)?;
            self.hashes.push(digest(&bytes));
        }
        Ok(())
    }

    pub fn sign(self, node: &dyn Access, channel: ChannelId) -> Pieces<S> {
        let Self { name, size, file, hashes } = self;
        let pages = hashes.as_flattened().chunks(PIECE_SIZE);
        let manifest = Manifest {
            channel: *channel.as_bytes(),
            publisher: node.peer_id(),
            name,
            size,
            pages: pages.clone().map(digest).collect(),
        };
        let mut pieces = Pieces::new(Signed::new(node, manifest), file, 0);
        pieces.pages = pages.map(Bytes::copy_from_slice).collect();
        pieces.held.fill(true);
        pieces.prefix = pieces.count();
        pieces.bytes_held = size;
        pieces
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PutOutcome {
    Taken,
    /// The piece is held already, or cannot be checked or stored.
    Ignored,
    /// The bytes do not match the hash.
    Mismatch,
}

/// What the bytes of a piece must be.
struct Expected {
    hash: Hash,
    len: usize,
}

impl Expected {
    fn matches(&self, bytes: &[u8]) -> bool {
        self.len == bytes.len() && self.hash == digest(bytes)
    }
}

/// Pages are kept in memory, and chunks in the store.
pub struct Pieces<S: Store> {
    pub manifest: Signed<Manifest>,
    pub info: FileInfo,
    pub file: S::File,
    /// A page that is not held is empty.
    pages: Vec<Bytes>,
    /// By piece: the pages, and then the chunks.
    held: Vec<bool>,
    /// All pieces before this one are held.
    pub prefix: usize,
    /// The bytes in the chunks that are held.
    pub bytes_held: u64,
    /// Chunks that an earlier attempt may have stored.
    unchecked: Range<usize>,
}

impl<S: Store> Pieces<S> {
    /// `stored` is how many bytes an earlier attempt left in `file`.
    pub fn new(manifest: Signed<Manifest>, file: S::File, stored: u64) -> Self {
        let pages = manifest.pages.len();
        let chunks = chunk_count(manifest.size);
        let stored_chunks =
            if stored >= manifest.size { chunks } else { (stored / PIECE_SIZE as u64) as usize };
        Self {
            info: manifest.info(),
            manifest,
            file,
            pages: vec![Bytes::new(); pages],
            held: vec![false; pages + chunks],
            prefix: 0,
            bytes_held: 0,
            unchecked: 0..stored_chunks,
        }
    }

    pub fn count(&self) -> usize {
        self.held.len()
    }

    pub fn is_whole(&self) -> bool {
        self.prefix == self.count()
    }

    pub fn has(&self, piece: usize) -> bool {
        self.held.get(piece) == Some(&true)
    }

    /// The bytes of the file that come before a piece.
    pub fn bytes_before(&self, piece: usize) -> u64 {
        chunk_range(self.info.size, piece.saturating_sub(self.pages.len()))
            .start
            .min(self.info.size)
    }

    fn has_all_pages(&self) -> bool {
        self.prefix >= self.pages.len()
    }

    /// The pieces before `end` that are worth asking for. Chunks are not until the pages are held and an
    /// earlier attempt's remains are checked.
    pub fn lacking(&self, end: usize) -> impl Iterator<Item = usize> {
        let wants_chunks = self.has_all_pages() && self.unchecked.is_empty();
        let end = end.min(if wants_chunks { self.count() } else { self.pages.len() });
        (self.prefix..end).filter(|&piece| !self.held[piece])
    }

    /// Returns `None` if the file has no such piece, or the page with its hash is not held.
    fn expected(&self, piece: usize) -> Option<Expected> {
        let Some(chunk) = piece.checked_sub(self.pages.len()) else {
            let chunks_left = chunk_count(self.info.size) - piece * CHUNKS_PER_PAGE;
            let len = size_of::<Hash>() * chunks_left.min(CHUNKS_PER_PAGE);
            return Some(Expected { hash: self.manifest.pages[piece], len });
        };
        let (hashes, _) = self.pages.get(chunk / CHUNKS_PER_PAGE)?.as_chunks();
        let hash = *hashes.get(chunk % CHUNKS_PER_PAGE)?;
        let range = chunk_range(self.info.size, chunk);
        Some(Expected { hash, len: (range.end - range.start) as usize })
    }

    fn matches(&self, piece: usize, bytes: &[u8]) -> bool {
        self.expected(piece).is_some_and(|expected| expected.matches(bytes))
    }

    fn mark_held(&mut self, piece: usize, len: usize) {
        self.held[piece] = true;
        if piece >= self.pages.len() {
            self.bytes_held += len as u64;
        }
        while self.has(self.prefix) {
            self.prefix += 1;
        }
    }

    pub fn put(&mut self, store: &mut S, piece: usize, bytes: &[u8]) -> Result<PutOutcome, S> {
        if self.has(piece) {
            return Ok(PutOutcome::Ignored);
        }
        let Some(expected) = self.expected(piece) else { return Ok(PutOutcome::Ignored) };
        if !expected.matches(bytes) {
            return Ok(PutOutcome::Mismatch);
        }
        match self.pages.get_mut(piece) {
            Some(page) => *page = Bytes::copy_from_slice(bytes),
            None => {
                let offset = self.bytes_before(piece);
                store.write(&mut self.file, offset, bytes).map_err(FileError::Store)?;
            }
        }
        self.mark_held(piece, bytes.len());
        Ok(PutOutcome::Taken)
    }

    /// A piece that is held. A chunk is checked again, since the stored file may have changed.
    pub fn get(&mut self, store: &mut S, piece: usize) -> Result<Bytes, S> {
        let Some(chunk) = piece.checked_sub(self.pages.len()) else {
            return Ok(self.pages[piece].clone());
        };
        let bytes = read_chunk(store, &mut self.file, self.info.size, chunk)?;
        if !self.matches(piece, &bytes) {
            return Err(FileError::Changed);
        }
        Ok(bytes.into())
    }

    /// Whether an earlier attempt has left chunks that can be checked now.
    pub fn is_checking(&self) -> bool {
        self.has_all_pages() && !self.unchecked.is_empty()
    }

    /// Looks at some of what an earlier attempt stored.
    pub fn check_some(&mut self, store: &mut S, max_chunks: usize) -> Result<(), S> {
        for _ in 0..max_chunks {
            let Some(chunk) = self.unchecked.next() else { break };
            let piece = self.pages.len() + chunk;
            let bytes = read_chunk(store, &mut self.file, self.info.size, chunk)?;
            if !self.has(piece) && self.matches(piece, &bytes) {
                self.mark_held(piece, bytes.len());
            }
        }
        Ok(())
    }
}
