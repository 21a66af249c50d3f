//! What a directory tells applications.

use alloc::{collections::BTreeSet, string::String, vec::Vec};

use bytes::Bytes;
use thiserror::Error;

use super::{channel_spec::ChannelId, eviction::Alert, nat::NatKind, proof::Proof};
use crate::{
    base::identity::PeerId,
    wire::codec::{wire_enum, wire_struct},
};

wire_enum! {
    /// Why a directory did not do what was asked.
    #[derive(Copy, Error)]
    #[non_exhaustive]
    DirectoryError {
        /// There is no such thing, or it is restricted. The asker cannot tell which.
        #[error("the directory has no such world or channel, or none that this key is admitted to")]
        0 => Unknown,
        /// The asker's key has no right to do it.
        #[error("only the directory's operators, or the owner of a channel that is not private, may do that")]
        1 => NotAllowed,
        /// Only a member that reports to the directory may post.
        #[error("this key is not a member of the channel that reports to the directory")]
        2 => NotMember,
        /// Another key has created the channel, or its members have other rules.
        #[error("another key has created the channel, or its members have other rules")]
        3 => Taken,
        /// A name, a degree or a charter is not valid, or the channel is private.
        #[error("a name has 1 to 255 bytes, a degree is from 3 to 32, and a private channel cannot be listed")]
        4 => Invalid,
        /// A posting is over [`MAX_POSTING_SIZE`](super::MAX_POSTING_SIZE).
        #[error("a posting has at most 2 MiB")]
        5 => TooLarge,
        /// A limit on how many there may be is reached.
        #[error("the directory holds as many of those as it may")]
        6 => Full,
        /// The asker, or all askers together, are over a rate.
        #[error("too many requests; try again in a few seconds")]
        7 => TooOften,
        /// The directory's [vetting](super::Directory::vetting) has turned the posting down.
        #[error("the listing is not valid, or the directory has a newer one")]
        8 => Rejected,
        /// This key has been expelled from the channel, or proved to cheat in it.
        #[error("this key has been put out of the channel")]
        9 => Expelled,
        /// The node answered, but serves no directory.
        #[error("that node is not a directory")]
        10 => NotADirectory,
        /// Nothing answered under that key. A change may or may not have been made.
        #[error("the directory does not answer; check its address and its key")]
        11 => NoAnswer,
        /// The shell that ran the node has stopped.
        #[error("the node has stopped")]
        12 => Stopped,
    }
}

wire_enum! {
    /// What a directory has found out about a neighbour whose link failed.
    #[derive(Copy)]
    #[non_exhaustive]
    Fate {
        /// It does not report to the directory.
        0 => Unknown,
        /// It answers the directory, so only the link is dead.
        1 => Alive,
        /// It does not answer the directory either.
        2 => Gone,
    }
}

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

wire_struct! {
    /// The channels of one application.
    #[non_exhaustive]
    World {
        /// The application's name.
        name: String,
        /// Whether only those admitted can see it.
        is_restricted: bool,
        /// How many of its channels the asker can see.
        channels: usize,
        /// How many members they have together.
        members: usize,
    }
}

wire_struct! {
    /// A channel, as its members report it.
    #[non_exhaustive]
    Summary {
        /// Its id.
        id: ChannelId,
        /// Its application.
        world: String,
        /// Its instance.
        name: String,
        /// Who signs its charter.
        owner: Option<PeerId>,
        /// How many members report to the directory.
        members: usize,
        /// Into how many islands they fell at the last count.
        islands: usize,
        /// How many neighbours each is to keep.
        degree: usize,
        /// Whether neighbours that send duplicates are told to stop.
        redundancy_lists: bool,
    }
}

wire_struct! {
    /// What has been reported of a channel's cheats, oldest first.
    #[derive(Default)]
    #[non_exhaustive]
    Findings {
        /// The latest 64, within 32 KiB. A fork has been checked. Of a breach only the signatures
        /// have, since the directory does not have the rule.
        proofs: Vec<Proof>,
        /// The latest 64.
        alerts: Vec<Alert>,
        /// Those that the directory has expelled.
        expelled: BTreeSet<PeerId>,
    }
}

wire_struct! {
    /// Something that a member has listed under a channel. It is kept for 30 days after its last change.
    #[non_exhaustive]
    Posting {
        /// Where.
        channel: ChannelId,
        /// A posting replaces any other of its name there.
        name: String,
        /// Who posted it last.
        author: PeerId,
        /// When, in seconds from the Unix epoch by the directory's clock.
        time_secs: u64,
        /// What it says.
        body: Bytes,
    }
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
