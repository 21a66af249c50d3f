//! Reading the small text files that users name, however their editors saved them.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, ensure};
use relaygrid_tokio::Identity;
use zeroize::Zeroizing;

const MAX_SIZE: usize = 1 << 20;

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    File::open(path)?.take(MAX_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_SIZE, "it is larger than 1 MiB");
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok().map(String::from),
    };
    text.filter(|text| !text.contains('\0')).map(Zeroizing::new).context("it is not text in UTF-8")
}

pub fn read_key(path: &Path) -> Result<Identity> {
    let identity = read_text(path).and_then(|text| Ok(Identity::from_pem(&text)?));
    identity.map_err(|error| {
        let advice = "make one with `relaygrid keygen FILE`";
        anyhow::anyhow!("cannot use the key file {}: {error}; {advice}", path.display())
    })
}
