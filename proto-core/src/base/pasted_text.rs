//! Bytes as text that survives mail, chat and editors: a kind, a version, a colon, and base32.
//!
//! Case, spaces, line breaks and quotation marks do not matter. The text may hold a secret, so every copy that is made
//! here is wiped.

use alloc::{
    string::{String, ToString},
    vec::Vec,
};

use data_encoding::BASE32_NOPAD;
use zeroize::Zeroizing;

use super::error::TextError;

pub fn encode(kind: &str, version: u32, bytes: &[u8]) -> Zeroizing<String> {
    // With room to spare, the string never moves, and so leaves no copy behind.
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len() + 32));
    text.extend([kind, &version.to_string(), ":"]);
    BASE32_NOPAD.encode_append(bytes, &mut text);
    text.make_ascii_lowercase();
    text
}

/// What follows the colon, if the text is of this kind and its version is from 1 to `newest`.
pub fn after_label<'a>(
    kind: &'static str,
    newest: u32,
    text: &'a str,
) -> Result<&'a str, TextError> {
    let (label, rest) = text.split_once(':').ok_or(TextError::Kind(kind))?;
    let mut label = without_noise(label);
    label.make_ascii_lowercase();
    match label.strip_prefix(kind).map(str::parse::<u32>) {
        Some(Ok(version)) if (1..=newest).contains(&version) => Ok(rest),
        Some(Ok(_)) => Err(TextError::Version(kind)),
        _ => Err(TextError::Kind(kind)),
    }
}

pub fn decode_base32(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut digits = without_noise(text);
    digits.make_ascii_uppercase();
    BASE32_NOPAD.decode(digits.as_bytes()).ok().map(Zeroizing::new)
}

/// Takes out what mail, chat and editors put in and around pasted text.
fn without_noise(text: &str) -> Zeroizing<String> {
    const MARKS: &str = "\u{feff}\u{200b}\"'`<>\u{2018}\u{2019}\u{201c}\u{201d}";
    let mut clean = Zeroizing::new(String::with_capacity(text.len()));
    for character in text.chars() {
        if !character.is_whitespace() && !MARKS.contains(character) {
            clean.push(character);
        }
    }
    clean
}
