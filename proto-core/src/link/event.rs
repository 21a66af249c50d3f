//! What the links report to the layers above.

use core::net::SocketAddr;

use bytes::Bytes;

use super::remote::Remote;
use crate::{
    base::identity::PeerId,
    wire::{packet::LinkId, violation::Violation},
};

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

/// Why a dial does not succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Nobody answered, or another peer than the one that was dialled.
    Silence,
    /// The address speaks this other version of the protocol.
    Version(u8),
    /// The address is this very node's.
    Ourselves,
    /// Another running node uses our key.
    KeyInUse,
}
