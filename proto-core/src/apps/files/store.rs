//! Where the bytes of files are kept.

use alloc::{collections::BTreeMap, string::String, vec::Vec};

use thiserror::Error;

use super::manifest::{FileId, FileInfo};

/// Storage for [`Files`](super::Files). The real shells have one for a folder on disk.
pub trait Store {
    /// A file that is being sent or received.
    type File;
    /// Why a call failed.
    type Error;

    /// Makes a place for a file that is coming, and says how long an earlier attempt's remains are. They are checked.
    fn open(&mut self, info: &FileInfo) -> Result<(Self::File, u64), Self::Error>;

    /// Fills `buffer` from `offset` on.
    fn read(
        &mut self,
        file: &mut Self::File,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(), Self::Error>;

    /// Writes verified bytes, perhaps beyond the end.
    fn write(
        &mut self,
        file: &mut Self::File,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), Self::Error>;

    /// Lets a whole file appear, and returns the name that it was given. It may still be read.
    fn finish(&mut self, file: &mut Self::File, info: &FileInfo) -> Result<String, Self::Error>;
}

/// A store in memory, for small files and for simulations.
#[derive(Clone, Debug)]
pub struct Memory {
    /// The index in `contents` of each file that has been opened.
    received: BTreeMap<FileId, usize>,
    contents: Vec<Vec<u8>>,
    /// The bytes that may still be received.
    room: u64,
}

/// A [`Memory`] has no room for a file.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("the store is full")]
#[non_exhaustive]
pub struct MemoryFull;

impl Memory {
    /// With room for this many bytes of received files.
    pub fn new(room: u64) -> Self {
        Self { received: BTreeMap::new(), contents: Vec::new(), room }
    }

    /// Keeps `content`, and returns the file to [publish](super::Files::publish).
    pub fn add(&mut self, content: Vec<u8>) -> usize {
        self.contents.push(content);
        self.contents.len() - 1
    }

    /// A file that is being received, which is whole once it is saved.
    pub fn get(&self, id: FileId) -> Option<&[u8]> {
        Some(&self.contents[*self.received.get(&id)?])
    }

    fn part(&mut self, file: usize, offset: u64, len: usize) -> Result<&mut [u8], MemoryFull> {
        let content = self.contents.get_mut(file).ok_or(MemoryFull)?;
        let rest = content.get_mut(offset as usize..).ok_or(MemoryFull)?;
        rest.get_mut(..len).ok_or(MemoryFull)
    }
}

impl Store for Memory {
    type File = usize;
    type Error = MemoryFull;

    fn open(&mut self, info: &FileInfo) -> Result<(usize, u64), MemoryFull> {
        if let Some(&file) = self.received.get(&info.id) {
            return Ok((file, info.size));
        }
        let size = info.size.try_into().map_err(|_| MemoryFull)?;
        self.room = self.room.checked_sub(info.size.max(1)).ok_or(MemoryFull)?;
        let file = self.add(alloc::vec![0; size]);
        self.received.insert(info.id, file);
        Ok((file, 0))
    }

    fn read(&mut self, file: &mut usize, offset: u64, buffer: &mut [u8]) -> Result<(), MemoryFull> {
        let part = self.part(*file, offset, buffer.len())?;
        buffer.copy_from_slice(part);
        Ok(())
    }

    fn write(&mut self, file: &mut usize, offset: u64, bytes: &[u8]) -> Result<(), MemoryFull> {
        self.part(*file, offset, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    fn finish(&mut self, _: &mut usize, info: &FileInfo) -> Result<String, MemoryFull> {
        Ok(info.name.clone())
    }
}
