//! What sellers and bidders sign.
//!
//! These values are hashed, signed and stored as they are encoded, so the order of their fields is fixed.

use alloc::{boxed::Box, string::String};
use core::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use super::super::format::{
    Hash, Signed, Statement, base32, from_base32, from_text, hash, to_text,
};
use super::error::AuctionError;
use crate::{PeerId, TextError};

/// How far from the present a listing's start may be. It is forgotten that long after.
pub const LIFETIME: Duration = Duration::from_hours(30 * 24);

/// The hash of a listing. As text, it is 52 characters of lower-case base32.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AuctionId(Hash);

impl fmt::Display for AuctionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&base32(&self.0))
    }
}

impl fmt::Debug for AuctionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AuctionId({self:.8})")
    }
}

impl FromStr for AuctionId {
    type Err = AuctionError;

    fn from_str(text: &str) -> Result<Self, AuctionError> {
        from_base32(text).ok_or(AuctionError::Id)
    }
}

/// What is for sale, and on what terms.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listing {
    /// What it is, in 1 to 1,024 bytes.
    pub item: String,
    /// The lowest bid.
    pub minimum: u64,
    /// Each bid is the minimum and a whole number of these. That is a rule on which all agree, in whichever
    /// order they hear the bids.
    pub increment: u64,
    /// When bidding opens, from the Unix epoch and within 30 days. Zero stands for when it is listed.
    pub start: Duration,
    /// The time from a bid to "going", from that to "suppress", and from that to "gone": 0.2 s to a day.
    pub pace: Duration,
}

impl Listing {
    /// A listing that opens at once, with a pace of 10 s.
    pub fn new(item: impl Into<String>, minimum: u64, increment: u64) -> Self {
        Self {
            item: item.into(),
            minimum,
            increment,
            start: Duration::ZERO,
            pace: Duration::from_secs(10),
        }
    }

    pub(super) fn is_within_limits(&self) -> bool {
        (1..=1024).contains(&self.item.len())
            && self.increment > 0
            && (Duration::from_millis(200)..=Duration::from_hours(24)).contains(&self.pace)
    }

    pub(super) fn is_current(&self, wall: Duration) -> bool {
        self.start.abs_diff(wall) <= LIFETIME
    }

    /// Whether `amount` is the minimum and a whole number of increments.
    pub(super) fn allows(&self, amount: u64) -> bool {
        amount.checked_sub(self.minimum).is_some_and(|excess| excess.is_multiple_of(self.increment))
    }
}

/// A listing as its seller signs it, for one channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lot {
    pub channel: [u8; 16],
    pub seller: PeerId,
    /// So that the same thing can be listed twice.
    pub nonce: [u8; 8],
    pub listing: Listing,
}

impl Lot {
    pub fn id(&self) -> AuctionId {
        AuctionId(hash("relaygrid auctions 1 id", self))
    }
}

/// An offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bid {
    /// In which auction.
    pub auction: AuctionId,
    /// How much.
    pub amount: u64,
    /// Whose.
    pub bidder: PeerId,
}

/// Orders the bids of one auction. The greatest wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct BidRank {
    amount: u64,
    /// Settles equal amounts by nothing that the bidder picks.
    tie_break: Hash,
}

impl Bid {
    fn rank(&self) -> BidRank {
        BidRank { amount: self.amount, tie_break: hash("relaygrid auctions 1 tie", self) }
    }
}

/// The seller's last word. With no bid, it withdraws the item.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acceptance {
    pub auction: AuctionId,
    pub seller: PeerId,
    pub bid: Option<Bid>,
}

impl Statement for Lot {
    const PURPOSE: &str = "relaygrid auctions 1 listing";

    fn signer(&self) -> PeerId {
        self.seller
    }
}

impl Statement for Bid {
    const PURPOSE: &str = "relaygrid auctions 1 bid";

    fn signer(&self) -> PeerId {
        self.bidder
    }
}

impl Statement for Acceptance {
    const PURPOSE: &str = "relaygrid auctions 1 acceptance";

    fn signer(&self) -> PeerId {
        self.seller
    }
}

/// Orders the records of one auction: a settled one is above any other, and then the better bid is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct RecordRank {
    is_settled: bool,
    high: Option<BidRank>,
}

/// All that is signed of an auction and still matters. Members keep the one that ranks highest, so any two
/// that have heard the same agree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub lot: Signed<Lot>,
    /// The best bid that has been heard, or once there is an acceptance, the bid that it names.
    pub high: Option<Signed<Bid>>,
    pub acceptance: Option<Signed<Acceptance>>,
}

impl Record {
    pub fn bid(&self) -> Option<Bid> {
        self.high.as_deref().copied()
    }

    pub fn rank(&self) -> RecordRank {
        RecordRank {
            is_settled: self.acceptance.is_some(),
            high: self.high.as_deref().map(Bid::rank),
        }
    }

    /// Whether the parts belong together and each is signed. A lot that `known` has too is not checked again.
    pub fn is_valid(&self, known: Option<&Self>) -> bool {
        let lot = &self.lot;
        let id = lot.id();
        let is_lot_valid = known.is_some_and(|known| known.lot == *lot)
            || (lot.listing.is_within_limits() && lot.is_valid());
        let is_bid_valid = |bid: &Signed<Bid>| {
            bid.auction == id && lot.listing.allows(bid.amount) && bid.is_valid()
        };
        let is_acceptance_valid = |acceptance: &Signed<Acceptance>| {
            acceptance.auction == id
                && acceptance.seller == lot.seller
                && acceptance.bid == self.bid()
                && acceptance.is_valid()
        };
        is_lot_valid
            && self.high.as_ref().is_none_or(is_bid_valid)
            && self.acceptance.as_ref().is_none_or(is_acceptance_valid)
    }
}

/// An auction's final result: the listing, the winning bid and the seller's acceptance, each signed.
///
/// As text, it begins with `sale1:`. Reading it checks every signature, and needs no network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sale(Box<Record>);

impl Sale {
    /// `record` must have an acceptance.
    pub(super) fn new(record: &Record) -> Self {
        Self(record.clone().into())
    }

    /// Which auction it ends.
    pub fn auction(&self) -> AuctionId {
        self.0.lot.id()
    }

    /// Who listed and accepted.
    pub fn seller(&self) -> PeerId {
        self.0.lot.seller
    }

    /// What was listed.
    pub fn listing(&self) -> &Listing {
        &self.0.lot.listing
    }

    /// The winning bid, or `None` if the item was withdrawn.
    pub fn bid(&self) -> Option<Bid> {
        self.0.bid()
    }
}

impl fmt::Display for Sale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_text("sale", &self.0))
    }
}

impl FromStr for Sale {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let record: Box<Record> = from_text("sale", text)?;
        if record.acceptance.is_none() || !record.is_valid(None) {
            return Err(TextError::Damaged("sale"));
        }
        Ok(Self(record))
    }
}
