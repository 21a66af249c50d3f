//! One error type for each operation. A call that fails changes nothing.

use bytes::Bytes;
use thiserror::Error;

/// Why [`Node::join`](crate::Node::join) refused.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum JoinError {
    /// The node is in this channel already.
    #[error("this node has already joined the channel")]
    AlreadyJoined,
    /// A sub-channel's parent has not been joined.
    #[error("join the parent channel before its sub-channel")]
    NoParent,
    /// The shell that ran the node has stopped.
    #[error("the node has stopped")]
    Stopped,
    /// The application or instance name is empty or too long.
    #[error("a channel's name must be 1 to {limit} bytes long")]
    Name {
        /// The longest name, in bytes.
        limit: usize,
    },
    /// A portal's address has no host or no port.
    #[error("the portal {0} cannot be dialled: name one host and its port")]
    Portal(core::net::SocketAddr),
    /// A setting, or the number of portals or channels, is out of range.
    #[error(transparent)]
    Range(#[from] RangeError),
}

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

/// Why a message was not published.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum PublishError {
    /// Too much is waiting to be sent. Offer the payload again after
    /// [`Event::Writable`](crate::Event::Writable).
    #[error("too much is waiting to be sent; try again when the channel is writable")]
    Full(Bytes),
    /// The message is larger than its class allows.
    #[error("a message of {size} bytes is over the limit of {limit} bytes")]
    TooLarge {
        /// The message's size in bytes.
        size: usize,
        /// The largest size allowed.
        limit: usize,
    },
    /// The node never joined the channel, or has left it.
    #[error("this node is not in the channel")]
    NotJoined,
    /// The peer that a direct message is for is not a neighbour now.
    #[error("that peer is not a neighbour")]
    NotNeighbour,
}

impl PublishError {
    pub(crate) fn check_size(payload: &Bytes, limit: usize) -> Result<(), Self> {
        match payload.len() {
            size if size > limit => Err(Self::TooLarge { size, limit }),
            _ => Ok(()),
        }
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

/// A text is not a [`Contact`](crate::Contact).
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("a contact is a peer id, `@`, and an IP address with its port")]
#[non_exhaustive]
pub struct ParseContactError;
