//! The one way in which anything is hashed.

use sha2::{Digest, Sha256};

pub type Hash = [u8; 32];

/// SHA-256 of a label and some parts. The label keeps a hash, and any signature over it, from
/// being taken for one of another kind.
pub fn hash(label: &str, parts: &[&[u8]]) -> Hash {
    let mut hasher = Sha256::new();
    hasher.update(label);
    hasher.update([0]);
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().into()
}

/// What is signed for an application, which can then never be a message of the protocol.
pub fn application_hash(purpose: &str, message: &[u8]) -> Hash {
    hash("relaygrid 1 application", &[&hash(purpose, &[]), message])
}

/// The first `N` bytes of a hash.
pub fn shorten<const N: usize>(hash: &Hash) -> [u8; N] {
    core::array::from_fn(|i| hash[i])
}
