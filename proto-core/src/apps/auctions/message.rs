//! What members say to each other about auctions.

use alloc::{boxed::Box, vec::Vec};

use serde::{Deserialize, Serialize};

use super::super::format::{Hash, Payload};
use super::{
    closing::Phase,
    terms::{AuctionId, Record},
};

/// Each is broadcast. The order of variants and fields is part of the wire format.
#[derive(Serialize, Deserialize)]
pub enum AuctionMessage {
    Record {
        record: Box<Record>,
        /// Whether the auction is past "going" at the sender.
        is_closing: bool,
    },
    /// From the high bidder.
    Call { auction: AuctionId, amount: u64, call: Phase },
    /// Asks for all records but those with these fingerprints.
    Ask(Vec<Hash>),
}

impl Payload for AuctionMessage {
    const TAG: [u8; 3] = *b"\xffA1";
}
