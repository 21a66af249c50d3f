//! One error type for each operation. A call that fails changes nothing.

use bytes::Bytes;
use thiserror::Error;

use super::exclusion::Exclusion;
use crate::base::error::RangeError;

/// Why [`Node::join`](crate::Node::join) refused.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum JoinError {
    /// The node is in this channel already.
    #[error("this node has already joined the channel")]
    AlreadyJoined,
    /// A channel's secret is too short or too long.
    #[error("a channel's secret must have 16 to 1,024 bytes")]
    Secret,
    /// The charter that was given keeps this node out.
    #[error("{0}")]
    Excluded(Exclusion),
    /// The charter is of a channel with another name or secret.
    #[error("the charter belongs to another channel")]
    Charter,
    /// The invitation is to a channel with a rule, and no rule or another was given.
    #[error("the channel needs version {version} of the rule {name:?}")]
    Rule {
        /// The rule's name.
        name: alloc::string::String,
        /// Its version.
        version: u32,
    },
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
    /// The member is a spectator, and has no messages granted. It can ask for the floor.
    #[error("this member is a spectator, and does not have the floor")]
    NoFloor,
    /// The channel's rule does not allow it, so sending it would convict this member.
    #[error("the message breaks the channel's rule")]
    BreaksRule,
    /// The member is out of the channel.
    #[error("{0}")]
    Excluded(Exclusion),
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

/// Why a text is not a [`Name`](crate::Name) or a [`Voucher`](crate::Voucher).
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum NameError {
    /// It is empty.
    #[error("a name cannot be empty")]
    Empty,
    /// It is too long.
    #[error("the name is longer than {limit} bytes")]
    TooLong {
        /// The most bytes that its kind may have.
        limit: usize,
    },
    /// It holds a character that its kind may not.
    #[error("a name cannot hold {0:?}")]
    Character(char),
    /// A friendly name begins with `_` or `xn--`, or is a peer id.
    #[error("a friendly name cannot begin with `_` or `xn--`, or be a peer id")]
    Reserved,
    /// A group's or an authority's key is not a peer id.
    #[error("a group or an authority is named by its peer id, which is 52 characters of base32")]
    Key,
    /// A voucher was to be issued by another key than the name's group or authority.
    #[error("only a name's own group or authority can vouch for it")]
    NotGuardian,
    /// A voucher's text is damaged, or of another version.
    #[error("it is not a whole voucher, which begins with `voucher1:`")]
    Voucher,
}

/// Why the ring gave no answer, or was not asked.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum RingError {
    /// The nodes around the name answered, and nobody has it.
    #[error("nobody has this name")]
    NotFound,
    /// The ring, or the part of it that matters, did not answer. Someone may have the name.
    #[error("the ring did not answer in time")]
    TimedOut,
    /// This machine's clock is so far from others' that certificates do not pass between them.
    #[error("this machine's clock is {ahead_secs:+} s off from other nodes'; set it right")]
    Clock {
        /// How far it is ahead, or behind if negative.
        ahead_secs: i64,
    },
    /// The name belongs to another key, or its voucher is missing, false or out of date.
    #[error("this node's key is not entitled to the name: it needs a voucher that is still valid")]
    NotEntitled,
    /// A list was to be sent before the node knew any other in the ring.
    #[error("this node is not in the ring yet")]
    NotInRing,
    /// A list or its payload is too large.
    #[error("{size} is over the limit of {limit}")]
    TooLarge {
        /// The number of items, or of bytes.
        size: usize,
        /// The most allowed.
        limit: usize,
    },
    /// The node has as many names, keys, lists or unanswered queries as it may.
    #[error("this node has too much under way in the ring")]
    Full,
    /// The shell that ran the node has stopped.
    #[error("the node has stopped")]
    Stopped,
}

/// Why a charter, a ticket, a grant, a request or an alert was not made.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum GuardError {
    /// The node never joined the channel, or has left it.
    #[error("this node is not in the channel")]
    NotJoined,
    /// The member is out of the channel.
    #[error("{0}")]
    Excluded(Exclusion),
    /// The channel has no charter.
    #[error("the channel has no owner")]
    NotOwned,
    /// The key is not the owner's.
    #[error("that key is not the channel's owner")]
    NotOwner,
    /// The issuer's own key was to be given away in an invitation.
    #[error("a bearer's ticket needs a new key, not the issuer's")]
    IssuersKey,
    /// The key is neither the owner's nor a moderator's.
    #[error("that key is neither the channel's owner nor a moderator")]
    NotModerator,
    /// The floor was to be given to a peer whose request has not been heard.
    #[error("that peer has not asked for the floor")]
    NotAsked,
    /// The floor was to be taken from a peer that was never given it.
    #[error("that peer has not been given the floor")]
    NotGranted,
    /// The terms ban the owner.
    #[error("the owner cannot be banned")]
    OwnerBanned,
    /// The member has raised too many alerts and requests lately.
    #[error("too many alerts or requests; try again in ten seconds")]
    TooOften,
    /// A term or a note is out of range.
    #[error(transparent)]
    Range(#[from] RangeError),
}

/// Why a [`Proof`](crate::Proof) proves nothing.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProofError {
    /// The accused did not sign all of it.
    #[error("the accused did not sign it")]
    Forged,
    /// It is signed, and shows nothing wrong.
    #[error("an honest peer could have signed all of it")]
    Innocent,
    /// It is signed, and claims a breach of a rule that was not given.
    #[error("it is signed, but only a program that has the channel's rule can judge it")]
    OtherRule,
}
