//! What the application is told of a peer that has been put out.

use super::proof::Proof;
use crate::base::{identity::PeerId, ids::Epoch};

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
    /// A signature that it sent this member failed a [deferred check](crate::ChannelSpec::deferred_checks).
    /// That cannot be proved to others, so only this member evicts it.
    BadSignature,
}
