//! Values as text that survives mail, chat and editors: a kind and version, and base32 with a checksum.

use alloc::{
    string::{String, ToString},
    vec::Vec,
};

use data_encoding::BASE32_NOPAD;
use zeroize::Zeroizing;

use super::codec::{Reader, Wire, Writer};
use crate::base::{error::TextError, identity::hash};

const CHECKSUM_LEN: usize = 4;

pub fn encode(kind: &'static str, value: &impl Wire) -> Zeroizing<String> {
    encode_version(kind, 1, value)
}

/// `version` is the first that could hold the value, so that an older program says why it cannot read it.
pub fn encode_version(kind: &'static str, version: u32, value: &impl Wire) -> Zeroizing<String> {
    // With room to spare, a secret leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(1 << 15));
    bytes.put(value);
    let sum = hash(kind, &[&bytes]);
    bytes.bytes(&sum[..CHECKSUM_LEN]);
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len() + 32));
    text.extend([kind, &version.to_string(), ":"]);
    BASE32_NOPAD.encode_append(&bytes, &mut text);
    text.make_ascii_lowercase();
    text
}

/// Case, spaces, line breaks and quotation marks do not matter.
pub fn decode<T: Wire>(kind: &'static str, text: &str) -> Result<T, TextError> {
    decode_up_to(kind, 1, text)
}

pub fn decode_up_to<T: Wire>(kind: &'static str, newest: u32, text: &str) -> Result<T, TextError> {
    let is_noise = |c: char| {
        c.is_whitespace() || "\u{feff}\u{200b}\"'`<>\u{2018}\u{2019}\u{201c}\u{201d}".contains(c)
    };
    let mut clean = Zeroizing::new(String::with_capacity(text.len()));
    clean.extend(text.chars().filter(|&c| !is_noise(c)).map(|c| c.to_ascii_uppercase()));
    let (label, digits) = clean.split_once(':').ok_or(TextError::Kind(kind))?;
    match label.split_at_checked(kind.len()).filter(|it| it.0.eq_ignore_ascii_case(kind)) {
        Some((_, version)) if (1..=newest).any(|known| known.to_string() == version) => {}
        Some((_, version)) if version.parse::<u32>().is_ok() => {
            return Err(TextError::Version(kind));
        }
        _ => return Err(TextError::Kind(kind)),
    }
    let bytes = Zeroizing::new(BASE32_NOPAD.decode(digits.as_bytes()).unwrap_or_default());
    let whole = bytes.split_last_chunk::<CHECKSUM_LEN>();
    let whole = whole.filter(|(body, sum)| hash(kind, &[body]).starts_with(*sum));
    whole.and_then(|(body, _)| Reader(body).last().ok()).ok_or(TextError::Damaged(kind))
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
