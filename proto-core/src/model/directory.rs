//! What a directory tells applications.

use alloc::{collections::BTreeSet, vec::Vec};

use super::proof::Proof;
use crate::{
    base::{identity::PeerId, nat_kind::NatKind},
    wire::{
        directory::FindingsReply,
        directory_values::{DirectoryError, Fate},
        violation::Alert,
    },
};

/// What a member hears from its directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum News {
    /// The directory is taking this member's reports.
    Listed,
    /// It is not. The channel works without it, and the member keeps trying.
    Unlisted(DirectoryError),
    /// It has looked into a link that failed.
    Checked(PeerId, Fate),
    /// It has changed how the channel runs. These are the rules now.
    #[non_exhaustive]
    Ordered {
        /// How many neighbours each member keeps.
        degree: usize,
        /// Whether neighbours that send duplicates are told to stop.
        redundancy_lists: bool,
    },
}

/// Who is whose neighbour in a channel.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shape {
    /// Sorted by id.
    pub members: Vec<Member>,
    /// Those that both ends report.
    pub edges: Vec<Edge>,
}

/// A member in a [`Shape`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Who.
    pub peer: PeerId,
    /// What it says that it is behind.
    pub nat: NatKind,
    /// The number of its island, from 0 for the largest. `None` while it is still joining.
    pub island: Option<usize>,
}

/// A link in a [`Shape`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Edge {
    /// The places of its ends among the members, the lower first.
    pub ends: [usize; 2],
    /// Whether it runs through a relay.
    pub is_relayed: bool,
}

/// What a directory has done since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirectoryStats {
    /// Requests and reports that it has been sent.
    pub messages: u64,
    /// Those that it refused for being over a limit of size, count or rate.
    pub over_limit: u64,
    /// Members that it has told to connect to another island.
    pub bridges: u64,
    /// Failed links that it has been asked about.
    pub checks: u64,
}

/// What has been reported of a channel's cheats, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Findings {
    /// The latest 64, within 32 KiB. A fork has been checked. Of a breach only the signatures
    /// have, since the directory does not have the rule.
    pub proofs: Vec<Proof>,
    /// The latest 64.
    pub alerts: Vec<Alert>,
    /// Those that the directory has expelled.
    pub expelled: BTreeSet<PeerId>,
}

impl Findings {
    pub(crate) fn from_reply(reply: FindingsReply) -> Self {
        Self {
            proofs: reply.proofs.into_iter().map(Proof).collect(),
            alerts: reply.alerts,
            expelled: reply.expelled,
        }
    }

    pub(crate) fn into_reply(self) -> FindingsReply {
        FindingsReply {
            proofs: self.proofs.into_iter().map(|proof| proof.0).collect(),
            alerts: self.alerts,
            expelled: self.expelled,
        }
    }
}
