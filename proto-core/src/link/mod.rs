//! Encrypted, congestion-controlled sessions between nodes.
//!
//! [`Links`] is the table of them. It takes datagrams and messages, and gives datagrams and
//! [`LinkEvent`]s. Nothing above it sees a key, a packet number or a retransmission.

mod acks;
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
mod ranges;
mod recovery;
mod rtt;
mod session;
mod table;
#[cfg(test)]
mod tests;

use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;

pub use self::table::Links;
use crate::{Contact, PeerId, wire::packet::LinkId};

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

/// The other end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remote {
    pub link: LinkId,
    pub contact: Contact,
    /// Differs each time that the peer starts.
    pub run: [u8; 8],
    /// As it was when this was made.
    pub rtt: Duration,
}

impl Remote {
    pub fn peer(&self) -> PeerId {
        self.contact.peer
    }

    #[cfg(test)]
    pub fn numbered(number: u8) -> Self {
        let contact = Contact::new(PeerId([number; 32]), ([192, 0, 2, number], 4100).into());
        Self { link: LinkId(number.into()), contact, run: [0; 8], rtt: Duration::ZERO }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum LinkEvent {
    Message(Remote, Bytes),
    /// A link that had no room has some.
    Writable,
    /// The peer has a new address.
    Moved(Remote),
    /// `has_failed` is set if the peer stopped answering or broke the protocol.
    Closed {
        link: LinkId,
        has_failed: bool,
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

/// The peer sent what no correct node sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation;
