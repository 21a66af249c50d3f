//! What members say to each other about files.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::super::format::{Payload, Signed};
use super::manifest::{FileId, Manifest};

/// What can be fetched from a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Part {
    pub file: FileId,
    /// `None` stands for the manifest.
    pub piece: Option<usize>,
}

impl Part {
    pub fn manifest(file: FileId) -> Self {
        Self { file, piece: None }
    }

    pub fn piece(file: FileId, piece: usize) -> Self {
        Self { file, piece: Some(piece) }
    }
}

/// The order of variants and fields is part of the wire format.
#[derive(Serialize, Deserialize)]
pub enum FileMessage {
    // To everyone, or to a neighbour that asked.
    Manifest(Signed<Manifest>),
    /// The bytes follow.
    Piece(FileId, usize),

    // To everyone.
    /// The sender has saved all of it.
    Holds(FileId),
    /// Asks for the manifests of all files but these.
    Ask(Vec<FileId>),
    /// Asks for pieces that no neighbour has.
    Need(FileId, Vec<usize>),

    // To a neighbour.
    /// Asks for a `Has` of every file.
    Hello {
        is_reply: bool,
    },
    /// The sender has the pieces before `prefix`.
    Has {
        file: FileId,
        prefix: usize,
        is_saved: bool,
    },
    Fetch(Part),
    /// Answers a `Fetch` that cannot be served.
    Lacks(FileId),
}

impl Payload for FileMessage {
    const TAG: [u8; 3] = *b"\xffF1";
}
