//! The small text files that users name: read however their editors saved them, and written whole.

use std::{
    fs::{self, File, OpenOptions},
    io::{ErrorKind, Read, Write},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use relaygrid_tokio::{Identity, Invitation};
use zeroize::Zeroizing;

const MAX_SIZE: usize = 1 << 20;

pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, "it is larger than {} MiB", limit >> 20);
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    let is_wide = |low: usize| {
        bytes.chunks(2).all(|unit| {
            unit.len() == 2 && unit[1 - low] == 0 && matches!(unit[low], 9..=13 | 32..=126)
        })
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // With no mark, only ASCII can be told for UTF-16.
        _ if is_wide(0) => utf16(bytes, u16::from_le_bytes),
        _ if is_wide(1) => utf16(bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok().map(String::from),
    };
    text.filter(|text| !text.contains('\0')).map(Zeroizing::new)
}

/// The text of a file in UTF-8, or UTF-16.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    read_text_within(path, MAX_SIZE)
}

pub fn read_text_within(path: &Path, limit: usize) -> Result<Zeroizing<String>> {
    decode(&read(path, limit)?).context("it is not text in UTF-8; save it in that encoding")
}

/// Text without the space around it, or else any bytes.
pub fn read_secret(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let secret = read(path, MAX_SIZE).and_then(|bytes| {
        let secret = decode(&bytes)
            .map_or(bytes, |text| Zeroizing::new(text.trim().replace("\r\n", "\n").into()));
        ensure!((16..=1024).contains(&secret.len()), "a secret has 16 to 1,024 bytes");
        Ok(secret)
    });
    secret.map_err(|error| {
        anyhow::anyhow!(
            "cannot use the secret file {}: {error}; make one with `relaygrid channel secret FILE`",
            path.display()
        )
    })
}

pub fn read_invitation(path: &Path) -> Result<Invitation> {
    let invitation = read_text(path).and_then(|text| Ok(text.parse()?));
    invitation.with_context(|| format!("cannot use the invitation {}", path.display()))
}

/// Writes a line or more for its owner's eyes only, and never over another file.
pub fn create_private(path: &Path, text: &str) -> Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} exists, and is never overwritten; choose another name", path.display())
        }
        opened => opened.with_context(|| format!("cannot create {}", path.display()))?,
    };
    writeln!(file, "{}", text.trim_end())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| _ = fs::remove_file(path))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Whatever happens meanwhile, the path holds either the old text or the new.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    let path = std::path::absolute(path)?;
    let mut file = tempfile::NamedTempFile::new_in(path.parent().context("it is not a file")?)?;
    writeln!(file, "{}", text.trim_end())?;
    file.as_file().sync_all()?;
    file.persist(path).map_err(|error| error.error)?;
    Ok(())
}

pub fn read_key(path: &Path) -> Result<Identity> {
    let identity = read_text(path).and_then(|text| Ok(Identity::from_pem(&text)?));
    identity.map_err(|error| {
        let advice = "make one with `relaygrid keygen FILE`";
        anyhow::anyhow!("cannot use the key file {}: {error}; {advice}", path.display())
    })
}
