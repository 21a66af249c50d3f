//! Wire values as text to paste, with a checksum that shows a slip in copying.

use alloc::{string::String, vec::Vec};

use zeroize::Zeroizing;

use super::codec::{Reader, Wire, Writer};
use crate::base::{error::TextError, hash::hash, pasted_text};

const CHECKSUM_LEN: usize = 4;

pub fn encode(kind: &'static str, value: &impl Wire) -> Zeroizing<String> {
    encode_version(kind, 1, value)
}

/// `version` is the first that could hold the value, so that an older program says why it cannot read it.
pub fn encode_version(kind: &'static str, version: u32, value: &impl Wire) -> Zeroizing<String> {
    // With room to spare, the vector never moves, and so leaves no copy of a secret behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(1 << 15));
    bytes.put(value);
    let checksum = hash(kind, &[&bytes]);
    bytes.bytes(&checksum[..CHECKSUM_LEN]);
    pasted_text::encode(kind, version, &bytes)
}

/// Case, spaces, line breaks and quotation marks do not matter.
pub fn decode<T: Wire>(kind: &'static str, text: &str) -> Result<T, TextError> {
    decode_up_to(kind, 1, text)
}

/// As `decode`, for a kind that has had the versions from 1 to `newest`.
pub fn decode_up_to<T: Wire>(kind: &'static str, newest: u32, text: &str) -> Result<T, TextError> {
    let damaged = TextError::Damaged(kind);
    let digits = pasted_text::after_label(kind, newest, text)?;
    let bytes = pasted_text::decode_base32(digits).ok_or(damaged)?;
    let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_LEN>().ok_or(damaged)?;
    if !hash(kind, &[body]).starts_with(checksum) {
        return Err(damaged);
    }
    Reader(body).last().map_err(|_| damaged)
}

#[cfg(test)]
mod tests {
    use alloc::format;

    use super::*;

    #[test]
    fn text_is_read_back_however_it_was_pasted_and_damage_is_named() {
        let text = encode("note", &[7u8; 40]);
        let read = |text: &str| decode::<[u8; 40]>("note", text);
        let (start, end) = text.split_at(30);
        for pasted in
            [format!("\u{feff}{start}\r\n  {end}\n"), format!("“{}”", text.to_uppercase())]
        {
            assert_eq!(read(&pasted), Ok([7; 40]));
        }
        assert_eq!(read(start), Err(TextError::Damaged("note")));
        assert_eq!(read(&text.replacen('a', "b", 1)), Err(TextError::Damaged("note")));
        assert_eq!(read(&text.replace("note1", "note2")), Err(TextError::Version("note")));
        assert_eq!(read(&encode("other", &[7u8; 40])), Err(TextError::Kind("note")));
    }
}
