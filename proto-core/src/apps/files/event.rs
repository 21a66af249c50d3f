//! What the user is told about files.

use alloc::string::String;

use thiserror::Error;

use super::manifest::{FileId, FileInfo};
use crate::PublishError;

/// Something that happened to a file. `E` is the [store's](super::Store) error.
///
/// Of `Hashing`, `Progress` and `Holders`, a slow reader sees only the newest.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileEvent<E> {
    /// A file that is to be published has been read this far.
    #[non_exhaustive]
    Hashing {
        /// In bytes.
        done: u64,
        /// Of how many.
        size: u64,
    },
    /// Its manifest is signed, and its broadcast has begun.
    Published(FileInfo),
    /// Another member's file has begun to come.
    Incoming(FileInfo),
    /// So much of a file has been broadcast, or is held and verified.
    #[non_exhaustive]
    Progress {
        /// Which.
        id: FileId,
        /// In bytes.
        done: u64,
        /// Of how many.
        size: u64,
    },
    /// A file is whole, verified and in the store.
    #[non_exhaustive]
    Saved {
        /// Which.
        info: FileInfo,
        /// What the store named it.
        name: String,
    },
    /// So many members have said that they saved a file that this one published.
    #[non_exhaustive]
    Holders {
        /// Which.
        id: FileId,
        /// How many.
        count: usize,
    },
    /// This member no longer sends or receives a file. What was stored of it is kept, for another attempt.
    #[non_exhaustive]
    Failed {
        /// Its name, which may be anything if that is the error.
        name: String,
        /// Its id, unless it was still being hashed.
        id: Option<FileId>,
        /// Why.
        error: FileError<E>,
    },
}

/// Why a file is not sent or received.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileError<E> {
    /// The store failed.
    #[error("{0}")]
    Store(E),
    /// It is over the receiver's limit, or over [`MAX_FILE_SIZE`](super::MAX_FILE_SIZE).
    #[error("its {size} bytes are over the limit of {limit}")]
    TooLarge {
        /// In bytes.
        size: u64,
        /// In bytes.
        limit: u64,
    },
    /// Its name is not a plain one.
    #[error("a name has 1 to 255 bytes, and no folder, slash or control character")]
    Name,
    /// What is stored no longer matches the manifest.
    #[error("it has changed since it was hashed")]
    Changed,
    /// Nobody supplied it, and another file needed its place.
    #[error("nobody supplies it, and other files are waiting")]
    Stalled,
    /// This member publishes as much as it can.
    #[error("a member shares at most 1,024 files and 128 GiB at a time")]
    TooMany,
    /// The channel refused it.
    #[error(transparent)]
    Publish(PublishError),
}

impl<E> FileError<E> {
    /// For the log, which cannot print the store's error: that need not implement `Debug`.
    pub(super) fn reason(&self) -> &'static str {
        match self {
            Self::Store(_) => "the store failed",
            Self::TooLarge { .. } => "it is too large",
            Self::Name => "its name is not plain",
            Self::Changed => "it has changed in the store",
            Self::Stalled => "another file needs its place",
            Self::TooMany => "too many files are shared",
            Self::Publish(_) => "the channel refused it",
        }
    }
}
