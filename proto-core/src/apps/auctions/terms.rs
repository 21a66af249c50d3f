//! What sellers and bidders sign.

use alloc::string::String;
use core::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Auction, AuctionError, Phase};
use crate::{
    PeerId, TextError,
    apps::format::{Hash, Signed, Statement, base32, from_base32, from_text, hash, to_text},
};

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

    pub(super) fn is_sound(&self) -> bool {
        (1..=1024).contains(&self.item.len())
            && self.increment > 0
            && (Duration::from_millis(200)..=Duration::from_hours(24)).contains(&self.pace)
    }

    pub(super) fn is_current(&self, wall: Duration) -> bool {
        self.start.abs_diff(wall) <= LIFETIME
    }

    pub(super) fn allows(&self, amount: u64) -> bool {
        amount.checked_sub(self.minimum).is_some_and(|it| it.is_multiple_of(self.increment))
    }
}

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

impl Bid {
    /// The greatest wins. The hash settles equal amounts by nothing that the bidder picks.
    pub(super) fn rank(&self) -> (u64, Hash) {
        (self.amount, hash("relaygrid auctions 1 tie", self))
    }
}

/// The seller's last word. With no bid, it withdraws the item.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acceptance {
    pub auction: AuctionId,
    pub seller: PeerId,
    pub bid: Option<Bid>,
}

macro_rules! statements {
    ($($name:ty: $purpose:literal by $signer:ident,)*) => {$(
        impl Statement for $name {
            const PURPOSE: &str = concat!("relaygrid auctions 1 ", $purpose);

            fn signer(&self) -> PeerId {
                self.$signer
            }
        }
    )*};
}

statements! {
    Lot: "listing" by seller,
    Bid: "bid" by bidder,
    Acceptance: "acceptance" by seller,
}

/// All that is signed of an auction and still matters. Members keep the one that ranks highest, so any two
/// that have heard the same agree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub lot: Signed<Lot>,
    pub high: Option<Signed<Bid>>,
    pub acceptance: Option<Signed<Acceptance>>,
}

impl Record {
    pub fn bid(&self) -> Option<Bid> {
        self.high.as_deref().copied()
    }

    pub fn view(&self, phase: Phase) -> Auction {
        let Lot { seller, listing, .. } = Lot::clone(&self.lot);
        let sale = self.acceptance.is_some().then(|| Sale(self.clone().into()));
        Auction { id: self.lot.id(), seller, listing, phase, high: self.bid(), sale }
    }

    pub fn rank(&self) -> (bool, Option<(u64, Hash)>) {
        (self.acceptance.is_some(), self.high.as_deref().map(Bid::rank))
    }

    /// What it shares with `known` is not checked again.
    pub fn is_valid(&self, known: Option<&Self>) -> bool {
        let (Self { lot, high, acceptance }, id) = (self, self.lot.id());
        let is_fair =
            |it: &Signed<Bid>| it.auction == id && lot.listing.allows(it.amount) && it.is_valid();
        (known.is_some_and(|it| it.lot == *lot) || (lot.listing.is_sound() && lot.is_valid()))
            && high.as_ref().is_none_or(is_fair)
            && acceptance.as_ref().is_none_or(|it| {
                (it.auction, it.seller, it.bid) == (id, lot.seller, self.bid()) && it.is_valid()
            })
    }
}

/// An auction's final result: the listing, the winning bid and the seller's acceptance, each signed.
///
/// As text, it begins with `sale1:`. Reading it checks every signature, and needs no network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sale(pub(super) alloc::boxed::Box<Record>);

impl Sale {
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
        let sale = Self(from_text("sale", text)?);
        (sale.0.acceptance.is_some() && sale.0.is_valid(None))
            .then_some(sale)
            .ok_or(TextError::Damaged("sale"))
    }
}
