//! What a session hands to the link table from one packet.

use alloc::vec::Vec;

use bytes::Bytes;

use crate::base::identity::PeerId;

/// What a packet brought.
pub enum Arrival {
    Message(Bytes),
    /// The peer asks us to relay a datagram.
    Forward {
        to: PeerId,
        datagram: Vec<u8>,
    },
    /// The peer has relayed a datagram to us.
    Forwarded {
        from: PeerId,
        datagram: Vec<u8>,
    },
}
