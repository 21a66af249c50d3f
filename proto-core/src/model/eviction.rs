//! What the guard tells applications.

use alloc::string::String;
use core::fmt;

use super::{event::Epoch, proof::Proof};
use crate::base::identity::PeerId;

/// What a neighbour did that no correct node does. Only the one that it was done to can be sure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Violation {
    /// It sent what cannot be read, or is over a limit of size.
    Malformed,
    /// It sent something altered, or not signed by its author.
    Forgery,
    /// It passed on a proof that proves nothing.
    FalseProof,
    /// It sent more than it was given credit for, or asked too often.
    Flood,
    /// It kept sending what it had sent before.
    Replay,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Malformed => "malformed",
            Self::Forgery => "forgery",
            Self::FalseProof => "false-proof",
            Self::Flood => "flood",
            Self::Replay => "replay",
        })
    }
}

/// One member's signed word against another. It proves nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alert {
    /// Who says so. It may be this member.
    pub witness: PeerId,
    /// Of whom.
    pub accused: PeerId,
    /// What the witness's node saw, or `None` if its application suspects something.
    pub violation: Option<Violation>,
    /// That application's own words.
    pub note: String,
}

/// A peer that is no longer linked to or listened to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Eviction {
    /// Who.
    pub peer: PeerId,
    /// Why.
    pub cause: Cause,
    /// The first of its messages that does not count, though it may have been delivered. `None`
    /// means that no message is in doubt.
    pub doubt_from: Option<(Epoch, u64)>,
}

/// Why a peer was evicted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// Its own signatures convict it.
    Proof(Proof),
    /// The charter bans it.
    Ban,
    /// As many admitted members as the charter asks have raised alerts against it.
    Quorum,
    /// The [directory](crate::directory) has expelled it.
    Directory,
}

/// Why a member is out of its channel for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exclusion {
    /// The owner has shut the channel down.
    Closed,
    /// The charter bans this key, or its invitation.
    Banned,
    /// The charter admits only those invited, and this member has no invitation that is still valid.
    NotInvited,
    /// A proof convicts this key.
    Convicted,
    /// A quorum has raised alerts against this key.
    Outvoted,
    /// The [directory](crate::directory) has expelled this key.
    Expelled,
    /// The charter allows one live epoch for each key, and another run of this key has spoken since.
    Superseded,
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Closed => "the owner has shut the channel down",
            Self::Banned => "the owner has banned this key or its invitation",
            Self::NotInvited => "this key has no valid invitation; ask the owner for one",
            Self::Convicted => "this key has been proved to cheat",
            Self::Outvoted => "a quorum of members has accused this key",
            Self::Expelled => "the directory has expelled this key",
            Self::Superseded => "another run of this key has taken its place",
        })
    }
}
