//! Why a setting, a key or a text was refused.

use thiserror::Error;

/// A setting is outside the range that it may take.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("{setting} must be from {min} to {max}, not {value}")]
pub struct RangeError {
    setting: &'static str,
    min: u64,
    max: u64,
    value: u128,
}

impl RangeError {
    pub(crate) fn check(
        setting: &'static str,
        value: impl TryInto<u128>,
        min: u64,
        max: u64,
    ) -> Result<(), Self> {
        let value = value.try_into().unwrap_or(u128::MAX);
        if (min.into()..=max.into()).contains(&value) {
            return Ok(());
        }
        Err(Self { setting, min, max, value })
    }
}

/// Why [`Identity::from_pem`](crate::Identity::from_pem) refused.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyError {
    /// There is no PEM block.
    #[error("it has no `-----BEGIN PRIVATE KEY-----` line")]
    NotPem,
    /// The key needs a passphrase.
    #[error("the key is encrypted with a passphrase")]
    Encrypted,
    /// It is a public key.
    #[error("it holds a public key, not a private one")]
    Public,
    /// The block is damaged, or holds another kind of key.
    #[error("it is damaged, or not an ed25519 key in PKCS#8")]
    NotEd25519,
}

/// A text is not a [`PeerId`](crate::PeerId).
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("a peer id is 52 characters of base32")]
#[non_exhaustive]
pub struct ParsePeerIdError;

/// A text is not a [`ChannelId`](crate::ChannelId).
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("a channel's id is 32 hexadecimal digits")]
#[non_exhaustive]
pub struct ParseChannelIdError;

/// A text is not a [`Contact`](crate::Contact).
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("a contact is a peer id, `@`, and an IP address with its port")]
#[non_exhaustive]
pub struct ParseContactError;

/// Why a text is not an invitation, a charter or a proof. Each names the kind that was expected.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum TextError {
    /// It is something else.
    #[error("it does not begin with `{0}1:`")]
    Kind(&'static str),
    /// It was written by another version.
    #[error("it is of another version than `{0}1:`; a newer program may read it")]
    Version(&'static str),
    /// Some of it is missing or changed.
    #[error("the text after `{0}1:` is cut short or changed; copy it again")]
    Damaged(&'static str),
}
