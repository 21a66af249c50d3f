//! The pieces that a member has of one file. None is stored or sent unless it matches its hash.

use alloc::{string::String, vec, vec::Vec};
use core::ops::Range;

use sha2::{Digest, Sha256};

use super::{
    FileError, FileInfo, Store,
    manifest::{CHUNKS_A_PAGE, Manifest, PIECE, chunks_in, span},
};
use crate::{
    Bytes, ChannelId,
    apps::{
        Access,
        format::{Hash, Signed},
    },
};

type Result<T, S> = core::result::Result<T, FileError<<S as Store>::Error>>;

fn digest(bytes: &[u8]) -> Hash {
    Sha256::digest(bytes).into()
}

fn read<S: Store>(store: &mut S, file: &mut S::File, span: Range<u64>) -> Result<Vec<u8>, S> {
    let mut chunk = vec![0; (span.end - span.start) as usize];
    store.read(file, span.start, &mut chunk).map_err(FileError::Store)?;
    Ok(chunk)
}

/// A file that is being hashed, to be published.
pub struct Draft<S: Store> {
    pub name: String,
    pub size: u64,
    file: S::File,
    hashes: Vec<Hash>,
}

impl<S: Store> Draft<S> {
    pub fn new(name: String, size: u64, file: S::File) -> Self {
        Self { name, size, file, hashes: Vec::new() }
    }

    pub fn done(&self) -> u64 {
        span(self.size, self.hashes.len()).start.min(self.size)
    }

    pub fn hash_some(&mut self, store: &mut S, most: usize) -> Result<(), S> {
        for chunk in (self.hashes.len()..chunks_in(self.size)).take(most) {
            self.hashes.push(digest(&read(store, &mut self.file, span(self.size, chunk))?));
        }
        Ok(())
    }

    pub fn sign(self, node: &dyn Access, channel: ChannelId) -> Pieces<S> {
        let Self { name, size, file, hashes } = self;
        let pages = hashes.as_flattened().chunks(PIECE);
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
        (pieces.prefix, pieces.done) = (pieces.count(), size);
        pieces
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Taken,
    /// It is held already, or its page is not.
    Useless,
    Wrong,
}

pub struct Pieces<S: Store> {
    pub manifest: Signed<Manifest>,
    pub info: FileInfo,
    pub file: S::File,
    pages: Vec<Bytes>,
    held: Vec<bool>,
    /// All before this one are held.
    pub prefix: usize,
    /// The bytes in the chunks that are held.
    pub done: u64,
    /// Chunks that an earlier attempt may have stored.
    unchecked: Range<usize>,
}

impl<S: Store> Pieces<S> {
    pub fn new(manifest: Signed<Manifest>, file: S::File, stored: u64) -> Self {
        let (pages, chunks) = (manifest.pages.len(), chunks_in(manifest.size));
        let stored =
            if stored >= manifest.size { chunks } else { (stored / PIECE as u64) as usize };
        Self {
            info: manifest.info(),
            manifest,
            file,
            pages: vec![Bytes::new(); pages],
            held: vec![false; pages + chunks],
            prefix: 0,
            done: 0,
            unchecked: 0..stored,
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
        span(self.info.size, piece.saturating_sub(self.pages.len())).start.min(self.info.size)
    }

    /// Those before `end` that are worth asking for.
    pub fn lacking(&self, end: usize) -> impl Iterator<Item = usize> {
        let is_ready = self.prefix >= self.pages.len() && self.unchecked.is_empty();
        let end = end.min(if is_ready { self.count() } else { self.pages.len() });
        (self.prefix..end).filter(|&piece| !self.held[piece])
    }

    /// A piece's hash and length.
    fn expected(&self, piece: usize) -> Option<(Hash, usize)> {
        let Some(chunk) = piece.checked_sub(self.pages.len()) else {
            let chunks = chunks_in(self.info.size) - piece * CHUNKS_A_PAGE;
            return Some((
                self.manifest.pages[piece],
                size_of::<Hash>() * chunks.min(CHUNKS_A_PAGE),
            ));
        };
        let page = self.pages.get(chunk / CHUNKS_A_PAGE)?;
        let hash = *page.as_chunks().0.get(chunk % CHUNKS_A_PAGE)?;
        let span = span(self.info.size, chunk);
        Some((hash, (span.end - span.start) as usize))
    }

    fn matches(&self, piece: usize, bytes: &[u8]) -> Option<bool> {
        self.expected(piece).map(|(hash, len)| len == bytes.len() && hash == digest(bytes))
    }

    fn note(&mut self, piece: usize, len: usize) {
        self.held[piece] = true;
        self.done += if piece < self.pages.len() { 0 } else { len as u64 };
        self.prefix += self.held[self.prefix..].iter().take_while(|&&it| it).count();
    }

    pub fn put(&mut self, store: &mut S, piece: usize, bytes: &[u8]) -> Result<Outcome, S> {
        match (!self.has(piece)).then(|| self.matches(piece, bytes)).flatten() {
            None => return Ok(Outcome::Useless),
            Some(false) => return Ok(Outcome::Wrong),
            Some(true) => {}
        }
        match self.pages.get_mut(piece) {
            Some(page) => *page = Bytes::copy_from_slice(bytes),
            None => {
                let offset = self.bytes_before(piece);
                store.write(&mut self.file, offset, bytes).map_err(FileError::Store)?;
            }
        }
        self.note(piece, bytes.len());
        Ok(Outcome::Taken)
    }

    /// A piece that is held.
    pub fn get(&mut self, store: &mut S, piece: usize) -> Result<Bytes, S> {
        let Some(chunk) = piece.checked_sub(self.pages.len()) else {
            return Ok(self.pages[piece].clone());
        };
        let bytes = read(store, &mut self.file, span(self.info.size, chunk))?;
        (self.matches(piece, &bytes) == Some(true)).then(|| bytes.into()).ok_or(FileError::Changed)
    }

    pub fn is_checking(&self) -> bool {
        self.prefix >= self.pages.len() && !self.unchecked.is_empty()
    }

    /// Looks at some of what an earlier attempt stored.
    pub fn check_some(&mut self, store: &mut S, most: usize) -> Result<(), S> {
        for _ in 0..most {
            let Some(chunk) = self.unchecked.next() else { break };
            let piece = self.pages.len() + chunk;
            let bytes = read(store, &mut self.file, span(self.info.size, chunk))?;
            if !self.has(piece) && self.matches(piece, &bytes) == Some(true) {
                self.note(piece, bytes.len());
            }
        }
        Ok(())
    }
}
