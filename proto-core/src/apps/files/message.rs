//! What members say to each other about files.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{FileId, manifest::Manifest};
use crate::apps::format::{Payload, Signed};

/// A piece of a file, or with `None` its manifest.
pub type Part = (FileId, Option<usize>);

#[derive(Serialize, Deserialize)]
pub enum Note {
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
    Lacks(FileId),
}

impl Payload for Note {
    const TAG: [u8; 3] = *b"\xffF1";
}
