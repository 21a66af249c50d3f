//! What the ring asks the node to send, and what it learns from the node's links.

use alloc::boxed::Box;
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;

use crate::{
    base::{contact::Contact, identity::PeerId},
    wire::ring::{Id, Request, RingMessage},
};

/// The contact and round trip of an open link to a peer.
pub type LinkTo<'a> = &'a dyn Fn(PeerId) -> Option<(Contact, Duration)>;

/// Whether a packet has come from a node within some time, or as lately as its round trip allows.
pub type HasHeard<'a> = &'a dyn Fn(Target, Duration) -> bool;

/// Where a message goes.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// Over a link that is open, or not at all.
    Linked(PeerId),
    /// To a known node, which is dialled if need be.
    Contact(Contact),
    /// To whichever node is at this address.
    Address(SocketAddr),
}

impl Target {
    pub(super) fn peer(self) -> Option<PeerId> {
        match self {
            Self::Linked(peer) | Self::Contact(Contact { peer, .. }) => Some(peer),
            Self::Address(_) => None,
        }
    }
}

/// A message for the node to send.
pub struct Outgoing {
    pub to: Target,
    /// If there is a token, the receiver acknowledges the message with it.
    pub token: Option<u32>,
    pub message: RingMessage,
    /// The payload of a share. Other messages have none.
    pub body: Bytes,
}

/// Why a message was sent, which decides who hears that it was acknowledged, or was not in time.
pub enum SentFor {
    /// One hop of a search.
    Hop {
        request: Box<Request>,
        /// The id that the request went to, unless it went to a bootstrap address.
        via: Option<Id>,
        /// How many bootstrap addresses have been tried.
        bootstraps_tried: usize,
    },
    /// Spreading the certificate of this id.
    Flood(Id),
    /// Learning the neighbours of this id of ours.
    Synchronize(Id),
    /// Asking an instance of a name, for the query with this number.
    Enumeration(u64),
    /// Checking on a guest that a search has found silent.
    GuestCheck(Id),
    /// Checking on the forwarder that was given the share with this number.
    Share(u64),
    /// Nothing follows, except that a silent receiver becomes suspect.
    Nothing,
}

/// What became of a message that had to be acknowledged.
pub struct AckOutcome {
    pub sent_for: SentFor,
    /// Whom the message went to, unless only an address was known.
    pub peer: Option<PeerId>,
    pub was_answered: bool,
}
