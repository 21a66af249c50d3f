//! What members say of themselves to the whole channel.

use alloc::{string::String, vec::Vec};

use super::{
    bundle::Origin,
    codec::{Writer, wire_enum, wire_struct},
};
use crate::base::{
    contact::Contact,
    hash::{Hash, hash},
    identity::Signature,
    ids::ChannelId,
};

wire_struct! {
    Note {
        origin: Origin,
        /// A note replaces any of its origin with a lower version.
        version: u64,
        /// Whether its author wants to be on the roster.
        is_listed: bool,
        sub_channels: Vec<String>,
    }
}

wire_enum! {
    RosterMessage {
        /// `author` is how its neighbour knew to call it, or `None` if the sender is the author.
        0 => Note { note: Note, signature: Signature, author: Option<Contact>, life_ms: u32 },
    }
}

impl Note {
    /// What is signed.
    pub fn hash(&self, channel: ChannelId) -> Hash {
        hash("relaygrid 1 note", &[Vec::new().put(&channel).put(self)])
    }
}
