//! The three ways in which a link carries messages.

use crate::{
    base::{ids::ChannelId, limits::MAX_LATEST_SIZE, time::Instant},
    wire::bundle::MAX_BODY,
};

/// Room for the envelope around a message's body.
const ENVELOPE_ROOM: usize = 512;

/// The ways to send a message, in the order of their priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reliable and ordered.
    Control,
    /// Sent once.
    Unreliable,
    /// Reliable, and ordered within a stream. There is no order between it and `Control`.
    Bulk,
}

impl Lane {
    /// The longest message that the lane carries. Sender and receiver both go by this.
    pub const fn max_size(self) -> usize {
        match self {
            Self::Control => 16 << 10,
            Self::Unreliable => MAX_LATEST_SIZE + ENVELOPE_ROOM,
            Self::Bulk => MAX_BODY + ENVELOPE_ROOM,
        }
    }
}

/// What a sender may have to wait for room in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    Lane(Lane),
    /// Each channel has its own room on the bulk lane, so that a file does not keep a game waiting.
    BulkOf(ChannelId),
}

impl Queue {
    /// Where a message of `channel` waits.
    pub fn of(channel: ChannelId, lane: Lane) -> Self {
        if lane == Lane::Bulk { Self::BulkOf(channel) } else { Self::Lane(lane) }
    }
}

/// What is arriving on a link's bulk lane. On a slow line, one message can take a minute.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inflow {
    /// When the lane's last bytes came.
    pub heard: Instant,
    /// The size of the largest message that has partly come, or 0.
    pub unfinished_size: usize,
}
