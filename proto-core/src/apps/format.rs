//! How the applications encode, hash and sign, and write things as text.

// Each application uses a part of this.
#![cfg_attr(not(all(feature = "auctions", feature = "feeds", feature = "files")), allow(unused))]

use alloc::{string::String, vec::Vec};
use core::ops::Deref;

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};

use super::access::Access;
use crate::{Bytes, PeerId, TextError, base::pasted_text};

pub type Hash = [u8; 32];

fn encode(prefix: &[u8], value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, prefix.to_vec()).expect("a vector has room")
}

/// Fails if any bytes are left over.
fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    if rest.is_empty() { Some(value) } else { None }
}

/// The label keeps apart hashes that are made for different purposes.
pub fn hash(label: &str, value: &impl Serialize) -> Hash {
    Sha256::digest(encode(&[], &(label, value))).into()
}

/// An application's messages, each with a body of plain bytes after it.
pub trait Payload: Serialize + DeserializeOwned {
    /// 0xff, a letter for the application, and the version.
    const TAG: [u8; 3];

    fn to_payload(&self, body: &[u8]) -> Bytes {
        [&encode(&Self::TAG, self), body].concat().into()
    }

    fn is_tagged(payload: &[u8]) -> bool {
        payload.starts_with(&Self::TAG)
    }

    /// The message and its body.
    fn from_payload(payload: &Bytes) -> Option<(Self, Bytes)> {
        let (head, body) = postcard::take_from_bytes(payload.strip_prefix(&Self::TAG)?).ok()?;
        Some((head, payload.slice_ref(body)))
    }
}

/// Something that names who must sign it.
pub trait Statement: Serialize {
    /// Signed with the statement, so that a signature cannot be used for another kind.
    const PURPOSE: &str;

    fn signer(&self) -> PeerId;
}

/// A statement and its signature. One that was decoded means nothing until `is_valid` says so.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    content: T,
    /// In halves, since serde stops at arrays of 32.
    signature: [[u8; 32]; 2],
}

impl<T: Statement> Signed<T> {
    pub fn new(node: &dyn Access, content: T) -> Self {
        let signature = node.sign(T::PURPOSE, &encode(&[], &content));
        let (halves, _) = signature.as_chunks();
        Self { content, signature: [halves[0], halves[1]] }
    }

    pub fn is_valid(&self) -> bool {
        let signature = core::array::from_fn(|i| self.signature.as_flattened()[i]);
        self.signer().verify(T::PURPOSE, &encode(&[], &self.content), &signature)
    }
}

impl<T> Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.content
    }
}

pub fn base32(bytes: &[u8]) -> String {
    BASE32_NOPAD.encode(bytes).to_ascii_lowercase()
}

/// Case and noise do not matter.
pub fn from_base32<T: DeserializeOwned>(text: &str) -> Option<T> {
    decode(&pasted_text::decode_base32(text)?)
}

pub fn to_text(kind: &str, value: &impl Serialize) -> String {
    String::clone(&pasted_text::encode(kind, 1, &encode(&[], value)))
}

/// It has no checksum, so what is read must have signatures to check.
pub fn from_text<T: DeserializeOwned>(kind: &'static str, text: &str) -> Result<T, TextError> {
    from_base32(pasted_text::after_label(kind, 1, text)?).ok_or(TextError::Damaged(kind))
}
