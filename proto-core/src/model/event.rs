//! What a channel tells its application.

use alloc::{string::String, vec::Vec};
use core::{fmt, time::Duration};

use bytes::Bytes;

use super::{charter::Charter, eviction::Eviction, exclusion::Exclusion};
use crate::{
    base::{identity::PeerId, ids::Epoch},
    wire::violation::Alert,
};

/// Something that happened in a channel.
///
/// Events are not queued. Messages wait in the logs, and the last few thousand evictions, alerts and
/// grants likewise. The other events describe the present, so a slow reader sees only the newest of each.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Another member's next message.
    Message(Message),
    /// Another member's newest state. Values that it overtook are never delivered.
    Latest(Message),
    /// A message that a neighbour sent to this member alone.
    Direct(Direct),
    /// Messages that this member will never get.
    Gap(Gap),
    /// The member's standing in the channel changed.
    Status(Status),
    /// The member's neighbours changed. This is the whole set, sorted.
    Neighbours(Vec<PeerId>),
    /// The neighbours that are reached through a relay changed. This is all of them, sorted. A link
    /// often starts relayed and turns direct within a second.
    Relayed(Vec<PeerId>),
    /// The members that have [listed themselves](crate::ChannelSpec::roster) changed. This is the
    /// whole set, sorted, with this member if it is listed. One that crashes stays on it for 15 s,
    /// or 0.75 s for each member listed if that is more.
    Roster(Vec<PeerId>),
    /// The channel's sub-channels or their members changed. This is all of them, sorted.
    SubChannels(Vec<SubChannel>),
    /// `publish` or `send_to` was refused for lack of room, and now there is some.
    Writable,
    /// This member's messages up to this number are safely handed on: two neighbours have verified
    /// them, or the only one has.
    HandedOn(u64),
    /// A peer has been put out of the channel. For a fork, a second event may name an earlier message.
    Evicted(Eviction),
    /// A member accuses another.
    Alert(Alert),
    /// The channel's charter, at the start and whenever there is a newer one.
    Charter(Charter),
    /// A spectator asks for the floor.
    FloorAsked(PeerId),
    /// A spectator has been given the floor, or has had it taken back.
    #[non_exhaustive]
    Floor {
        /// Who. It may be this member.
        peer: PeerId,
        /// The number of the last message of its present epoch that counts.
        through: u64,
    },
    /// News from the [directory](crate::directory) that the member reports to.
    Directory(crate::model::directory::News),
    /// Two running nodes use this key. It is a mistake to mend, not a proof of cheating.
    Conflict(PeerId),
    /// This origin's messages are being dropped, because the channel already has
    /// [as many origins as it may](crate::Config::max_origins).
    OriginRefused(PeerId),
    /// An origin's signed time is further from this member's clock than the rule's
    /// [drift](crate::Rule::drift) allows, so its messages wait and its values are dropped. Either clock may
    /// be wrong. It is repeated every 10 s while that lasts.
    #[non_exhaustive]
    ClockApart {
        /// Whose.
        peer: PeerId,
        /// Whether its time is the later.
        is_ahead: bool,
        /// By how much.
        by: Duration,
    },
}

/// A message whose signature has been verified, unless the member [defers](crate::ChannelSpec::deferred_checks) that.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Who wrote it.
    pub origin: PeerId,
    /// In which run.
    pub epoch: Epoch,
    /// Its number in that epoch, from 1. Latest values are numbered apart from messages.
    pub seq: u64,
    /// How many links it crossed, by the count of those that passed it on.
    pub hops: u8,
    /// When its origin says that it was published, from the Unix epoch, if the channel's rule
    /// [sees time](crate::Rule::timed_messages).
    pub time: Option<Duration>,
    /// What was published.
    pub payload: Bytes,
}

impl Message {
    /// A message as a neighbour's first epoch would bring it, for testing an application.
    pub fn new(origin: PeerId, seq: u64, payload: impl Into<Bytes>) -> Self {
        Self { origin, epoch: Epoch([0; 8]), seq, hops: 1, time: None, payload: payload.into() }
    }
}

/// A message from a neighbour. Its link vouches for the sender, but it is not signed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Direct {
    /// Who sent it.
    pub from: PeerId,
    /// What was sent.
    pub payload: Bytes,
}

/// A channel inside another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubChannel {
    /// Its name, for [`ChannelSpec::sub_channel`](crate::ChannelSpec::sub_channel).
    pub name: String,
    /// Who is in it, sorted.
    pub members: Vec<PeerId>,
}

/// A run of one origin's messages that were missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// Who wrote them.
    pub origin: PeerId,
    /// In which run.
    pub epoch: Epoch,
    /// The first that was missed.
    pub first: u64,
    /// The last that was missed.
    pub last: u64,
}

/// A member's standing in a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It has no neighbour and keeps trying its portals and the members that it remembers.
    /// What it publishes is held.
    Seeking(Seeking),
    /// It knows of no other member, and waits for one to join. What it publishes is held.
    Alone,
    /// It sends and receives, and is looking for more neighbours.
    PartlyConnected,
    /// It has its degree, or is linked to every member that it can reach. It cannot tell a member
    /// that has crashed from one beyond a partition.
    FullyConnected,
    /// It is out for good, and can only leave.
    Excluded(Exclusion),
}

impl Status {
    /// Whether messages flow. The delivery promise holds from the first time that this is true.
    pub fn is_connected(self) -> bool {
        matches!(self, Self::PartlyConnected | Self::FullyConnected)
    }
}

/// Why a member is still seeking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Seeking {
    /// It has only just asked its portals, or is being linked in.
    Contacting,
    /// No portal or remembered member answers.
    NoAnswer,
    /// The portals that answer are not in the channel yet.
    NoMember,
    /// A portal speaks only this version of the protocol.
    VersionMismatch(u8),
    /// A portal has this node's key, or is linked to another node that does.
    KeyInUse,
    /// The members that answer will not have this node.
    Barred,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Seeking(Seeking::Contacting) => "seeking: contacting the portals",
            Self::Seeking(Seeking::NoAnswer) => "seeking: nobody answers; still trying",
            Self::Seeking(Seeking::NoMember) => "seeking: no portal is in the channel yet",
            Self::Seeking(Seeking::KeyInUse) => "seeking: another running node uses this key",
            Self::Seeking(Seeking::VersionMismatch(theirs)) => {
                let ours = crate::wire::VERSION;
                return write!(f, "seeking: a portal speaks protocol version {theirs}, not {ours}");
            }
            Self::Seeking(Seeking::Barred) => "seeking: the members will not let this key in",
            Self::Excluded(why) => return write!(f, "excluded: {why}"),
            Self::Alone => "alone: waiting for others to join",
            Self::PartlyConnected => "partly connected",
            Self::FullyConnected => "fully connected",
        })
    }
}
