//! Why a datagram is dropped, and why a link ends.

use crate::wire::{frame::CloseReason, violation::Violation};

/// Why a datagram was dropped. Each reason has its counter in `Stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    Malformed,
    UnknownLink,
    Unauthentic,
    Replayed,
    OverLimit,
}

/// How a link ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// We end the link, and tell the peer why.
    ByUs(CloseReason),
    ByPeer(CloseReason),
    /// The peer broke the protocol.
    Violation(Violation),
    /// The peer has acknowledged nothing for too long.
    Silent,
    /// The path carries pings, but not the smallest datagrams that data can be sent in.
    PathTooNarrow,
    /// Nothing has used the link for a long time.
    Lapsed,
}

impl From<Violation> for End {
    fn from(violation: Violation) -> Self {
        Self::Violation(violation)
    }
}

/// Why an open link did not accept a datagram.
pub enum ReceiveError {
    /// The link goes on.
    Dropped(Dropped),
    Ended(End),
}
