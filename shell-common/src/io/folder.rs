//! Files on disk, for the application that sends and receives them.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use relaygrid_core::apps::files::{FileInfo, Store};
use tempfile::TempPath;

/// Leaves room for a number in the 255 bytes that file systems allow.
const MAX_NAME: usize = 245;
/// An ending of this length or more, with its dot, is not taken for an extension.
const EXTENSION_LIMIT: usize = 16;

/// A [`Store`] that saves files in one folder.
///
/// A file is received under a hidden name, from which a later attempt resumes. When whole it takes its own
/// name, or `name (2)` and so on if a different file has that. A leading dot becomes `_`.
#[derive(Clone, Debug)]
pub struct Folder(PathBuf);

/// A file that a [`Folder`] reads or writes.
#[derive(Debug)]
pub struct DiskFile {
    path: PathBuf,
    /// Open and locked while it is being received.
    partial: Option<File>,
}

impl DiskFile {
    /// A file to publish, wherever it is.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), partial: None }
    }

    /// The file to receive into, which is opened on first use.
    fn partial(&mut self) -> io::Result<&mut File> {
        let file = match self.partial.take() {
            Some(file) => file,
            None => open_locked(&self.path)?,
        };
        Ok(self.partial.insert(file))
    }
}

fn open_locked(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?;
    match file.try_lock() {
        Err(fs::TryLockError::WouldBlock) => {
            Err(io::Error::other("another process is saving it in this folder"))
        }
        // Some file systems have no locks.
        _ => Ok(file),
    }
}

impl Folder {
    /// The folder is made when a file comes, so a program that only sends can name any path.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }
}

/// The name for the `copy`th file that wants `name`.
fn numbered(name: &str, copy: u32) -> String {
    let name = match name.strip_prefix('.') {
        Some(rest) => format!("_{rest}"),
        None => name.to_owned(),
    };
    let name = if cfg!(windows) { name.replace(|c| "<>:\"|?*".contains(c), "_") } else { name };
    if copy == 1 {
        return name;
    }
    let dot = name.rfind('.').filter(|dot| name.len() - dot < EXTENSION_LIMIT);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let stem = &stem[..stem.floor_char_boundary(MAX_NAME - extension.len())];
    format!("{stem} ({copy}){extension}")
}

fn has_same_content(ours: &mut File, size: u64, other: &Path) -> io::Result<bool> {
    if !fs::symlink_metadata(other)
        .is_ok_and(|metadata| metadata.is_file() && metadata.len() == size)
    {
        return Ok(false);
    }
    let Ok(mut other) = File::open(other) else { return Ok(false) };
    let mut our_chunk = vec![0; 1 << 16];
    let mut other_chunk = vec![0; 1 << 16];
    ours.rewind()?;
    loop {
        let len = ours.read(&mut our_chunk)?;
        if len == 0 {
            return Ok(true);
        }
        if other.read_exact(&mut other_chunk[..len]).is_err()
            || our_chunk[..len] != other_chunk[..len]
        {
            return Ok(false);
        }
    }
}

impl Store for Folder {
    type File = DiskFile;
    type Error = io::Error;

    fn open(&mut self, info: &FileInfo) -> io::Result<(DiskFile, u64)> {
        fs::create_dir_all(&self.0)?;
        let mut file = DiskFile::new(self.0.join(format!(".relaygrid1-{}.part", info.id)));
        // The file is made by the first write, so that a manifest alone leaves nothing behind.
        let stored = if file.path.exists() { file.partial()?.metadata()?.len() } else { 0 };
        Ok((file, stored))
    }

    fn read(&mut self, file: &mut DiskFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut file = match &file.partial {
            Some(partial) => partial,
            None => &File::open(&file.path)?,
        };
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(buffer)
    }

    fn write(&mut self, file: &mut DiskFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = file.partial()?;
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(bytes)
    }

    fn finish(&mut self, file: &mut DiskFile, info: &FileInfo) -> io::Result<String> {
        let hidden = file.path.clone();
        let partial = file.partial()?;
        partial.set_len(info.size)?;
        partial.sync_all()?;
        for copy in 1..10_000 {
            let name = numbered(&info.name, copy);
            let path = self.0.join(&name);
            // `TempPath` is used only for its rename that never overwrites.
            let mut source = TempPath::try_from_path(&hidden)?;
            source.disable_cleanup(true);
            match source.persist_noclobber(&path).map_err(|failure| failure.error) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                Err(_) if !has_same_content(partial, info.size, &path)? => continue,
                Err(_) => fs::remove_file(&hidden)?,
                Ok(()) => {}
            }
            *file = DiskFile::new(path);
            return Ok(name);
        }
        Err(io::Error::new(ErrorKind::AlreadyExists, "too many files have that name"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_keeps_the_extension_and_the_name_within_bounds_and_no_file_is_hidden() {
        assert_eq!(
            [numbered("a.txt", 1), numbered("a.txt", 2), numbered(".profile", 3)],
            ["a.txt", "a (2).txt", "_profile (3)"]
        );
        let long = numbered(&format!("{}.png", "é".repeat(125)), 9999);
        assert!(long.len() <= 255 && long.ends_with("é (9999).png"));
    }
}
