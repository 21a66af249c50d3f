//! Encrypted, congestion-controlled sessions between nodes.
//!
//! [`Links`] is the table of them. It takes datagrams and messages, and gives datagrams and
//! [`LinkEvent`]s. Nothing above it sees a key, a packet number or a retransmission.

mod acks;
mod cipher;
mod congestion;
mod dial;
mod inbound;
mod keys;
mod listener;
mod liveness;
mod mtu;
mod noise;
mod outbound;
mod path;
mod peers;

mod amplification;
mod open_links;
mod peer_profile;
mod ranges;
mod recovery;
mod rtt;
mod session;
mod table;
#[cfg(test)]
mod tests;
mod unpaced_queue;

use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;

pub use self::{amplification::Networks, dial::Callee, table::Links};
use crate::{
    base::{contact::Contact, identity::PeerId, time::Instant},
    model::ranking::Candidate,
    wire::{
        abilities::Abilities, bundle::MAX_BODY, nat::Traits, packet::LinkId, violation::Violation,
    },
};

/// The ways to send a message, in the order of their priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reliable and ordered.
    Control,
    /// Sent once.
    Unreliable,
    /// Reliable and ordered, apart from `Control`.
    Bulk,
}

impl Lane {
    /// The longest message that the lane carries. Sender and receiver both go by this.
    pub const fn max_size(self) -> usize {
        const HEAD: usize = 512;
        match self {
            Self::Control => 16 << 10,
            Self::Unreliable => crate::base::limits::MAX_LATEST_SIZE + HEAD,
            Self::Bulk => MAX_BODY + HEAD,
        }
    }
}

/// What is arriving on a link's bulk lane. On a slow line, one message can take a minute.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inflow {
    /// When its last bytes came.
    pub heard: Instant,
    /// The size of the message that has partly come, or 0.
    pub unfinished_size: usize,
}

/// The other end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remote {
    pub link: LinkId,
    pub contact: Contact,
    /// Where the link reaches it, unless that is through a relay.
    pub addr: Option<SocketAddr>,
    pub traits: Traits,
    /// Whether it relays for others.
    pub forwards: bool,
    /// Those that both ends have. They are known before the first message on the control lane.
    pub abilities: Abilities,
    /// Differs each time that the peer starts.
    pub run: [u8; 8],
    /// As it was when this was made.
    pub rtt: Duration,
}

impl Remote {
    pub fn peer(&self) -> PeerId {
        self.contact.peer
    }

    pub fn candidate(&self) -> Candidate {
        Candidate::of(self.peer(), self.traits, self.rtt)
    }

    #[cfg(test)]
    pub fn numbered(number: u8) -> Self {
        let contact = Contact::new(PeerId([number; 32]), ([192, 0, 2, number], 4100).into());
        let (link, addr, (traits, run, rtt)) =
            (LinkId(number.into()), Some(contact.addr), Default::default());
        Self {
            link,
            contact,
            addr,
            traits,
            forwards: true,
            abilities: Abilities::default(),
            run,
            rtt,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum LinkEvent {
    Message(Remote, Bytes),
    /// A link that had no room has some.
    Writable,
    /// The link has taken another way, or the peer is to be called differently.
    Moved(Remote),
    /// The peer has sent its profile, and where it sees us. `is_chosen` is set if we dialled it.
    Met {
        remote: Remote,
        seen: Option<SocketAddr>,
        is_chosen: bool,
    },
    /// `has_failed` is set if the peer stopped answering or broke the protocol.
    Closed {
        link: LinkId,
        has_failed: bool,
        violation: Option<Violation>,
    },
    /// A dial has come to nothing, or is likely to.
    Unreachable(SocketAddr, Obstacle),
    /// Two running nodes use this key.
    Conflict(PeerId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Silence,
    Version(u8),
    /// The address is this very node's.
    Ourselves,
    KeyInUse,
}

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Dropped {
    Malformed,
    UnknownLink,
    Unauthentic,
    Replayed,
    OverLimit,
}
